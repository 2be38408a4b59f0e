"""Where a rare outcome comes from."""

from collections.abc import Callable
from dataclasses import dataclass
from itertools import combinations
from typing import Any

import numpy as np
from numpy.random import Generator

from campaign._decide.importance import clusters
from campaign._plan import space
from campaign._plan.space import Columns, Floats
from campaign._spec.distribution import InputDistribution

_LEAST_SHARE = 0.02


@dataclass(frozen=True)
class Region:
    """A part of the inputs' range that gives the rare outcome, such as one way to fail.

    Attributes
    ----------
    share : float
        Its share of that outcome's chance.
    inputs : dict
        The inputs at its centre.
    """

    share: float
    inputs: dict[str, Any]


def regions_of(
    distribution: InputDistribution,
    normal: Floats,
    rare: Floats,
    chance_at: Callable[[Columns], Floats],
    rng: Generator,
) -> tuple[list[Region], dict[str, float]]:
    """The regions, and each input's importance, from points with their shares of `rare`."""
    if not rare.any() or not distribution.free:
        return [], {}
    found = [each for each in clusters(normal, rare, rng) if each.share >= _LEAST_SHARE]
    shares, centres = np.array([c.share for c in found]), np.array([c.mean for c in found])
    shifts = distribution.scores_at(centres) - distribution.scores_at(0 * centres)
    squares = shares @ shifts**2
    shares, centres = _joined(shares, centres, lambda points: chance_at(distribution.at(points)))
    order = np.argsort(-shares)
    regions = [*map(Region, shares[order].tolist(), space.as_rows(distribution.at(centres[order])))]
    return regions, dict(zip(distribution.free, (squares / squares.sum()).tolist(), strict=True))


def _joined(
    shares: Floats, centres: Floats, chance_at: Callable[[Floats], Floats]
) -> tuple[Floats, Floats]:
    """Join clusters with no safe ground between them: one wide way to fail is one region."""
    for first, second in combinations(range(len(shares)), 2):
        pair = [first, second]
        chances = chance_at(np.linspace(centres[first], centres[second], 5))
        if chances.min() > chances[[0, -1]].min() / 2:
            shares, centres = shares.copy(), centres.copy()
            centres[first] = np.average(centres[pair], axis=0, weights=shares[pair])
            shares[first] = shares[pair].sum()
            return _joined(np.delete(shares, second), np.delete(centres, second, 0), chance_at)
    return shares, centres
