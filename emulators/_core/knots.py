"""The arithmetic of piecewise-linear quantile functions, for many laws at once.

Arguments are (T, M), or (1, M) to apply to every law; results broadcast to (T, M).
`spline.py` registers its own versions of the functions marked `singledispatch`.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import singledispatch
from typing import Literal

import numpy as np

from emulators._core.types import Array

_TINY = np.finfo(float).tiny


@dataclass(frozen=True, eq=False)
class Knots:
    """Quantiles `q` at levels `p`, joined by straight lines.

    Each is (T, K), or (K,) if all T laws share it. Neither falls, `q` is finite, and `p` runs
    from 0 to 1. A flat stretch of `q` is an atom; a flat stretch of `p` is a gap.
    """

    p: Array
    q: Array

    def take(self, rows: Array | slice) -> "Knots":
        return Knots(*(a if a.ndim == 1 else a[rows] for a in (self.p, self.q)))

    def moved(self, q: Array) -> "Knots":
        """Laws of the same kind, whose quantiles `q` (T, K) are a smooth map of these."""
        return Knots(self.p, np.maximum.accumulate(q, axis=1))

    def straight(self) -> "Knots":
        """The same laws, or nearly, with straight lines between the knots."""
        return self


def stack(parts: Sequence[Knots]) -> Knots:
    """All the laws of `parts` in order; shorter ones repeat their last knot."""
    parts = [part.straight() for part in parts]
    size = max(part.p.shape[-1] for part in parts)
    padded = [
        np.pad(
            np.broadcast_arrays(np.atleast_2d(part.p), np.atleast_2d(part.q)),
            ((0, 0), (0, 0), (0, size - part.p.shape[-1])),
            mode="edge",
        )
        for part in parts
    ]
    return Knots(*np.concatenate(padded, axis=1))


@singledispatch
def quantile(knots: Knots, level: Array) -> Array:
    """The least y with P(Y <= y) >= level; at level 0, where the support starts."""
    p0, p1, q0, q1 = _segment(knots.p, knots.q, np.maximum(level, _TINY), "left")
    done = (level - p0) / np.maximum(p1 - p0, _TINY)
    return np.where(done >= 1, q1, np.minimum(q0 + done * (q1 - q0), q1))


@singledispatch
def upper_quantile(knots: Knots, level: Array) -> Array:
    """The value that is exceeded with the chance `level`."""
    return quantile(knots, 1 - level)


@singledispatch
def below(knots: Knots, y: Array, strict: bool = False) -> Array:
    """P(Y <= y), or P(Y < y) if `strict`."""
    q0, q1, p0, p1 = _segment(knots.q, knots.p, y, "left" if strict else "right")
    past = y > q1 if strict else y >= q1
    return np.where(past, p1, np.minimum(p0 + (p1 - p0) * share(y - q0, q1 - q0), p1))


@singledispatch
def above(knots: Knots, y: Array) -> Array:
    """P(Y > y), measured from the top so that a small one keeps its digits."""
    q0, q1, p0, p1 = _segment(knots.q, knots.p, y, "right")
    inside = np.minimum((1 - p1) + (p1 - p0) * share(q1 - y, q1 - q0), 1 - p0)
    return np.where(y < q0, 1 - p0, inside)


@singledispatch
def density(knots: Knots, y: Array) -> Array:
    """The density of the continuous part; atoms add nothing to it."""
    q0, q1, p0, p1 = _segment(knots.q, knots.p, y, "right")
    inside = (y >= q0) & (y <= q1) & (q1 > q0)
    return np.where(inside, (p1 - p0) / np.where(inside, q1 - q0, 1), 0)


def between(knots: Knots, low: Array, high: Array) -> Array:
    """P(low < Y <= high), measured from the nearer end of the law."""
    start = below(knots, low)
    return np.where(start < 0.5, below(knots, high) - start, above(knots, low) - above(knots, high))


def rounded(q: Array) -> Array:
    """Halves round down, which makes P(rounded <= k) equal to P(Y <= k + 1/2)."""
    return np.asarray(np.ceil(q - 0.5) + 0.0)  # adding zero turns -0 into 0


def moments(knots: Knots, whole: bool) -> Array:
    """Exact means and variances (T, 2), as of a mixture of one uniform law per segment."""
    mass = np.diff(np.atleast_2d(knots.p))
    q = np.atleast_2d(knots.q)
    a, b = q[:, :-1], q[:, 1:]
    centre, spread = _rounded_uniform(a, b) if whole else ((a + b) / 2, (b - a) ** 2 / 12)
    origin = centre[:, centre.shape[1] // 2, None]  # so that a lone atom comes out exactly
    mean = origin + (mass * (centre - origin)).sum(axis=1, keepdims=True)
    variance = (mass * (spread + (centre - mean) ** 2)).sum(axis=1, keepdims=True)
    return np.concatenate([mean, variance], axis=1)


def _rounded_uniform(a: Array, b: Array) -> tuple[Array, Array]:
    """Mean and variance of a rounded uniform: two partial end cells, and full ones between."""
    first, last = rounded(a), rounded(b)
    span = last - first
    length = np.where(span > 0, b - a, np.inf)
    between = np.maximum(span - 1, 0)
    inner, top = between / length, (b - last + 0.5) / length
    shift = inner * span / 2 + top * span
    square = inner * (span**2 / 4 + (between**2 - 1) / 12) + top * span**2
    return first + shift, np.maximum(square - shift**2, 0)


def share(part: Array, length: Array) -> Array:
    """`part` over `length`, held between 0 and 1."""
    return np.asarray(np.minimum(np.maximum(part, 0), length) / np.maximum(length, _TINY))


def segment_ends(keys: Array, at: Array, side: Literal["left", "right"]) -> Array:
    """The index of the knot that ends the segment that holds each of `at`."""
    return np.asarray(np.minimum(np.maximum(_search(keys, at, side), 1), keys.shape[-1] - 1))


def _segment(
    keys: Array, values: Array, at: Array, side: Literal["left", "right"]
) -> tuple[Array, Array, Array, Array]:
    """The keys, then the values, at both ends of the segment that holds each of `at`."""
    end = segment_ends(keys, at, side)
    start = end - 1
    return pick(keys, start), pick(keys, end), pick(values, start), pick(values, end)


def pick(table: Array, index: Array) -> Array:
    """The entries `index` of each row."""
    if table.ndim == 1 or len(table) == 1:
        return np.asarray(table.reshape(-1)[index])
    return np.asarray(table[np.arange(len(table))[:, None], index])


def _search(table: Array, at: Array, side: Literal["left", "right"]) -> Array:
    """`searchsorted` row by row."""
    if table.ndim == 1 or len(table) == 1:
        return np.asarray(table.reshape(-1).searchsorted(at, side))
    at = np.broadcast_to(at, (len(table), at.shape[1]))
    if at.shape[1] > 16:
        return np.array([row.searchsorted(a, side) for row, a in zip(table, at, strict=True)])
    before = np.less if side == "left" else np.less_equal
    size = table.shape[1]
    count = np.zeros(at.shape, dtype=np.intp)
    for power in reversed(range(size.bit_length())):
        trial = np.minimum(count + (1 << power), size)
        count = np.where(before(pick(table, trial - 1), at), trial, count)
    return count
