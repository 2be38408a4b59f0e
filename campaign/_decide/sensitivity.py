"""`sensitivity`."""

import warnings

import numpy as np
from scipy.stats import spearmanr

from campaign._decide.domain import Domain
from campaign._decide.indices import Sensitivity, indices
from campaign._decide.quantities import Quantity
from campaign._decide.surrogates import Source, Surrogates
from campaign._plan.space import Columns
from campaign._util.errors import CampaignError, CampaignWarning

CONSTRAINED = (
    "Sobol' indices need independent inputs, and a constraint ties the inputs together. The "
    "emulator has also seen no run where the constraint forbids them."
)
_TIED = 0.6  # a rank correlation that a design of independent inputs does not reach
_ENOUGH_POINTS = 30


def sensitivity(study: Source, of: str = "mean", *, output: str | None = None) -> Sensitivity:
    """How much of the variance of a quantity each input explains: its Sobol' indices.

    study:  a study or its path; or an emulator, or its file.
    of:     `mean`, `std`, `q0.99`, `below:0` or `above:0`, after an output's name where needed.

    Inputs count as independent, and uniform on their ranges (log-uniform where `log`).
    """
    surrogates = Surrogates.of(study)
    if surrogates.is_constrained:
        cure = "Choose inputs that can vary freely, such as a ratio of two, and run those."
        if surrogates.spec is None:
            raise CampaignError(f"The emulator's design had a constraint. {CONSTRAINED} {cure}")
        raise surrogates.spec.error("[design] constraint", f"{CONSTRAINED} {cure}")
    quantity = Quantity.parse(of, surrogates.outputs, output)
    fitted = surrogates.emulators([quantity.output])
    domain = surrogates.ranges(fitted)
    if surrogates.study is not None and (caution := tied_inputs(domain, surrogates.study.inputs)):
        warnings.warn(caution, CampaignWarning, stacklevel=2)
    return indices(fitted[quantity.output], [quantity], domain)[0]


def tied_inputs(domain: Domain, x: Columns) -> str | None:
    """A caution if two inputs move together in the runs, as imported ones may."""
    names = [n for n in domain.free if not domain.inputs[n].choices and np.ptp(x[n])]
    if len(names) < 2 or len(x[names[0]]) < _ENOUGH_POINTS:
        return None
    ranks = spearmanr(np.column_stack([x[name] for name in names])).statistic
    ranks = np.triu(np.broadcast_to(ranks, (len(names), len(names))), 1)
    i, j = np.unravel_index(abs(ranks).argmax(), ranks.shape)
    if abs(ranks[i, j]) < _TIED:
        return None
    return (
        f"`{names[i]}` and `{names[j]}` move together in the runs (rank correlation "
        f"{ranks[i, j]:.2f}). The indices treat them as independent, and so rest on guesses."
    )
