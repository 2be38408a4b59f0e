"""Space-filling points of the unit cube."""

import numpy as np
from numpy.random import Generator

from campaign._plan.space import Floats

# Exchanges cost points × inputs each, so large designs get few; they are even enough already.
_WORK = 2e8


def latin_hypercube(existing: Floats, size: int, rng: Generator) -> Floats:
    """Add `size` Latin hypercube points, in the strata that `existing` leaves empty."""
    total = len(existing) + size
    columns = []
    for used in existing.T:
        empty = np.setdiff1d(np.arange(total), (used * total).astype(int))
        columns.append((rng.choice(empty, size, replace=False) + rng.random(size)) / total)
    points = np.vstack([existing, np.column_stack(columns)])
    _spread(points, len(existing), rng)
    return points[len(existing) :]


def _spread(points: Floats, fixed: int, rng: Generator) -> None:
    """Exchange coordinates between free points while that lowers Morris and Mitchell's φ₁₀."""
    total, dimensions = points.shape
    if dimensions < 2 or total - fixed < 2 or points.size > _WORK / 200:
        return
    for _ in range(int(min(4000, 40 * (total - fixed), _WORK / 4 / points.size))):
        pair = fixed + rng.choice(total - fixed, 2, replace=False)
        axis = rng.integers(dimensions)
        gaps = (points[pair, None] - points) ** 2
        before = gaps.sum(axis=2)
        after = before - gaps[:, :, axis] + gaps[::-1, :, axis]
        before[:, pair] = after[:, pair] = np.inf  # their mutual distance does not change
        if ((after + 1e-12) ** -5).sum() < ((before + 1e-12) ** -5).sum():
            points[pair, axis] = points[pair[::-1], axis]


def farthest_first(existing: Floats, candidates: Floats, size: int) -> Floats:
    """Pick `size` candidates, each the farthest from all the points before it."""
    from scipy.spatial import KDTree

    if size * candidates.size > 10 * _WORK:
        return candidates[:size]
    gap = np.full(len(candidates), np.inf)
    if len(existing):
        gap = KDTree(existing).query(candidates)[0] ** 2
    chosen = []
    for _ in range(size):
        chosen.append(int(gap.argmax()))
        gap = np.minimum(gap, ((candidates - candidates[chosen[-1]]) ** 2).sum(axis=1))
        gap[chosen[-1]] = -1
    return candidates[chosen]
