"""Search for the best inputs while others scatter, as tolerances and loads do."""

import warnings
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from itertools import islice
from typing import Any, cast

import numpy as np

from campaign._decide.assumptions import holding, sampling_tails
from campaign._decide.domain import Domain
from campaign._decide.importance import Proposal, Sample, Sampler, adapt
from campaign._decide.pooled import Pooled, laws_at, plausible_pooled
from campaign._decide.search import BRIEF, BestPoint, Goal, search
from campaign._plan import space
from campaign._plan.planning import feasible
from campaign._plan.reach import NOTABLE, BeyondRunsWarning
from campaign._plan.space import Columns
from campaign._spec.distribution import InputDistribution
from campaign._spec.reading import Spec
from campaign._util.errors import CampaignError
from campaign._util.words import suggest
from emulators import Emulator, Expression, Input

_ROUGH, _FINE, _CHECK = 128, 512, 2048  # points of the scatter for each point that is tried
_DRAWS = 64


@dataclass(frozen=True)
class _Scattered:
    """An emulator of the chosen inputs alone. Its laws are pooled over the others.

    The plausible laws use a larger sample, so that a margin for them covers the sampling error too.
    """

    emulator: Emulator
    names: list[str]
    sample: Sample
    check: Sample

    def predict(self, x: Columns) -> Pooled:
        return Pooled(laws_at(self.emulator, self._crossed(x, self.sample)), self.sample.weights)

    def plausible_laws(self, x: Columns) -> Iterator[Pooled]:
        crossed = self._crossed(x, self.check)
        return islice(plausible_pooled(self.emulator, crossed, self.check.weights), _DRAWS)

    def _crossed(self, x: Columns, sample: Sample) -> Columns:
        chosen = {name: column.repeat(len(sample.weights)) for name, column in x.items()}
        return chosen | {name: np.tile(sample.x[name], space.length(x)) for name in self.names}


def scattering(
    distribution: InputDistribution, goal: Goal, choose: Sequence[str] | None, at: Mapping[str, Any]
) -> InputDistribution:
    """The distribution of the inputs that are neither chosen nor held, which are its free ones."""
    names = distribution.marginals
    if choose is None:
        choose = [name for name, marginal in names.items() if marginal.is_uniform]
    chosen = {choose} if isinstance(choose, str) else set(choose)
    for name in sorted(chosen - names.keys()):
        raise CampaignError(f"There is no input `{name}` to choose. {suggest(name, names)}")
    chosen -= at.keys()
    middle = space.as_rows(distribution.at(np.zeros((1, len(distribution.free)))))[0]
    pairs = {pair: r for pair, r in distribution.correlations.items() if chosen.isdisjoint(pair)}
    scatter = replace(
        distribution, correlations=pairs, held={name: middle[name] for name in chosen}
    )
    scatter = holding(scatter, at)
    for q in goal.quantities:
        for name in Expression(q.output, names).names if q.kind == "input" else ():
            if name in scatter.free:
                raise CampaignError(f"`{name}` scatters. To choose it, add `--choose {name}`.")
    if scatter.free and not chosen and not at:
        raise CampaignError("Every input scatters. Name those to choose with `--choose`.")
    return scatter


def choosable(
    domain: Domain, distribution: InputDistribution, scatter: InputDistribution
) -> Domain:
    """The domain of the chosen inputs. Its rules see the scattering ones at their medians."""
    middle = space.as_rows(scatter.at(np.zeros((1, len(scatter.free)))))[0]
    asked = {name: m.input for name, m in distribution.marginals.items() if m.is_uniform}
    inputs = domain.within({**domain.inputs, **asked}).inputs
    return replace(
        domain, inputs={**inputs, **{n: Input(choices=(middle[n],)) for n in scatter.free}}
    )


@sampling_tails()
def search_with_scatter(
    emulators: Mapping[str, Emulator],
    goal: Goal,
    domain: Domain,
    confidence: float,
    scatter: InputDistribution,
) -> BestPoint:
    """Search roughly, adapt the sample to the rare outcomes at that point, and search again."""
    rng, sampler = np.random.default_rng(0), Sampler(scatter)

    def scattered(output: str, proposal: Proposal, size: int, check: int) -> Emulator:
        samples = (sampler.draw(proposal, n, rng) for n in (size, check))
        return cast(Emulator, _Scattered(emulators[output], scatter.free, *samples))

    wide = Proposal.centred(sampler.axes, {1.0: 0.5, 2.0: 0.5})
    rough = search({y: scattered(y, wide, _ROUGH, 2) for y in emulators}, goal, domain, 0.5, BRIEF)
    fine, at_best = {}, Sampler(beside(scatter, rough.x))
    for output, emulator in emulators.items():
        quantities = [q for q in goal.quantities if q.output == output]
        proposals = [adapt(emulator, q, at_best, rng).proposal for q in quantities]
        fine[output] = scattered(output, Proposal.joined(proposals), _FINE, _CHECK)
    return search(fine, goal, domain, confidence, BRIEF)


def allowed_scatter(spec: Spec | None, there: InputDistribution, size: int) -> Columns:
    """`size` points of the scatter about an optimum, without those that the constraint forbids."""
    x = there.sample(max(size, _FINE))
    allowed = feasible(spec, x) if spec else np.ones(space.length(x), bool)
    if not allowed.any():
        raise CampaignError("[design] constraint forbids the scatter at the optimum. Loosen it.")
    if (share := 1 - allowed.mean()) > NOTABLE:
        warnings.warn(
            f"[design] constraint forbids {share:.0%} of the scatter at the optimum. The answer "
            "includes that part, where the emulator guesses and no run can confirm it.",
            BeyondRunsWarning,
            stacklevel=3,
        )
    return space.take(x, np.resize(np.flatnonzero(allowed), size))


def beside(scatter: InputDistribution, x: Columns) -> InputDistribution:
    """The scatter, with the other inputs as they are at the single point `x`."""
    chosen = {name: v for name, v in space.as_rows(x)[0].items() if name not in scatter.free}
    return replace(scatter, held=chosen)
