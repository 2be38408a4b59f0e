"""Quantile functions that are smooth, so that their densities are too.

Between knots, the quantile is a rational quadratic in the logit of the level (the monotone spline
of Gregory and Delbourgo). It has the given slope at both ends of each segment, and inverts in
closed form. In logits an exponential tail is a line, and a small chance keeps its digits.

Saved emulators predict through these formulas and constants: see `_io/parts.py`.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Literal

import numpy as np

from emulators._core import knots as linear
from emulators._core.knots import Knots, pick, segment_ends
from emulators._core.types import UNBOUNDED, Array, Bounds

END = 750.0  # a logit whose chance underflows to 0, so it stands for infinity
# From the last inner knots to the ends of the support, in local slopes.
_TAIL_LENGTHS = np.array([-250.0, 250.0])
_TINY = np.finfo(float).tiny
_STRAIGHT_END = 19.0  # where the tails are cut if the knots are to be joined by lines
_STEEPEST = 1e4  # the most that the slope at a segment's end differs from its mean slope
_SHRINK, _NUDGE = 1 - 4e-16, 1e-13  # keep a level that was rounded up on its own side of a gap


@dataclass(frozen=True, eq=False)
class Spline(Knots):
    """Knots with the `logits` of their levels, from -END to END, and `slopes` dq / dlogit.

    `q` and `slopes` are (T, K). `p` and `logits` are (T, K), or (K,) if all T laws share them.
    """

    logits: Array
    slopes: Array

    def take(self, rows: Array | slice) -> "Spline":
        fields = (self.p, self.q, self.logits, self.slopes)
        return Spline(*(a if a.ndim == 1 else a[rows] for a in fields))

    def moved(self, q: Array) -> "Spline":
        q = np.maximum.accumulate(q, axis=1)
        before, after = (np.gradient(a, axis=1) for a in (self.q, q))
        with np.errstate(all="ignore"):
            slopes = self.slopes * np.where(before > 0, after / before, 1)
        return Spline(self.p, q, self.logits, slopes)

    def straight(self) -> Knots:
        ends = _at_logit(self, np.array([[-_STRAIGHT_END, _STRAIGHT_END]]))[0]
        return Knots(self.p, self.q.clip(ends[:, :1], ends[:, 1:]))


def chances(logits: Array) -> tuple[Array, Array]:
    """The level p and 1 - p, each to full precision."""
    odds = np.exp(-np.abs(logits))
    large = 1 / (1 + odds)
    small, low = odds * large, logits < 0
    return np.where(low, small, large), np.where(low, large, small)


def logit(level: Array) -> Array:
    with np.errstate(divide="ignore"):
        return np.asarray(np.minimum(np.maximum(np.log(level) - np.log1p(-level), -END), END))


class Grid:
    """The logits of a spline's knots, (K,) or (T, K), and what follows from them alone."""

    def __init__(self, logits: Array) -> None:
        self.logits, self._levels = logits, chances(logits)[0]
        self._steps = logits[..., 2:-1] - logits[..., 1:-2]
        before, after = self._steps[..., :-1], self._steps[..., 1:]
        self._before, self._spans = before, before + after
        self._bends = (before * after / (3 * self._spans))[..., 1:-1]

    def through(self, q: Array, limits: Bounds) -> Spline:
        """The spline through the inner knots of `q` (T, K), with nearly exponential tails.

        The first and last knots are moved to the ends of those tails, or to `limits` if nearer.
        """
        secants = np.log(np.maximum((q[:, 2:-1] - q[:, 1:-2]) / self._steps, _TINY))
        gradient = (secants[:, 1:] - secants[:, :-1]) / self._spans
        inner = secants[:, :-1] + self._before * gradient
        # Without the curvature of the log slope, the density would ripple from knot to knot.
        bend = (gradient[:, 2:] - gradient[:, :-2]) * self._bends
        inner[:, 1:-1] -= np.minimum(np.maximum(bend, -0.2), 0.2)
        first, last = secants[:, :1], secants[:, -1:]
        slopes = np.exp(np.concatenate([first, first, inner, last, last], axis=1))
        size = q.shape[1]
        outer, next_in = q[:, 1 :: size - 3], q[:, 2 :: size - 5]
        ends = outer + (outer != next_in) * slopes[:, :: size - 1] * _TAIL_LENGTHS
        q = q.copy()
        q[:, :: size - 1] = ends if limits == UNBOUNDED else ends.clip(*limits)
        return Spline(self._levels, q, self.logits, slopes)


def mixed(parts: Sequence[Spline], weights: Array) -> Spline:
    """The mixture of parts with equally many knots, given their weights (J, T).

    It has the knots of them all, and at each the mixture's exact chance and density.
    """
    count, size = len(parts), parts[0].q.shape[1]
    table = np.empty((3, len(parts[0].q), count * size))
    for j, part in enumerate(parts):
        for row, values in zip(table, (part.q, part.logits, part.slopes), strict=True):
            row[:, j * size : (j + 1) * size] = values
    order = table[0].argsort(axis=1, kind="stable")
    owner, rows = order // size, np.arange(len(order))[:, None]
    origin, table = count * size * rows, table.reshape(3, -1)
    q, logits, slopes = table.take(origin + order, axis=1)
    lower, upper, density = _weighted(logits, slopes, weights[owner, rows], slopes > 1e-300)
    passed = (owner == np.arange(count)[:, None, None]).cumsum(axis=2)  # knots of each part so far
    for shift in range(1, count):
        other = (owner + shift) % count
        before = passed[other, rows, np.arange(count * size)]
        end = origin + other * size + np.minimum(np.maximum(before, 1), size - 1)
        piece = _Segments(*table.take(end - 1, axis=1), *table.take(end, axis=1))
        logits, slopes = piece.at_value(q)
        logits[before == size] = END
        for total, term in zip(
            (lower, upper, density),
            _weighted(logits, slopes, weights[other, rows], piece.rise > 0),
            strict=True,
        ):
            total += term
    with np.errstate(all="ignore"):
        logits = np.minimum(np.maximum(np.log(lower) - np.log(upper), -END), END)
        slopes = lower * upper / density
    logits = np.maximum.accumulate(logits, axis=1)
    return Spline(chances(logits)[0], q, logits, slopes)


def _weighted(logits: Array, slopes: Array, weight: Array, spread: Array) -> list[Array]:
    """What a part adds to the chances below and above a value, and to the density there."""
    lower, upper = chances(logits)
    lower *= weight
    density = np.divide(lower * upper, slopes, out=np.zeros(lower.shape), where=spread)
    return [lower, weight * upper, density]


def averaged(members: Sequence[Spline], weights: Sequence[float]) -> Spline:
    """The weighted mean of the quantile functions, at the levels of the one with most knots."""
    first = max(members, key=lambda member: member.q.shape[1])
    q, slopes = first.q, first.slopes
    for member, weight in zip(members, weights, strict=True):
        if member is first:
            continue
        if np.array_equal(member.logits, first.logits):
            own, steep = member.q, member.slopes
        else:
            own, steep = _at_logit(member, np.atleast_2d(first.logits))
        q = q + weight * (own - first.q)  # as a difference, so that a shared atom stays exact
        with np.errstate(invalid="ignore"):  # a slope is infinite beside a gap
            slopes = slopes + weight * (steep - first.slopes)
    return Spline(first.p, np.maximum.accumulate(q, axis=1), first.logits, slopes)


@linear.quantile.register
def _quantile(knots: Spline, level: Array) -> Array:
    if len(knots.q) == level.size == 1 and 0 < (p := level.item() * _SHRINK) < _SHRINK:
        return np.array([[_one_quantile(knots, math.log(p) - math.log1p(-p) - _NUDGE)]])
    return _at_logit(knots, logit(np.where(level < 1, level * _SHRINK, level)))[0]


def _one_quantile(knots: Spline, at: float) -> float:
    """`_Segments.value` in plain floats, which spares the commonest query a hundred NumPy calls."""
    logits = knots.logits.ravel()
    ends = slice((end := int(logits.searchsorted(at))) - 1, end + 1)
    (s0, s1), (q0, q1) = logits[ends].tolist(), knots.q[0, ends].tolist()
    if not (secant := (q1 - q0) / (s1 - s0)):
        return float(q0)
    a, b = (min(max(1 / _STEEPEST, m / secant), _STEEPEST) for m in knots.slopes[0, ends].tolist())
    t = (at - s0) / (s1 - s0)
    done = (t * t + a * t * (1 - t)) / (1 + (a + b - 2) * t * (1 - t))
    return float(min(q0 + done * (q1 - q0), q1))


@linear.upper_quantile.register
def _upper_quantile(knots: Spline, level: Array) -> Array:
    return _at_logit(knots, -logit(level))[0]


@linear.below.register
def _below(knots: Spline, y: Array, strict: bool = False) -> Array:
    return chances(_logit_at(knots, y, strict))[0]


@linear.above.register
def _above(knots: Spline, y: Array) -> Array:
    return chances(_logit_at(knots, y, strict=False))[1]


@linear.density.register
def _density(knots: Spline, y: Array) -> Array:
    piece = _segments(knots, knots.q, y, "right")
    logits, slopes = piece.at_value(y)
    inside = (y >= piece.q0) & (y <= piece.q1) & (piece.rise > 0) & (piece.run > 0)
    return _weighted(logits, slopes, np.ones(1), inside)[2]


def within(knots: Spline, shares: Array) -> Array:
    """The quantiles (T, K - 1, M) at the same M shares of each segment's mass."""
    q, logits, slopes = (a[..., None] for a in (knots.q, np.atleast_2d(knots.logits), knots.slopes))
    lower, upper = (a[:, :-1] + shares * np.diff(a, axis=1) for a in chances(logits))
    with np.errstate(divide="ignore"):
        at = np.log(lower) - np.log(upper)
    piece = _Segments(*(a[:, ends] for ends in np.s_[:-1, 1:] for a in (q, logits, slopes)))
    return piece.value(piece.share_of_run(at))


def _at_logit(knots: Spline, logits: Array) -> tuple[Array, Array]:
    """The quantiles and their slopes."""
    at = np.where(logits < END, np.maximum(logits - _NUDGE, -END), END)
    piece = _segments(knots, knots.logits, np.maximum(at, _NUDGE * END - END), "left")
    share = piece.share_of_run(at)
    return piece.value(share), piece.slope(share)


def _logit_at(knots: Spline, y: Array, strict: bool) -> Array:
    piece = _segments(knots, knots.q, y, "left" if strict else "right")
    past = y > piece.q1 if strict else y >= piece.q1
    return np.where(past, piece.s1, piece.logit(piece.solve(y)))


def _segments(knots: Spline, keys: Array, at: Array, side: Literal["left", "right"]) -> "_Segments":
    end = segment_ends(keys, at, side)
    fields = (knots.q, knots.logits, knots.slopes)
    return _Segments(*(pick(a, index) for index in (end - 1, end) for a in fields))


class _Segments:
    """Pieces of spline, each from quantile q0 at logit s0 to q1 at s1, with slopes m0 and m1.

    With t the share of the run, and a and b the end slopes over the mean slope, the share of the
    rise is (t² + a t (1 - t)) / (1 + (a + b - 2) t (1 - t)).
    """

    def __init__(self, q0: Array, s0: Array, m0: Array, q1: Array, s1: Array, m1: Array) -> None:
        self.q0, self.q1, self.s0, self.s1 = q0, q1, s0, s1
        self.rise, self.run = q1 - q0, s1 - s0
        with np.errstate(all="ignore"):  # atoms and gaps give 0 / 0, which `fmax` drops
            self.secant = self.rise / self.run
            self.a = np.fmin(np.fmax(m0 / self.secant, 1 / _STEEPEST), _STEEPEST)
            self.b = np.fmin(np.fmax(m1 / self.secant, 1 / _STEEPEST), _STEEPEST)

    def share_of_run(self, logits: Array) -> Array:
        return linear.share(logits - self.s0, self.run)

    def solve(self, y: Array) -> Array:
        """The share of the run at which the quantile is `y`."""
        done = linear.share(y - self.q0, self.rise)
        left = 1 - done
        c = self.a * left - self.b * done
        return np.asarray(2 * done / (2 * done + c + np.sqrt(c * c + 4 * done * left)))

    def logit(self, t: Array) -> Array:
        return np.asarray(np.minimum(self.s0 + t * self.run, self.s1))

    def value(self, t: Array) -> Array:
        both = t * (1 - t)
        done = (t * t + self.a * both) / (1 + (self.a + self.b - 2) * both)
        return np.where(t >= 1, self.q1, np.minimum(self.q0 + done * self.rise, self.q1))

    def slope(self, t: Array) -> Array:
        rest = 1 - t
        both = t * rest
        top = self.b * t * t + 2 * both + self.a * rest * rest
        return np.asarray(self.secant * (top / (1 + (self.a + self.b - 2) * both) ** 2))

    def at_value(self, y: Array) -> tuple[Array, Array]:
        """The logit and the slope where the quantile is `y`."""
        t = self.solve(y)
        return self.logit(t), self.slope(t)
