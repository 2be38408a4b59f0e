"""Choose the runs that best settle a quantity of the pooled law."""

import math
from collections.abc import Callable

import numpy as np
from numpy.random import Generator
from scipy.linalg import cholesky, solve_triangular
from scipy.spatial.distance import cdist
from scipy.special import ndtri

from campaign._decide.allocation import Allocation, Design, new_rows
from campaign._decide.domain import Flags
from campaign._decide.forecast import matern
from campaign._decide.importance import Adapted
from campaign._decide.quantities import Quantity
from campaign._plan import space
from campaign._plan.planning import farthest_first
from campaign._plan.space import Columns, Floats
from campaign._spec.distribution import InputDistribution
from emulators import Emulator

_EXACT_ROUNDS, _NOISY_ROUNDS = 10, 4
_FEWEST_RUNS, _MOST_POINTS = 4, 256  # in a batch
_REPEATS = 3  # agreeing repeats, from which a fit takes the simulator for deterministic
_CANDIDATES = 512
_MOST_KNOWN = 1000
_EXPLORING = 0.2  # the share of the points that go far from all others; half that with noise
_FLATTENING = 0.6  # candidates are drawn by this power of their weight, so that small regions show
_NOISE, _JITTER = 0.05, 1e-6


def next_batch(
    emulator: Emulator,
    quantity: Quantity,
    distribution: InputDistribution,
    adapted: Adapted,
    design: Design,
    can_run: Callable[[Columns], Flags],
    budget: tuple[int, int],
    rng: Generator,
) -> Allocation:
    """The next runs, from a `budget` of (all runs, those left)."""
    x = distribution.at(adapted.normal)
    is_exact = not emulator.predict(space.take(x, slice(64))).std().any()
    size = _batch_size(*budget, is_exact)
    ran = np.flatnonzero(design.runs)
    more = np.zeros(len(design.runs), np.int64)
    # With no replicates yet, a few repeats show whether the simulator is deterministic.
    if design.runs.max() == 1 and budget[1] >= 4 * _REPEATS and design.samples_per_run == 1:
        more[rng.permutation(ran)[:_REPEATS]] = 1
        size = min(size, budget[1] - int(more.sum()))
    if not distribution.free:
        x = space.take(x, slice(1))
        x = space.take(x, new_rows(x, design if is_exact else None) & can_run(x))
        return Allocation(more, x, np.full(space.length(x), 1 if is_exact else size))
    group = 1 if is_exact else _replicates(size, design)
    points = max(size // group, 1)

    known = distribution.normal(distribution.scores(design.x))[rng.permutation(len(design.runs))]
    known = known[:_MOST_KNOWN]
    far = _far_points(
        adapted, distribution, can_run, known, quantity, points // (2 - is_exact), rng
    )
    usable = new_rows(x, design if is_exact else None) & can_run(x)
    doubt = _doubt(emulator, quantity, adapted, x) * usable
    noise = _JITTER if is_exact else _NOISE / group
    near = _informative(
        adapted.normal, doubt, np.vstack([known, far]), points - len(far), noise, rng
    )
    x = distribution.at(np.vstack([near, far]))
    x = space.take(x, new_rows(x, design if is_exact else None))
    if is_exact or not (points := space.length(x)):
        return Allocation(more, x, np.ones(space.length(x), np.int64))
    return Allocation(more, x, size // points + (np.arange(points) < size % points))


def _batch_size(budget: int, left: int, is_exact: bool) -> int:
    """A deterministic run says much, so it pays to look again often."""
    size = max(math.ceil(budget / (_EXACT_ROUNDS if is_exact else _NOISY_ROUNDS)), _FEWEST_RUNS)
    size = left if left < 1.5 * size else size
    return min(size, _MOST_POINTS) if is_exact else size


def _replicates(size: int, design: Design) -> int:
    """The runs for each new point. A few show the noise apart from the trend, and fit quickly."""
    usual = int(np.median(design.runs[design.runs > 0]))
    return max(int(math.sqrt(size) / 2), min(usual, size // 12), 1)


def _doubt(emulator: Emulator, quantity: Quantity, adapted: Adapted, x: Columns) -> Floats:
    """How much each point adds to the doubt about the quantity."""
    if quantity.numbers:  # it is largest where the rare outcome is as likely as not
        doubt = adapted.rare * (1.001 - adapted.rare)
    else:
        extra = adapted.pooled.each(lambda law: law.var())[0] - emulator.predict(x).var()
        doubt = np.sqrt(np.maximum(extra, 0))
    return np.asarray(adapted.pooled.weights * (doubt + 1e-12 * (doubt.max() or 1)))


def _informative(
    normal: Floats, doubt: Floats, known: Floats, size: int, noise: float, rng: Generator
) -> Floats:
    """Pick points one by one, each where a run would remove the most of the doubt that is left.

    A plain Gaussian process forecasts that, since its variance depends only on where runs are.
    """
    flat = (doubt / (doubt.max() or 1)) ** _FLATTENING
    offered = min(_CANDIDATES, int(np.count_nonzero(flat)))
    if not offered:
        return normal[:0]
    picked = rng.choice(len(flat), offered, replace=False, p=flat / flat.sum())
    candidates = normal[picked]
    weights = doubt[picked] / np.minimum(offered * flat[picked] / flat.sum(), 1)
    length = 2 * np.sqrt(normal.shape[1])

    def kernel(a: Floats, b: Floats) -> Floats:
        return matern(cdist(a, b) / length)

    root = cholesky(kernel(known, known) + noise * np.eye(len(known)), lower=True)
    explained = solve_triangular(root, kernel(known, candidates), lower=True)
    covariance = kernel(candidates, candidates) - explained.T @ explained
    weights = weights / np.maximum(covariance.diagonal(), _JITTER)
    chosen: list[int] = []
    for _ in range(min(size, offered)):
        variances = np.maximum(covariance.diagonal(), 0) + noise
        gains = covariance**2 @ weights / variances
        gains[chosen] = -1
        chosen.append(best := int(gains.argmax()))
        covariance = covariance - np.outer(covariance[best], covariance[best]) / variances[best]
    return np.asarray(candidates[chosen])


def _far_points(
    adapted: Adapted,
    distribution: InputDistribution,
    can_run: Callable[[Columns], Flags],
    known: Floats,
    quantity: Quantity,
    points: int,
    rng: Generator,
) -> Floats:
    """Fill the largest gaps on the sphere where an unseen region would change the answer."""
    chance = float(adapted.rare @ adapted.pooled.weights)
    size = round(points * (_EXPLORING if chance else 0.5)) * bool(quantity.numbers)
    directions = rng.normal(size=(_CANDIDATES, known.shape[1]))
    radius = 0.7 - ndtri(np.clip(chance, 1e-7, 0.1))
    shell = radius * directions / np.linalg.norm(directions, axis=1, keepdims=True)
    shell *= rng.uniform(0.85 if chance else 0.5, 1, (len(shell), 1))
    shell = shell[can_run(distribution.at(shell))]
    return farthest_first(known, shell, min(size, len(shell)))
