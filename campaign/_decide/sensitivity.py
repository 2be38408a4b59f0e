"""`sensitivity`: which inputs matter. The Sobol' indices are computed in `indices`."""

import warnings
from collections.abc import Mapping
from typing import Any, cast

import numpy as np
from scipy.stats import spearmanr

from campaign._decide.along_curve import curve_indices
from campaign._decide.assumptions import (
    Correlations,
    Inputs,
    assumed_distribution,
    warn_beyond_runs,
)
from campaign._decide.indices import Sensitivity, indices
from campaign._decide.sources import Source
from campaign._decide.surrogates import Surrogates
from campaign._plan.space import Columns
from campaign._spec.distribution import InputDistribution
from campaign._util.errors import CampaignError, CampaignWarning
from emulators import Emulator

CONSTRAINED = (
    "Sobol' indices need independent inputs, and a constraint ties the inputs together. The "
    "emulator has also seen no run where the constraint forbids them."
)
UNRESOLVED = (
    "varies over the inputs by no more than the emulator's own error. It may be constant, so its "
    "indices rank nothing. More runs would tell."
)
_MOST_CORRELATION = 0.6  # a rank correlation that a design of independent inputs does not reach
_ENOUGH_POINTS = 30


def sensitivity(
    study: Source,
    of: str = "mean",
    *,
    inputs: Inputs = None,
    correlations: Correlations = None,
    at: Mapping[str, Any] | None = None,
    output: str | None = None,
) -> Sensitivity:
    """Find how much of a quantity's variance each input explains: its Sobol' indices.

    The inputs have the distributions that the campaign gives them. One with none is uniform on its
    range (log-uniform where `log`). Correlated inputs also get Shapley effects.

    Parameters
    ----------
    study : Study, Emulator, dict of Emulator, or path
        A study or its path; an emulator or its file; or emulators by output. An output that has no
        emulator yet is fitted first.
    of : str, default "mean"
        The quantity: ``mean``, ``std``, ``q0.99``, ``cvar0.99``, ``below:0``, ``above:0``,
        ``between:1:2`` or ``outside:1:2``. Put an output or an expression first, as in
        ``max(ill):q0.99``. A curve gets indices along its coordinate.
    inputs, correlations : optional
        Distributions and rank correlations to assume in place of the campaign's, as in `propagate`.
    at : dict, optional
        Inputs to hold fixed, with their values.
    output : str, optional
        The output, if `of` names none.

    Returns
    -------
    Sensitivity
        The first-order and total indices, with 90% intervals.

    Raises
    ------
    CampaignError
        If the quantity is invalid, or the design has a constraint, which makes inputs dependent.

    Examples
    --------
    >>> result = campaign.sensitivity(study, "margin:q0.01")
    >>> max(result.total, key=result.total.get)
    'width'
    """
    surrogates = Surrogates.of(study)
    if surrogates.is_constrained:
        cure = "Choose inputs that can vary freely, such as a ratio of two, and run those."
        if surrogates.spec is None:
            raise CampaignError(f"The emulator's design had a constraint. {CONSTRAINED} {cure}")
        raise surrogates.spec.error("[design] constraint", f"{CONSTRAINED} {cure}")
    quantity = surrogates.quantity(of, output)
    curve = surrogates.curve(quantity.output)
    fitted = (
        {quantity.output: cast(Emulator, curve)}
        if curve
        else surrogates.emulators([quantity.output])
    )
    assumed = assumed_distribution(surrogates, fitted, inputs, correlations, at)
    warn_beyond_runs(fitted[quantity.output], assumed)
    if surrogates.study is not None and (warning := tied_inputs(assumed, surrogates.study.inputs)):
        warnings.warn(warning, CampaignWarning, stacklevel=2)
    if curve:
        return curve_indices(curve, quantity, assumed)
    result = indices(fitted[quantity.output], [quantity], assumed)[0]
    if not result.is_resolved:
        warnings.warn(f"The {quantity.label} {UNRESOLVED}", CampaignWarning, stacklevel=2)
    return result


def tied_inputs(assumed: InputDistribution, x: Columns) -> str | None:
    """Return a warning if two inputs are correlated in the runs, as imported ones may be."""
    names = [n for n in assumed.free if not assumed.marginals[n].choices and np.ptp(x[n])]
    is_declared = assumed.correlations or not all(m.is_uniform for m in assumed.marginals.values())
    if is_declared or len(names) < 2 or len(x[names[0]]) < _ENOUGH_POINTS:
        return None
    ranks = spearmanr(np.column_stack([x[name] for name in names])).statistic
    ranks = np.triu(np.broadcast_to(ranks, (len(names), len(names))), 1)
    i, j = np.unravel_index(abs(ranks).argmax(), ranks.shape)
    if abs(ranks[i, j]) < _MOST_CORRELATION:
        return None
    return (
        f"`{names[i]}` and `{names[j]}` move together in the runs (rank correlation "
        f"{ranks[i, j]:.2f}). The indices treat them as independent, and so rest on guesses."
    )
