"""Search for the inputs that best meet a goal, by differential evolution on the emulators."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
from scipy.optimize import differential_evolution
from scipy.special import ndtr, ndtri

from campaign._decide.domain import Domain
from campaign._decide.quantities import Limit, Quantity
from campaign._plan import space
from campaign._plan.space import Columns, Floats
from emulators import Emulator, Law

_OVERHANG = 0.05  # steps past a bound are clipped, so that the bound itself is reached
_INFEASIBLE, _FORBIDDEN = 1e3, 1e4  # above the cost of any point that meets the limits
_TIGHTENINGS = 4
_NEAR = 0.1  # of each input's range
_TINY = 1e-9


class Effort(NamedTuple):
    """How many points are screened, how many evolve, and the share of the usual generations."""

    screened: int
    population: int
    generations: float


THOROUGH, BRIEF = Effort(2048, 48, 1), Effort(128, 15, 0.3)


@dataclass(frozen=True)
class Goal:
    """Minimise `sign` × the objective, or else the distance to the targets, within the limits."""

    objective: Quantity | None = None
    sign: int = 1
    targets: tuple[tuple[Quantity, float], ...] = ()
    limits: tuple[Limit, ...] = ()

    @property
    def quantities(self) -> list[Quantity]:
        return list(dict.fromkeys(quantity for quantity, *_ in self.criteria))

    @property
    def outputs(self) -> list[str]:
        return list(dict.fromkeys(q.output for q in self.quantities if q.kind != "input"))

    def laws(self, emulators: Mapping[str, Emulator], x: Columns) -> dict[str, Law]:
        return {name: emulators[name].predict(x) for name in self.outputs}

    @property
    def criteria(self) -> list[tuple[Quantity, Any, float | None, Limit | None]]:
        """A (quantity, role, wanted value, limit) for the objective, each target and each limit."""
        best = "minimum" if self.sign > 0 else "maximum"
        sides = {1: "at most", -1: "at least"}
        return [
            *([(self.objective, best, None, None)] if self.objective else []),
            *((quantity, "target", target, None) for quantity, target in self.targets),
            *((c.quantity, sides[c.sign], c.bound, c) for c in self.limits),
        ]


@dataclass(frozen=True)
class BestPoint:
    """One point, each quantity's value there, and its `draws` from the plausible laws."""

    x: Columns
    unit: Floats  # the same, in the domain's unit cube
    values: dict[Quantity, float]
    draws: dict[Quantity, Floats]


def search(
    emulators: Mapping[str, Emulator],
    goal: Goal,
    domain: Domain,
    confidence: float = 0.5,
    effort: Effort = THOROUGH,
    near: BestPoint | None = None,
) -> BestPoint:
    """Return the best point or, if no point meets the limits, the one that comes closest.

    An optimum tends to lie on a limit, where the emulator's error breaks it half the time. So each
    limit is tightened until it holds in the share `confidence` of the emulator's draws. Half of the
    first points lie `near` an earlier answer, if there is one.
    """
    rng = np.random.default_rng(0)
    screened = domain.sample(effort.screened if domain.free else 1, rng, _OVERHANG)
    if not domain.free:
        return _best_point(emulators, goal, domain, screened)
    if near is not None:
        steps = np.linspace(0, _NEAR, len(screened) // 2)[:, None]
        screened[::2] = near.unit + steps * rng.normal(size=screened[::2].shape)
        screened = screened.clip(-_OVERHANG, 1 + _OVERHANG)
    x = domain.at(screened)
    values = _values(goal, goal.laws(emulators, x), x)
    scales = {q: (float(np.median(v)), float(v.std()) or 1.0) for q, v in values.items()}
    cost = original = _Cost(emulators, goal, domain, scales)
    best, lowest = _evolve(cost, screened, effort, rng)
    found = _best_point(emulators, goal, domain, best)
    for _ in range(_TIGHTENINGS if confidence > 0.5 else 0):
        pairs = zip(goal.limits, cost.goal.limits, strict=True)
        limits = tuple(_tightened(*pair, found, confidence) for pair in pairs)
        if lowest >= _INFEASIBLE or limits == cost.goal.limits:
            break
        cost = replace(cost, goal=replace(goal, limits=limits))
        best, lowest = _evolve(cost, np.vstack([best, screened]), effort, rng)
        if original(best)[0] < _INFEASIBLE:
            found = _best_point(emulators, goal, domain, best)
    return found


def _best_point(
    emulators: Mapping[str, Emulator], goal: Goal, domain: Domain, unit: Floats
) -> BestPoint:
    x = domain.at(unit)
    values = _values(goal, goal.laws(emulators, x), x)
    draws = zip(*(emulators[output].plausible_laws(x) for output in goal.outputs), strict=True)
    drawn = [_values(goal, dict(zip(goal.outputs, laws, strict=True)), x) for laws in draws]
    return BestPoint(
        x,
        unit,
        {q: float(value[0]) for q, value in values.items()},
        {q: np.concatenate([draw[q] for draw in drawn]) for q in values},
    )


@dataclass(frozen=True)
class _Cost:
    """Ranks points: first those that meet the limits, by objective; then the rest, by violation.

    `scales` has the median and the standard deviation of each quantity over the domain.
    """

    emulators: Mapping[str, Emulator]
    goal: Goal
    domain: Domain
    scales: Mapping[Quantity, tuple[float, float]]

    def __call__(self, unit: Floats) -> Floats:
        goal, x = self.goal, self.domain.at(unit)
        laws = goal.laws(self.emulators, x)
        values = _values(goal, laws, x)
        ties = {q: _tie_breaker(q, laws[q.output]) if q.is_chance else 0.0 for q in values}
        objective, violation = np.zeros((2, space.length(x)))
        if q := goal.objective:
            middle, spread = self.scales[q]
            objective += goal.sign * ((values[q] - middle) / spread + ties[q])
        for q, target in goal.targets:
            objective += ((values[q] - target) / self.scales[q][1]) ** 2
        for limit in goal.limits:
            q, excess = limit.quantity, limit.excess(values[limit.quantity])
            size = excess / self.scales[q][1] + limit.sign * ties[q] + 1
            violation += np.where(excess > 0, size, 0)
        cost = np.where(violation > 0, _INFEASIBLE + np.arcsinh(violation), np.arcsinh(objective))
        return np.where(self.domain.allows(x), cost, _FORBIDDEN)


def _values(goal: Goal, laws: Mapping[str, Law], x: Columns) -> dict[Quantity, Floats]:
    return {
        q: q.of_inputs(x) if q.kind == "input" else q.of(laws[q.output]) for q in goal.quantities
    }


def _tie_breaker(quantity: Quantity, law: Law) -> Floats:
    """Return a tiny term that guides the search where a probability is flat at 0 or 1."""
    low, high = quantity.window
    mean, spread = law.mean(), law.std()
    depth = np.minimum(mean - low, high - mean) / np.where(spread > 0, spread, 1)
    return np.asarray(_TINY * np.arcsinh(-depth if quantity.kind == "outside" else depth))


def _evolve(
    cost: _Cost, screened: Floats, effort: Effort, rng: np.random.Generator
) -> tuple[Floats, float]:
    """Minimise the cost, starting from the best screened points and some others for variety."""
    ranked = screened[cost(screened).argsort(kind="stable")]
    axes, size = screened.shape[1], effort.population
    start = np.vstack([ranked[: size * 2 // 3], screened[: size // 3]])
    result = differential_evolution(
        lambda unit: cost(unit.T),
        [(-_OVERHANG, 1 + _OVERHANG)] * axes,
        strategy="randtobest1bin",
        init=np.resize(start, (size, axes)),
        maxiter=int(effort.generations * min(80 + 15 * axes, 600)),
        recombination=0.9,
        tol=0,
        atol=1e-11,
        polish=False,
        updating="deferred",
        vectorized=True,
        rng=rng,
    )
    return result.x[None], float(result.fun)


def _tightened(original: Limit, current: Limit, found: BestPoint, confidence: float) -> Limit:
    """Return `current`, or a tighter limit if `original` is not sure enough at the point found."""
    quantity, sign = original.quantity, original.sign
    worst = sign * np.quantile(sign * found.draws[quantity], confidence, method="inverted_cdf")
    if original.excess(worst) <= 0:
        return current
    triple = np.array([found.values[quantity], worst, original.bound])
    value, worst, bound = ndtri(triple.clip(_TINY, 1 - _TINY)) if quantity.is_chance else triple
    # A tenth more, since the error differs a little at the point that will be found next.
    bound = bound - 1.1 * (worst - value)
    tighter = replace(original, bound=float(ndtr(bound) if quantity.is_chance else bound))
    return tighter if tighter.excess(current.bound) > 0 else current
