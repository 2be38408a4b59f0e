"""The best inputs for a goal, by differential evolution on the emulators."""

from collections.abc import Mapping
from dataclasses import dataclass, replace

import numpy as np
from scipy.optimize import differential_evolution
from scipy.special import ndtr, ndtri

from campaign._decide.domain import Domain
from campaign._decide.quantities import Limit, Quantity
from campaign._plan import space
from campaign._plan.space import Columns, Floats
from emulators import Emulator, Law

_SCREENED = 2048
_POPULATION = 48
_OVERHANG = 0.05  # the search may step past a bound and be set back on it, so that it reaches it
_BROKEN, _FORBIDDEN = 1e3, 1e4  # above the cost of any point that meets the limits
_TIGHTENINGS = 4
_TINY = 1e-9


@dataclass(frozen=True)
class Goal:
    """Minimise `sign` × the objective, or else come near the targets; within the limits."""

    objective: Quantity | None = None
    sign: int = 1
    targets: tuple[tuple[Quantity, float], ...] = ()
    limits: tuple[Limit, ...] = ()

    @property
    def quantities(self) -> list[Quantity]:
        aims = [self.objective] if self.objective else [quantity for quantity, _ in self.targets]
        return list(dict.fromkeys([*aims, *(limit.quantity for limit in self.limits)]))

    @property
    def outputs(self) -> list[str]:
        return list(dict.fromkeys(q.output for q in self.quantities if q.kind != "input"))


@dataclass(frozen=True)
class Found:
    """One point, with each quantity's value there and its `draws` of what the truth may be."""

    x: Columns
    values: dict[Quantity, float]
    draws: dict[Quantity, Floats]


def search(
    emulators: Mapping[str, Emulator], goal: Goal, domain: Domain, confidence: float = 0.5
) -> Found:
    """The best point; if no point meets the limits, the one that comes closest.

    An optimum tends to lie on a limit, where the emulator's error breaks it half the time. So each
    limit is tightened until it holds in the share `confidence` of the emulator's draws.
    """
    rng = np.random.default_rng(0)
    screened = domain.sample(_SCREENED if domain.free else 1, rng, _OVERHANG)
    if not domain.free:
        return _examine(emulators, goal, domain.at(screened))
    x = domain.at(screened)
    scales = {q: _scale(v) for q, v in _values(goal, _laws(emulators, goal, x), x).items()}
    cost = asked = _Cost(emulators, goal, domain, scales)
    best, lowest = _evolve(cost, screened, rng)
    found = _examine(emulators, goal, domain.at(best))
    for _ in range(_TIGHTENINGS if confidence > 0.5 else 0):
        pairs = zip(goal.limits, cost.goal.limits, strict=True)
        limits = tuple(_tightened(*pair, found, confidence) for pair in pairs)
        if lowest >= _BROKEN or limits == cost.goal.limits:
            break
        cost = replace(cost, goal=replace(goal, limits=limits))
        best, lowest = _evolve(cost, np.vstack([best, screened]), rng)
        if asked(best)[0] < _BROKEN:
            found = _examine(emulators, goal, domain.at(best))
    return found


def _examine(emulators: Mapping[str, Emulator], goal: Goal, x: Columns) -> Found:
    values = _values(goal, _laws(emulators, goal, x), x)
    draws = zip(*(emulators[output].plausible_laws(x) for output in goal.outputs), strict=True)
    drawn = [_values(goal, dict(zip(goal.outputs, laws, strict=True)), x) for laws in draws]
    return Found(
        x,
        {q: float(value[0]) for q, value in values.items()},
        {q: np.concatenate([draw[q] for draw in drawn]) for q in values},
    )


@dataclass(frozen=True)
class _Cost:
    """Ranks points: those that meet the limits by the aim, then the rest by how far they miss.

    `scales` has the middle and the spread of each quantity over the domain.
    """

    emulators: Mapping[str, Emulator]
    goal: Goal
    domain: Domain
    scales: Mapping[Quantity, tuple[float, float]]

    def __call__(self, unit: Floats) -> Floats:
        goal, x = self.goal, self.domain.at(unit)
        laws = _laws(self.emulators, goal, x)
        values = _values(goal, laws, x)
        slopes = {q: _slope(q, laws[q.output]) if q.is_chance else 0.0 for q in values}
        aim, miss = np.zeros((2, space.length(x)))
        if q := goal.objective:
            middle, spread = self.scales[q]
            aim += goal.sign * ((values[q] - middle) / spread + slopes[q])
        for q, target in goal.targets:
            aim += ((values[q] - target) / self.scales[q][1]) ** 2
        for limit in goal.limits:
            q, excess = limit.quantity, limit.excess(values[limit.quantity])
            miss += np.where(excess > 0, excess / self.scales[q][1] + limit.sign * slopes[q] + 1, 0)
        cost = np.where(miss > 0, _BROKEN + np.arcsinh(miss), np.arcsinh(aim))
        return np.where(self.domain.allows(x), cost, _FORBIDDEN)


def _laws(emulators: Mapping[str, Emulator], goal: Goal, x: Columns) -> dict[str, Law]:
    return {name: emulators[name].predict(x) for name in goal.outputs}


def _values(goal: Goal, laws: Mapping[str, Law], x: Columns) -> dict[Quantity, Floats]:
    return {q: x[q.output] if q.kind == "input" else q.of(laws[q.output]) for q in goal.quantities}


def _scale(values: Floats) -> tuple[float, float]:
    return float(np.median(values)), float(values.std()) or 1.0


def _slope(quantity: Quantity, law: Law) -> Floats:
    """A trace that rises with a probability, to lead the search where that is flat at 0 or 1."""
    low, high = quantity.window
    mean, spread = law.mean(), law.std()
    depth = np.minimum(mean - low, high - mean) / np.where(spread > 0, spread, 1)
    return np.asarray(_TINY * np.arcsinh(-depth if quantity.kind == "outside" else depth))


def _evolve(cost: _Cost, screened: Floats, rng: np.random.Generator) -> tuple[Floats, float]:
    """From the best of the screened points, with some others to keep the population varied."""
    ranked = screened[cost(screened).argsort(kind="stable")]
    axes = screened.shape[1]
    start = np.vstack([ranked[: _POPULATION * 2 // 3], screened[: _POPULATION // 3]])
    result = differential_evolution(
        lambda unit: cost(unit.T),
        [(-_OVERHANG, 1 + _OVERHANG)] * axes,
        strategy="randtobest1bin",
        init=np.resize(start, (_POPULATION, axes)),
        maxiter=min(80 + 15 * axes, 600),
        recombination=0.9,
        tol=0,
        atol=1e-11,
        polish=False,
        updating="deferred",
        vectorized=True,
        rng=rng,
    )
    return result.x[None], float(result.fun)


def _tightened(asked: Limit, used: Limit, found: Found, confidence: float) -> Limit:
    """`used`, or a tighter limit if `asked` is not sure enough at the point found."""
    quantity, sign = asked.quantity, asked.sign
    worst = sign * np.quantile(sign * found.draws[quantity], confidence, method="inverted_cdf")
    if asked.excess(worst) <= 0:
        return used
    three = np.array([found.values[quantity], worst, asked.bound])
    value, worst, bound = ndtri(three.clip(_TINY, 1 - _TINY)) if quantity.is_chance else three
    # A tenth more, since the error differs a little at the point that will be found next.
    bound = bound - 1.1 * (worst - value)
    tighter = replace(asked, bound=float(ndtr(bound) if quantity.is_chance else bound))
    return tighter if tighter.excess(used.bound) > 0 else used
