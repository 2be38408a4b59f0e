"""The ends of a law: the doubt about a tail's shape, and limits that no mass may pass.

The runs fix a tail only as far as they reach. Past that, a plausible law keeps the best law's
quantiles and changes their chances: each step of the logit is multiplied by exp(η × doubt), where η
is a normal number for each tail. A large doubt spans tails from bounded ones to power laws.
"""

from functools import cache
from statistics import NormalDist

import numpy as np

from emulators._core.model import DRAWS
from emulators._core.spline import END, logit
from emulators._core.types import Array, Bounds

# Chosen with scripts/benchmarks/tails.py, so that 90% bands hold over light and heavy tails.
_ONSET = 100.0  # the doubt starts where this many runs are left in the tail
_GROWTH = 0.07  # and grows this much for each factor of e in the chance
_MOST = 0.9


def tail_doubt(levels: Array, runs: float) -> Array:
    """The doubt (K - 3,) of each step between inner `levels`, for a shape pooled from `runs`."""
    logits = logit(levels[1:-1])
    depth = np.abs(logits[1:] + logits[:-1]) / 2 - np.log(max(runs / _ONSET, 3))
    return np.asarray(_MOST * np.tanh(_GROWTH * np.maximum(depth, 0) / _MOST))


def drawn_logits(logits: Array, doubt: Array, indices: tuple[int, ...]) -> Array:
    """The plausible logits (I, K) of the knots whose best ones are `logits` (K,)."""
    inner = logits[1:-1]
    middle = len(inner) // 2
    eta = _normals()[list(indices)][:, (inner[1:] > 0).astype(int)]
    drawn = np.zeros((len(indices), len(logits)))
    drawn[:, 2:-1] = (np.diff(inner) * np.exp(eta * doubt)).cumsum(axis=1)
    drawn -= drawn[:, [1 + middle]] - inner[middle]
    drawn[:, 0], drawn[:, -1] = -END, END
    return drawn


@cache
def _normals() -> Array:
    """η (DRAWS, 2): evenly spaced normal quantiles, shuffled, with mirror images side by side."""
    rng = np.random.RandomState(0)
    sizes = np.array([NormalDist().inv_cdf((k + 0.5) / DRAWS) for k in range(DRAWS // 2)])
    firsts = np.array([rng.permutation(sizes) * rng.choice([-1, 1], len(sizes)) for _ in range(2)])
    return np.stack([firsts.T, -firsts.T], axis=1).reshape(DRAWS, 2)


def squeezed(q: Array, limits: Bounds, mass: Array) -> Array:
    """Bend quantiles (T, K) so that they approach the limits, but neither pass nor reach them."""
    low, high = limits
    if q.min(initial=np.inf) < low:
        q = np.maximum.accumulate(_lifted(q, low, mass), axis=1)
    if q.max(initial=-np.inf) > high:
        q = np.maximum.accumulate(-_lifted(-q, -high, mass), axis=1)
    return q


def _lifted(q: Array, floor: float, mass: Array) -> Array:
    """A hyperbola with the asymptotes `floor` and q, which bends as widely as q overshoots."""
    height = q - floor
    unit = np.maximum(np.abs(height) @ mass, 1e-300)[:, None]
    height /= unit
    under = np.maximum(-height, 0)
    inside = np.maximum(1 - under @ mass, 0.05)
    square = (4 * (under**2 @ mass) * inside**2)[:, None]
    lift = unit * 2 * square / np.maximum(np.sqrt(height**2 + 4 * square) + np.abs(height), 1e-300)
    return np.asarray(np.maximum(q, floor) + lift)
