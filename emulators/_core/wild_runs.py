"""Find runs that diverged or hold a fill value, and tell them from a heavy tail.

In any tail, however heavy, the logs of the largest distances d₁ ≥ d₂ ≥ … are evenly spaced in
this sense: the terms k log(dₖ / dₖ₊₁) are independent and exponential, with one mean (Rényi's
representation, which also gives Hill's estimator). A wild run leaves a term far above the next.
"""

import numpy as np

from emulators._core.types import Array

# A gap is too wide if its chance is below this. A tail of power 1 has spacings of mean 1, and the
# chance is raised to that mean within the limits, so that a heavy tail is the harder to accuse.
_CHANCE, _POWERS = 1e-6, (0.4, 1.0)
_BELOW = 20  # spacings under a gap that show what the tail is like
_FEWEST_BELOW = 4
_PRIOR = np.full(5, 0.4)  # spacings of an ordinary tail, which steady the estimate from few runs
_GAP = 8.0  # a wild run is at least this many times as far out as any sound one
_CLEAR_GAP = 100.0
_ABSURD_GAP = 1e6
_FEW = 3  # more runs than this that lie close together are a mode of their own
_RARE = 0.01  # share of the runs up to which equal values need no clear gap to be a fill value
_OWN_SCALE = 5  # fewest runs from which a point's own scatter is used


def wild_runs(values: Array, point: Array) -> Array:
    """Which of the runs' `values` are wild, given the number of each one's `point`."""
    wild = _among_points(values, point)
    rest = np.flatnonzero(~wild)
    wild[rest] = _among_replicates(values[rest], point[rest])
    return wild


def _among_points(values: Array, point: Array) -> Array:
    """Runs far beyond all that the other points give. This needs no replicates."""
    distance = abs(values - np.median(values))
    # One value stands for each point, since its replicates would crowd the tail.
    farthest = np.lexsort((distance, point))[np.cumsum(np.bincount(point)) - 1]
    farthest = np.unique(farthest)
    limit = _limit(distance[farthest], values[farthest], _CLEAR_GAP)
    wild = distance > limit
    # Far from the median but near 0 is where a population dies out, and no accident.
    return np.asarray(wild & (abs(values) > _GAP * abs(values[~wild]).max()))


def _among_replicates(values: Array, point: Array) -> Array:
    """Runs far from their replicates, in units of the scatter at their point."""
    point = np.unique(point, return_inverse=True)[1]
    counts = np.bincount(point)
    distance = abs(values - _quantile_by_point(values, point, 0.5, len(counts))[point])
    counted = (distance > 0) & (counts[point] > 2)  # an atom says nothing of the scatter
    if not counted.any():
        return np.zeros(len(values), dtype=bool)
    own = _quantile_by_point(distance[counted], point[counted], 0.7, len(counts))
    usual = np.nanmedian(own)
    enough = np.bincount(point[counted], minlength=len(counts)) >= _OWN_SCALE
    scale = np.where(enough, np.maximum(own, 0.1 * usual), usual)
    score = np.where(counted, distance / scale[point], 0)
    wild = (score > _limit(score, values, _GAP)) & (values != 0)
    # A value that other points give too may be a rare switch to their mode.
    familiar = (values >= values[~wild].min()) & (values <= values[~wild].max())
    return np.asarray(wild & (~familiar | (score > _CLEAR_GAP * score[~wild].max())))


def _limit(distance: Array, values: Array, least_gap: float) -> float:
    """The distance beyond which runs are wild: inside the lowest gap that no tail explains."""
    order = np.argsort(-distance, kind="stable")[: np.count_nonzero(distance)]
    far, values = distance[order], values[order]
    logs = -np.diff(np.log(far))
    spacings = logs * np.arange(1, len(far))
    for last in np.flatnonzero(logs[: len(distance) // 2] > np.log(least_gap))[::-1]:
        below, group = spacings[last + 1 :][:_BELOW], far[: last + 1]
        absurd = logs[last] > np.log(_ABSURD_GAP)
        if len(below) < (1 if absurd else _FEWEST_BELOW):
            continue
        # The inner two thirds of the distances are no tail.
        below = np.append(below[: max(len(far) // 3 - last, _FEWEST_BELOW)], _PRIOR)
        chance = (1 + spacings[last] / below.sum()) ** -len(below)
        rare = len(group) <= _RARE * len(distance)
        filled = not np.ptp(values[: last + 1]) and (rare or logs[last] > np.log(_CLEAR_GAP))
        scattered = np.median(group) > _GAP * group[-1] and logs[last] > np.log(_CLEAR_GAP)
        unlikely = chance < _CHANCE ** np.clip(below.mean(), *_POWERS)
        if unlikely and (len(group) <= _FEW or absurd or filled or scattered):
            return float(np.sqrt(far[last]) * np.sqrt(far[last + 1]))
    return np.inf


def _quantile_by_point(values: Array, point: Array, level: float, points: int) -> Array:
    """An order statistic of each point's values; NaN for a point that has none."""
    counts = np.bincount(point, minlength=points)
    index = np.cumsum(counts) - counts + (level * (counts - 1)).astype(int)
    ordered = values[np.lexsort((values, point))]
    return np.where(counts > 0, ordered[index.clip(0, len(values) - 1)], np.nan)
