"""The levels at which `auto` fits quantile functions: even in the middle, dense in the tails.

A fitted `Part` stores its own levels, so changing these leaves saved emulators as they are.
"""

from statistics import NormalDist

import numpy as np

from emulators._core.types import Array

_TAIL = np.concatenate([np.geomspace(1e-8, 1e-3, 13)[:-1], np.geomspace(1e-3, 0.06, 17)[:-1]])
LEVELS = np.concatenate([[0], _TAIL, np.linspace(0.06, 0.94, 61), 1 - _TAIL[::-1], [1]])


def level_masses(levels: Array) -> Array:
    """The weights w such that q @ w is the mean of the law with quantiles q at `levels`."""
    return np.convolve(np.diff(levels), [0.5, 0.5])


def normal_scores(levels: Array) -> Array:
    """The quantiles of a standard normal law, cut off just past the outermost inner levels."""
    return np.array(
        [NormalDist().inv_cdf(p) for p in levels.clip(levels[1] / 2, 1 - levels[1] / 2)]
    )


MASS, NORMAL = level_masses(LEVELS), normal_scores(LEVELS)
