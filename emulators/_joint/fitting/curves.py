"""Fit one curve in one regime: its trend, its runs' residuals, and its top and bottom."""

from dataclasses import replace

import numpy as np

from emulators._core.types import UNBOUNDED, Array
from emulators._joint.curve_model import CurveModel, Scale, Trend
from emulators._joint.fitting.choice import FEWEST_STEPS, chosen_layout
from emulators._joint.fitting.layout import Layout
from emulators._joint.fitting.mean import fit_mean
from emulators._joint.fitting.spread import fit_spread, rough_part
from emulators._joint.fitting.tables import bridged, components
from emulators._joint.rules import Rules, observed
from emulators._joint.steps import between, from_clock
from emulators._joint.surface import fixed

_FACTORS = 10
_FACTOR_PLACES = 100


def fit_curve(u: Array, point: Array, y: Array, rules: Rules) -> tuple[CurveModel, Array]:
    """The model of runs `y` (M, K), and each run's scores (M, F) on its factors."""
    layout = chosen_layout(u, point, y, rules)
    runs = layout.runs
    mean, residuals = fit_mean(layout)
    gains = runs.gains[runs.point]
    rough = rough_part(runs, y - runs.scale.inverse((runs.z - residuals) * gains))
    smooth = residuals + runs.scaled(y - rough) - runs.z
    trend = Trend(
        steps=y.shape[1],
        scale=runs.scale,
        span=(float(layout.clock[0]), float(layout.clock[-1])),
        timing=layout.timing,
        log_gain=runs.log_gain,
        mean=mean,
        log_spread=fit_spread(layout, smooth, 5),
        log_roughness=fit_spread(layout, rough, 2),
    )
    frame = trend.frame([s.scores(u[runs.seen]) for s in trend.surfaces])
    spread = np.maximum(frame.spread / frame.gain, 1e-100)[runs.point]
    smooth = bridged(smooth / spread)
    rough = np.nan_to_num(rough / np.maximum(frame.roughness, 1e-100)[runs.point])
    marks = rules.marks(bridged(y))
    factors, loadings, explained = _factors(layout, smooth)
    # The factors have taken up their share of the noise, which the density counts by itself.
    left = (residuals - spread * explained) / np.sqrt(max(1 - len(factors) / y.shape[1], 0.5))
    noise = np.median(np.nan_to_num(left / spread).clip(-5, 5).var(axis=0)) / y.shape[1]
    factors *= np.sqrt(np.maximum(1 - noise / np.mean(factors**2, axis=1, keepdims=True), 0.1))
    model = CurveModel(
        trend=trend,
        timings=frame.timing[runs.point],
        smooth=smooth.astype(np.float32),
        rough=rough[: len(y) * rough.any()].astype(np.float32),
        atoms=marks[: len(y) * marks.any()],
        factors=factors,
        log_noise=fit_spread(layout, left, 2),
    )
    if runs.noisy and not rules.direction and y.shape[1] >= FEWEST_STEPS:
        model = replace(model, top=_extreme(u, point, y, 1), bottom=_extreme(u, point, y, -1))
    return model, loadings


def _extreme(u: Array, point: Array, y: Array, sign: int) -> CurveModel | None:
    """The runs' highest or lowest value, as a curve of one step.

    One that is nearly always the same value stays so. None if it is only often the same, if gaps
    hide it, or if it mostly lies at an end, where the trend has it already.
    """
    filled = bridged(y)
    place = (sign * filled).argmax(axis=1)
    values = filled[np.arange(len(y)), place, None]
    at_end = np.mean((place == 0) | (place == y.shape[1] - 1))
    distinct, counts = np.unique(values, return_counts=True)
    if counts.max() > 0.9 * len(y):
        return _unmoved(values, Scale(float(distinct[counts.argmax()]), filled.std() / 10), len(u))
    if at_end > 0.5 or counts.max() > 0.2 * len(y) or np.isnan(y).mean() > 0.05:
        return None
    return fit_curve(u, point, values, observed(values, point, UNBOUNDED))[0]


def _unmoved(values: Array, scale: Scale, points: int) -> CurveModel:
    """The model that leaves values (M, 1) as they are."""
    zero, none = fixed(np.zeros(1), points), np.empty((0, 1))
    trend = Trend(1, scale, (0.0, 1.0), fixed(np.zeros(2), points), *[zero] * 4)
    return CurveModel(trend, np.zeros((len(values), 2)), scale(values), none, none, none, zero)


def _factors(layout: Layout, smooth: Array) -> tuple[Array, Array, Array]:
    """The leading modes (F, G) of residuals (M, K), their unit scores, and what these explain."""
    point, size = layout.runs.point, len(layout.clock)
    coarse = np.linspace(0, size - 1, min(size, _FACTOR_PLACES))
    place = from_clock(layout.timings, np.interp(coarse, np.arange(size), layout.clock))
    aligned = between(smooth, place[point] * (smooth.shape[1] - 1))
    most = min(_FACTORS, (smooth.shape[1] + 1) // 2, len(smooth) // 10)
    _, scores, modes = components(aligned, np.ones(len(smooth)), most)
    sizes = scores.std(axis=0)
    kept = sizes > 0.02 * sizes.max(initial=0)
    scores, modes = scores[:, kept] / sizes[kept], modes[kept] * sizes[kept, None]
    factors = between(modes, np.linspace(0, len(coarse) - 1, size)[None])
    return factors, scores, layout.unaligned(scores @ factors, layout.timings[point])
