"""The levels at which `auto` holds quantile functions, and how it mixes and averages them.

The levels are even in the middle and dense in the tails. A fitted `Part` stores its own, so
changing these leaves saved emulators as they are.
"""

from statistics import NormalDist

import numpy as np

from emulators._core.knots import Knots
from emulators._core.spline import Spline, averaged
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


def shares_of(logits: list[Array]) -> Array:
    """The parts' shares (J, T). Logit j is that of part j's share of the mass from j on."""
    left: Array = np.ones(len(logits[0]))
    masses = []
    for logit in logits:
        # Shares within 1e-7 of 0 or 1 go all the way, so that a part can vanish.
        masses.append(left * np.minimum(np.maximum(0.5 + 0.5000001 * np.tanh(logit / 2), 0), 1))
        left = left - masses[-1]
    return np.array([*masses, left])


def side_by_side(parts: list[Array], logits: list[Array], levels: Array = LEVELS) -> Knots:
    """The mixture of parts (T, K) with the gates' `logits`, as a piecewise-linear law."""
    if not logits:
        return Knots(levels, parts[0])
    q = np.concatenate(parts, axis=1)
    cells = shares_of(logits).T[..., None] * np.diff(levels, prepend=0)
    # Where parts overlap, sorting the knots, each with its cell's mass, mixes them.
    order = q.argsort(axis=1, kind="stable") + q.shape[1] * np.arange(len(q))[:, None]
    p = cells.take(order).cumsum(axis=1)
    p /= p[:, -1:].copy()
    return Knots(p, q.take(order))


def average(members: list[Knots], weights: tuple[float, ...]) -> Knots:
    """The weighted mean of the quantile functions, at the levels of the first mixture."""
    if len(members) == 1:
        return members[0]
    splines = [knots for knots in members if isinstance(knots, Spline)]
    if len(splines) == len(members):
        return averaged(splines, weights)
    p = next((knots.p for knots in members if knots.p.ndim > 1), members[0].p)
    first, *others = (k.q if p.ndim == 1 or k.p is p else _at(k, p) for k in members)
    q = first
    for weight, other in zip(weights[1:], others, strict=True):
        q = q + weight * (other - first)  # as a difference, so that a shared atom stays exact
    return Knots(p, np.maximum.accumulate(q, axis=1))


def _at(knots: Knots, p: Array) -> Array:
    """Quantiles at the sorted levels p (T, K), by one interpolation with the rows end to end."""
    if not len(p):
        return p
    shift = 2.0 * np.arange(len(p))[:, None]
    return np.asarray(np.interp(p + shift, (knots.p + shift).ravel(), knots.q.ravel()))
