"""The levels at which every quantile function is held: even in the middle, dense in the tails."""

from statistics import NormalDist

import numpy as np

_TAIL = np.concatenate([np.geomspace(1e-8, 1e-3, 13)[:-1], np.geomspace(1e-3, 0.06, 17)[:-1]])
LEVELS = np.concatenate([[0], _TAIL, np.linspace(0.06, 0.94, 61), 1 - _TAIL[::-1], [1]])
MIDDLE = len(LEVELS) // 2

# q @ MASS is the mean of the law with quantiles q.
MASS = np.convolve(np.diff(LEVELS), [0.5, 0.5])
# The quantiles of a standard normal law, cut off just past the outermost levels.
NORMAL = np.array([NormalDist().inv_cdf(p) for p in LEVELS.clip(5e-9, 1 - 5e-9)])
