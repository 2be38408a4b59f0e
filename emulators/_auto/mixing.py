"""The two ways to combine laws: share the mass between them, or average their quantiles."""

import numpy as np

from emulators._auto.levels import LEVELS
from emulators._core.knots import Knots
from emulators._core.types import Array


def side_by_side(parts: list[Array], logits: list[Array], levels: Array = LEVELS) -> Knots:
    """The mixture of parts (T, K). Logit j is that of part j's share of the mass from j on."""
    if not logits:
        return Knots(levels, parts[0])
    left: Array = np.ones(len(parts[0]))
    masses = []
    for logit in logits:
        # Shares within 1e-7 of 0 or 1 go all the way, so that a part can vanish.
        masses.append(left * np.minimum(np.maximum(0.5 + 0.5000001 * np.tanh(logit / 2), 0), 1))
        left = left - masses[-1]
    q = np.concatenate(parts, axis=1)
    cells = np.stack([*masses, left], axis=1)[..., None] * np.diff(levels, prepend=0)
    # Where parts overlap, sorting the knots, each with its cell's mass, mixes them.
    order = q.argsort(axis=1, kind="stable") + q.shape[1] * np.arange(len(q))[:, None]
    p = cells.take(order).cumsum(axis=1)
    p /= p[:, -1:].copy()
    return Knots(p, q.take(order))


def average(members: list[Knots], weights: tuple[float, ...]) -> Knots:
    """The weighted mean of the quantile functions, at the levels of the first mixture."""
    if len(members) == 1:
        return members[0]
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
