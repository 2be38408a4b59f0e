"""The distribution of the inputs that a question assumes, and whether the runs cover it."""

import os
import warnings
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path
from typing import Any

from campaign._decide.domain import UNBOUNDED, Domain
from campaign._decide.surrogates import Surrogates
from campaign._plan.reach import BeyondRunsWarning, beyond_spans, distribution_beyond
from campaign._plan.space import Columns, Floats
from campaign._spec.distribution import InputDistribution
from campaign._spec.keywords import input_table, nested_pairs
from campaign._spec.marginal import Marginal
from campaign._spec.reading import Spec, distribution_of, read_distribution_tables
from campaign._util.errors import CampaignError
from campaign._util.words import suggest
from emulators import Emulator, ExtrapolationWarning, Input

Inputs = Mapping[str, Any] | str | os.PathLike[str] | None
Correlations = Mapping[Any, Any] | None


def assumed_distribution(
    surrogates: Surrogates,
    fitted: Mapping[str, Emulator],
    inputs: Inputs = None,
    correlations: Correlations = None,
    at: Mapping[str, Any] | None = None,
) -> InputDistribution:
    """The campaign's own distribution, changed as the caller asks."""
    known = surrogates.ranges(fitted).inputs
    if surrogates.spec is None:  # whole numbers in a table of runs need not be all that there is
        known = {name: replace(kind, integer=False) for name, kind in known.items()}
    return _as_asked(declared_distribution(surrogates, fitted), known, inputs, correlations, at)


def check_assumptions(
    spec: Spec, inputs: Inputs, correlations: Correlations, at: Mapping[str, Any] | None
) -> None:
    """Refuse what `assumed_distribution` would, before any run is spent."""
    _as_asked(_distribution_in(spec), spec.sections.inputs, inputs, correlations, at)


def declared_distribution(
    surrogates: Surrogates, fitted: Mapping[str, Emulator]
) -> InputDistribution:
    """That of the campaign's definition, or else the one that the emulator recorded."""
    if spec := surrogates.spec:
        return _distribution_in(spec)
    if tables := next(iter(fitted.values())).info.get("distribution"):
        return distribution_of(tables, "the emulator's record")
    return InputDistribution.uniform(surrogates.ranges(fitted).inputs)


def holding(distribution: InputDistribution, at: Mapping[str, Any]) -> InputDistribution:
    """Condition on some inputs' values, which may be text as on a command line."""
    fixed = support(distribution).fixing(at).inputs
    held = {
        name: kind.choices[0] if kind.choices else int(kind.low) if kind.integer else kind.low
        for name, kind in fixed.items()
        if name in at
    }
    return replace(distribution, held={**distribution.held, **held})


def support(distribution: InputDistribution) -> Domain:
    """Every value that the inputs can take."""
    return Domain(
        {
            name: Input(choices=m.choices)
            if m.choices
            else Input(max(m.low, -UNBOUNDED), min(m.high, UNBOUNDED), integer=m.integer)
            for name, m in distribution.marginals.items()
        }
    )


def where_runs_may_go(surrogates: Surrogates, fitted: Mapping[str, Emulator]) -> Domain:
    """All that the campaign's own definition lets the simulator have. A question may reach past."""
    limits = support(declared_distribution(surrogates, fitted))
    return replace(limits, rules=surrogates.runnable(fitted).rules)


def beyond_runs(emulator: Emulator, x: Columns, weights: Floats, what: str) -> list[str]:
    """A caution for each input in which a notable share of `weights` lies outside the runs."""
    return beyond_spans(emulator.inputs, emulator.info.get("spans", {}), x, weights, what)


def warn_beyond_runs(emulator: Emulator, distribution: InputDistribution) -> None:
    spans = emulator.info.get("spans", {})
    for caution in distribution_beyond(emulator.inputs, spans, distribution):
        warnings.warn(caution, BeyondRunsWarning, stacklevel=3)


@contextmanager
def sampling_tails() -> Iterator[None]:
    """Some of any large sample lies beyond the runs. `beyond_runs` tells if that matters."""
    with warnings.catch_warnings(action="ignore", category=ExtrapolationWarning):
        yield


def _distribution_in(spec: Spec) -> InputDistribution:
    return spec.distribution or InputDistribution.uniform(spec.sections.inputs)


def _as_asked(
    distribution: InputDistribution,
    known: Mapping[str, Input],
    inputs: Inputs,
    correlations: Correlations,
    at: Mapping[str, Any] | None,
) -> InputDistribution:
    if isinstance(inputs, str | os.PathLike):
        tables = read_distribution_tables(Path(inputs))
        distribution = distribution_of(tables, str(inputs), distribution)
    elif inputs is not None:
        distribution = _with_inputs(distribution, inputs)
    if correlations is not None:
        tables = {"correlations": nested_pairs(correlations)}
        distribution = distribution_of(tables, "correlations=", distribution)
    marginals = {
        name: _askable(name, marginal, known[name])
        for name, marginal in distribution.marginals.items()
    }
    return holding(replace(distribution, marginals=marginals), at or {})


def _with_inputs(base: InputDistribution, inputs: Mapping[str, Any]) -> InputDistribution:
    if not isinstance(inputs, Mapping):
        raise CampaignError("inputs= takes a dict of distributions by name, or a file's path.")
    marginals = dict(base.marginals)
    tables: dict[str, Any] = {}
    for name, given in inputs.items():
        if name not in marginals:
            raise CampaignError(f"inputs=: there is no input `{name}`. {suggest(name, marginals)}")
        if hasattr(given, "support"):
            try:
                marginals[name] = Marginal.of_scipy(given)
            except (ValueError, TypeError) as error:
                cure = "Give a frozen distribution, such as scipy.stats.norm(0, 1)."
                raise CampaignError(f"inputs=: `{name}`: {error}. {cure}") from None
        else:
            tables[name] = input_table(name, given)
    return distribution_of({"inputs": tables}, "inputs=", replace(base, marginals=marginals))


def _askable(name: str, marginal: Marginal, known: Input) -> Marginal:
    """The marginal, kept to values that the emulator and the simulator can be given."""
    if known.choices:
        return _among_known(name, marginal, known)
    if any(isinstance(choice, str) for choice in marginal.choices):
        raise CampaignError(f"`{name}` is a number. Give it a range or a distribution.")
    if known.integer:
        try:
            marginal = marginal.rounded()
        except ValueError as error:
            raise CampaignError(f"`{name}` is a whole number, but {error}. Correct it.") from None
    if not known.log or marginal.choices or marginal.low > 0:
        return marginal
    if marginal.high <= known.low / 1000:
        raise CampaignError(f"`{name}` is on a log scale. Give it values above 0.")
    words = marginal.description + ", above 0" * (marginal.low < 0)
    return replace(marginal, low=1 if marginal.integer else known.low / 1000, description=words)


def _among_known(name: str, marginal: Marginal, known: Input) -> Marginal:
    shared = tuple(choice for choice in marginal.choices if choice in known.choices)
    if shared and marginal.is_uniform:
        return Marginal.among(shared)
    if not shared or shared != marginal.choices:
        raise CampaignError(
            f"The good runs have `{name}` in {list(known.choices)}. Give weights to those alone, "
            "or add runs of the rest."
        )
    return marginal
