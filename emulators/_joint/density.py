"""The density of a run, for P pairs of a point and an observation at once.

The numbers keep their own laws, joined by the copula of a normal mixture. Given them, a curve
follows Student's law about its trend, with a covariance of a few factors and a diagonal.
"""

import math
from dataclasses import dataclass

import numpy as np

from emulators._core.types import Array
from emulators._joint import normal
from emulators._joint.curve_model import CurveModel, Frame, Trend
from emulators._joint.mixture import log_sum_exp
from emulators._joint.model import Regime, View
from emulators._joint.observations import SeenCurve, SeenNumber
from emulators._joint.rules import Rules
from emulators._joint.steps import to_clock

_GRID = 500  # scores at which the mixture's margins are inverted
_CELLS = 400_000  # in the arrays of one pass
_UNRESOLVED = 0.05  # the share of the trend's error that is taken to differ from step to step
_log_gamma = np.vectorize(math.lgamma, otypes=[float])


def log_density(
    view: View,
    points: Array,
    numbers: dict[str, SeenNumber],
    curves: dict[str, SeenCurve],
    overlap: float = 0.0,
) -> Array:
    """(P,). Pair p is the point `points[p]` of `view`, with row p of all that was seen.

    With an `overlap`, the density of n steps of curves has the power 1 / (1 + overlap (n - 1)).
    """
    regimes = view.model.regimes
    weights = [view.shares[:, [i]] * r.mixture.weights(view.u) for i, r in enumerate(regimes)]
    size = max(r.mixture.covariances.size for r in regimes)
    size = max(size, _GRID, *(30 * len(curve.steps) for curve in curves.values()))
    found = np.empty(len(points))
    for start in range(0, len(points), step := max(_CELLS // size, 1)):
        rows = slice(start, start + step)
        own = [w[points[rows]] for w in weights]
        scored = [
            _scored(view, np.hstack(own), name, seen.take(rows)) for name, seen in numbers.items()
        ]
        scored.sort(key=lambda number: bool((number.high > number.low).any()))
        seen = {name: curve.take(rows) for name, curve in curves.items()}
        steps = np.sum([curve.count for curve in seen.values()], axis=0)
        power = np.reshape(1 / (1 + overlap * np.maximum(steps - 1, 0)), (-1, 1))
        logs = [
            np.log(np.maximum(w, 1e-300))
            + _in_regime(view, regime, points[rows], scored, seen, power)
            for w, regime in zip(own, regimes, strict=True)
        ]
        found[rows] = log_sum_exp(np.hstack(logs)) + sum(number.offset for number in scored)
    return found


@dataclass(frozen=True, eq=False)
class _Scored:
    """A number as a range of its score: a single value, unless the number has a mass of its own.

    `offset` turns the mixture's density of the score into the number's own.
    """

    index: int
    low: Array
    high: Array
    offset: Array
    seen: SeenNumber


def _scored(view: View, weights: Array, name: str, seen: SeenNumber) -> _Scored:
    j, mixtures = view.model.numbers.index(name), [r.mixture for r in view.model.regimes]
    means = np.concatenate([m.means[:, j] for m in mixtures])
    sizes = np.sqrt(np.concatenate([m.covariances[:, j, j] for m in mixtures]))
    grid = np.linspace((means - 7 * sizes).min(), (means + 7 * sizes).max(), _GRID)
    z = (grid - means[:, None]) / sizes[:, None]
    below, above = (weights @ np.exp(normal.log_cdf(side)) + 1e-300 for side in (z, -z))
    logits, rows = np.log(below / above), np.arange(len(weights))

    def inverse(level: Array) -> Array:
        level = level.clip(1e-10, 1 - 1e-10)
        target = np.log(level / (1 - level))
        end = (logits < target[:, None]).sum(axis=1).clip(1, _GRID - 1)
        first, last = logits[rows, end - 1], logits[rows, end]
        share = ((target - first) / np.maximum(last - first, 1e-12)).clip(0, 1)
        return np.asarray(grid[end - 1] + share * (grid[1] - grid[0]))

    low, high = inverse(seen.below), inverse(seen.up_to)
    margin = _log_mass((low[:, None] - means) / sizes, (high[:, None] - means) / sizes, sizes)
    margin = log_sum_exp(np.log(np.maximum(weights, 1e-300)) + margin)
    return _Scored(j, low, high, np.where(seen.present, seen.log_density - margin, 0), seen)


def _log_mass(low: Array, high: Array, size: Array) -> Array:
    """Of a standardised range, or the log density where that is a single value."""
    density = normal.log_pdf(low) - np.log(size)
    return (
        np.where(high > low, normal.log_between(low, high), density)
        if (high > low).any()
        else density
    )


def _in_regime(
    view: View,
    regime: Regime,
    points: Array,
    numbers: list[_Scored],
    curves: dict[str, SeenCurve],
    power: Array,
) -> Array:
    """The log density (P, C) under each component of the regime's mixture."""
    starts = np.cumsum([len(view.model.numbers), *(len(c.factors) for c in regime.curves.values())])
    used = [number.index for number in numbers]
    for name, start, end in zip(regime.curves, starts, starts[1:], strict=False):
        used += range(start, end) if name in curves else []
    mean = regime.mixture.means[None][..., used]
    covariance = regime.mixture.covariances[None][..., used, :][..., used]
    total = np.zeros((len(points), mean.shape[1]))
    for number in numbers:
        log_mass, mean, covariance = _conditioned(mean, covariance, number)
        total += log_mass
    if curves:
        parts = [
            _Evidence.of(view, curve, view.model.rules[name], points, curves[name])
            for name, curve in regime.curves.items()
            if name in curves
        ]
        total += power * _student(parts, mean, covariance, view.model.freedom)
    return total


def _conditioned(mean: Array, covariance: Array, number: _Scored) -> tuple[Array, Array, Array]:
    """The log mass of the first score, and the moments of the rest given it.

    Given a range they are not quite normal, and are taken to be (Mendell and Elston, 1974).
    """
    size = np.sqrt(np.maximum(covariance[..., 0, 0], 1e-12))
    low, high = ((end[:, None] - mean[..., 0]) / size for end in (number.low, number.high))
    log_mass = _log_mass(low, high, size)
    shift, learned = low, np.ones((1, 1))
    if (wide := high - low > 1e-2).any():
        left, right = (
            np.exp((normal.log_pdf(end) - log_mass).clip(-700, 50)) for end in (low, high)
        )
        shift = np.where(wide, (left - right).clip(low, high), low)
        learned = np.where(wide, (shift**2 - low * left + high * right).clip(0, 1), 1)
    pull = covariance[..., 0, 1:] / size[..., None]
    if ((kept := number.seen.clarity * number.seen.present) < 1).any():
        pull = pull * kept[:, None, None]
    return (
        log_mass * number.seen.present[:, None],
        mean[..., 1:] + pull * shift[..., None],
        covariance[..., 1:, 1:] - learned[..., None, None] * pull[..., None] * pull[..., None, :],
    )


@dataclass(frozen=True, eq=False)
class _Evidence:
    """With a curve's residual e, its factors A, and V the covariance of all else in it:

    gram is AᵀV⁻¹A, pull is AᵀV⁻¹e, square is eᵀV⁻¹e, and log_scale is ½ log |V| in its own units.
    """

    gram: Array
    pull: Array
    square: Array
    log_scale: Array
    count: Array

    @classmethod
    def of(
        cls, view: View, curve: CurveModel, rules: Rules, points: Array, seen: SeenCurve
    ) -> "_Evidence":
        trend, scale = curve.trend, curve.trend.scale
        frame = trend.frame([view.scores(s)[points] for s in trend.surfaces], seen.steps)
        factors = trend.modes_on_clock(curve.factors, frame.clock) * frame.spread[:, None]
        errors = np.empty((len(points), 0, len(seen.steps)))
        if view.widen:
            errors = _trend_errors(view, trend, points, frame, seen.steps)
        log_noise = curve.log_noise.of(view.scores(curve.log_noise)[points])
        log_noise = trend.on_clock(log_noise, frame.clock) + np.log(frame.gain)
        y = np.nan_to_num(seen.values, nan=scale.centre)
        residual, slope = scale(y) - frame.mean, scale.slope(y)
        own = np.exp(2 * log_noise) + _UNRESOLVED * (errors**2).sum(axis=1) + 1e-18
        own = np.maximum(own, rules.whole * slope**2 / 12)
        if seen.noise.any():
            # The measurement's error is normal on the curve's own scale, so it takes the secant.
            gap = y - scale.inverse(frame.mean)
            secant = np.where(abs(residual) > 1e-9, residual / np.where(gap, gap, 1), slope)
            measured = (seen.noise * secant) ** 2
            share = measured / (measured + own + (factors**2).sum(axis=1))
            own, slope = own + measured, slope ** (1 - share) * abs(secant) ** share
        used = ~np.isnan(seen.values)
        columns = np.hstack([errors, factors, residual[:, None]])
        gram = (columns * (used / own)[:, None]) @ columns.mT
        log_scale = (used * (0.5 * np.log(own) - np.log(slope))).sum(axis=1)
        if count := errors.shape[1]:
            inner, cross = gram[:, :count, :count] + np.eye(count), gram[:, :count, count:]
            gram = gram[:, count:, count:] - cross.mT @ np.linalg.solve(inner, cross)
            log_scale += 0.5 * np.linalg.slogdet(inner)[1]
        return cls(
            gram[:, :-1, :-1], gram[:, :-1, -1], gram[:, -1, -1], log_scale, used.sum(axis=1)
        )


def _trend_errors(view: View, trend: Trend, points: Array, frame: Frame, steps: Array) -> Array:
    """How the mean (P, E, L) changes with each of the E scores that it has, by one deviation."""
    sizes = frame.gain * view.errors(trend.mean)[points]
    found = [trend.modes_on_clock(trend.mean.modes, frame.clock) * sizes[..., None]]
    found.append(view.errors(trend.log_gain)[points][..., None] * frame.mean[:, None])
    table = frame.gain * trend.mean.of(view.scores(trend.mean)[points])
    for mode, error in zip(trend.timing.modes, view.errors(trend.timing)[points].T, strict=True):
        clock = to_clock(frame.timing + error[:, None] * mode, steps)
        found.append((trend.on_clock(table, clock) - frame.mean)[:, None])
    return np.hstack(found)


def _student(parts: list[_Evidence], mean: Array, covariance: Array, freedom: float) -> Array:
    """The curves' log density (P, C), given their factors' moments; by Woodbury's identity."""
    pull = np.hstack([part.pull for part in parts])[:, None, :, None]
    gram, start = np.zeros((len(pull), 1, mean.shape[-1], mean.shape[-1])), 0
    for part in parts:
        end = start + part.pull.shape[1]
        gram[:, 0, start:end, start:end], start = part.gram, end
    centre = mean[..., None]
    left = pull - gram @ centre
    inner = np.eye(start) + covariance @ gram
    explained = centre * (pull + left) + left * np.linalg.solve(inner, covariance @ left)
    square, log_scale, count = (
        np.sum([getattr(part, name) for part in parts], axis=0)[:, None]
        for name in ("square", "log_scale", "count")
    )
    square = np.maximum(square - explained.sum(axis=(2, 3)), 0)
    # Dividing by freedom - 2 gives the law the covariance itself.
    constant = _log_gamma((freedom + count) / 2) - math.lgamma(freedom / 2)
    constant -= count / 2 * math.log((freedom - 2) * math.pi) + log_scale
    tail = (freedom + count) / 2 * np.log1p(square / (freedom - 2))
    return np.asarray(constant - 0.5 * np.linalg.slogdet(inner)[1] - tail)
