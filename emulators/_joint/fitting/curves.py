"""Fit one curve in one regime: its scale, timing, mean and spread, and its runs' residuals."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy.ndimage import convolve1d, gaussian_filter1d

from emulators._core.types import Array
from emulators._joint.curve_model import CurveModel, Scale, Trend
from emulators._joint.fitting import surfaces, timing
from emulators._joint.fitting.surfaces import QUICK, Screen, regressed, surface
from emulators._joint.fitting.tables import bridged, by_point, column_means, components, decomposed
from emulators._joint.rules import Rules
from emulators._joint.steps import between, from_clock, to_clock
from emulators._joint.surface import Surface, fixed

_MEAN_MODES, _SPREAD_MODES, _FACTORS = 20, 6, 10
_FEWEST_STEPS = 12  # from which timing and roughness can be told
_FEWEST_POINTS = 10  # from which timing can be regressed
_GAIN = 0.9  # the share of the error to which a further setting must bring it down


@dataclass(frozen=True, eq=False)
class _Data:
    """Runs `y` (M, K) on one scale. `point` (M,) indexes `seen`, the points of `u` with runs."""

    u: Array
    seen: Array
    point: Array
    y: Array
    scale: Scale
    screen: Screen

    @cached_property
    def z(self) -> Array:
        return self.scale(self.y)

    @cached_property
    def counts(self) -> Array:
        return np.bincount(self.point).astype(float)

    @cached_property
    def weights(self) -> Array:
        return np.asarray(self.counts / (self.counts + np.median(self.counts)))

    @cached_property
    def means(self) -> Array:
        return self.by_point(self.z)

    @cached_property
    def within(self) -> Array:
        """Each run less its point's mean, with the variance of a run; NaN where it is alone."""
        counts = by_point(self.z, self.point, len(self.seen))[1]
        factor = np.sqrt(counts / np.where(counts > 1, counts - 1, np.nan))
        return np.asarray((self.z - self.means[self.point]) * factor[self.point])

    @cached_property
    def replicated(self) -> bool:
        return bool(np.mean(self.counts > 1) >= 0.5)

    @cached_property
    def noisy(self) -> bool:
        """Whether replicates show a spread."""
        return self.replicated and bool(np.nanmax(abs(self.within)) > 1e-9 * np.nanstd(self.z))

    def by_point(self, values: Array) -> Array:
        return by_point(values, self.point, len(self.seen))[0]


@dataclass(frozen=True, eq=False)
class _Layout:
    """The points' means on one clock: centre + scores @ modes, in multiples of `unit` (G,)."""

    data: _Data
    timing: Surface

    @cached_property
    def timings(self) -> Array:
        return self.timing.of(self.timing.scores(self.data.u[self.data.seen]))

    @cached_property
    def clock(self) -> Array:
        return timing.grid(self.timings, self.data.y.shape[1])

    def aligned(self, table: Array, *, exact: bool = False) -> Array:
        return timing.on_clock(table, self.timings, self.clock, exact=exact)

    def unaligned(self, table: Array, timings: Array) -> Array:
        clock = to_clock(timings, np.linspace(0, 1, self.data.y.shape[1]))
        return between(
            table, (clock - self.clock[0]) / (np.ptp(self.clock) or 1) * (len(self.clock) - 1)
        )

    @cached_property
    def _means(self) -> Array:
        return self.aligned(self.data.means, exact=True)

    @cached_property
    def unit(self) -> Array:
        """The typical deviation of a run at each place, against which errors are measured."""
        data = self.data
        if data.noisy:
            squares = self.aligned(data.by_point(data.within**2))
        else:
            squares = (self._means - column_means(self._means, data.weights)) ** 2
        unit = column_means(np.sqrt(squares), data.weights)
        return np.asarray(np.maximum(unit, 0.05 * unit.mean() or 1.0))

    @cached_property
    def parts(self) -> tuple[Array, Array, Array]:
        return decomposed(self._means / self.unit, self.data.weights, _MEAN_MODES)

    @cached_property
    def error(self) -> float:
        """The screen's leave-one-out error of the mean, in the output's own scale."""
        data, (centre, scores, modes) = self.data, self.parts
        rows = data.screen.rows
        held_out = (centre + (scores[rows] - data.screen.residuals(scores)) @ modes) * self.unit
        timings = self.timing.of(self.timing.held_out[data.seen[rows]])
        gaps = abs(
            data.scale.inverse(self.unaligned(held_out, timings))
            - data.scale.inverse(data.means[rows])
        )
        if data.noisy:
            raw = replace(data, scale=Scale(0.0, 1.0))
            spread = np.sqrt(raw.by_point(raw.within**2))
            typical = column_means(spread, data.weights)
            spread = np.fmax(spread, 0.2 * typical)[rows]
        else:
            means = data.by_point(data.y)
            typical = spread = column_means(
                abs(means - column_means(means, data.weights)), data.weights
            )
        gaps /= np.maximum(spread, 0.01 * typical.mean() or 1.0)
        return float(column_means(gaps, data.weights[rows]).mean())


def fit_curve(u: Array, point: Array, y: Array, rules: Rules) -> tuple[CurveModel, Array]:
    """The model of runs `y` (M, K), and each run's scores (M, F) on its factors."""
    seen, place = np.unique(point, return_inverse=True)
    counts = np.bincount(place)
    screen = Screen(u[seen], counts / (counts + np.median(counts)))
    scales = _scales(y, rules)
    plain = [
        _Layout(_Data(u, seen, place, y, scale, screen), fixed(np.zeros(2), len(u)))
        for scale in scales
    ]
    timings = [plain[0].timing, *_timings(plain[0].data)]
    layout = _best([_Layout(plain[0].data, t) for t in timings])
    others = [layout, *(_Layout(p.data, layout.timing) for p in plain[1:])]
    layout = (
        max(others, key=lambda o: _normality(o.data) + 0.005 * (o is layout))
        if layout.data.noisy
        else _best(others)
    )
    mean, residuals = _fit_mean(layout)
    scale = layout.data.scale
    rough = _rough_part(layout.data, y - scale.inverse(layout.data.z - residuals))
    whole_residuals, residuals = residuals, residuals + scale(y - rough) - layout.data.z
    log_spread, log_roughness = _fit_spread(layout, residuals, 5), _fit_spread(layout, rough, 2)
    span = float(layout.clock[0]), float(layout.clock[-1])
    trend = Trend(
        y.shape[1], layout.data.scale, span, layout.timing, mean, log_spread, log_roughness
    )
    frame = trend.frame([s.scores(u[seen]) for s in trend.surfaces])
    smooth = bridged(residuals / np.maximum(frame.spread, 1e-100)[place])
    rough = np.nan_to_num(rough / np.maximum(frame.roughness, 1e-100)[place])
    marks = rules.marks(bridged(y))
    factors, loadings, explained = _factors(layout, smooth)
    log_noise = _fit_spread(layout, whole_residuals - frame.spread[place] * explained, 2)
    model = CurveModel(
        trend,
        frame.timing[place],
        smooth.astype(np.float32),
        rough[: len(y) * rough.any()].astype(np.float32),
        marks[: len(y) * marks.any()],
        factors,
        log_noise,
    )
    return model, loadings


def _factors(layout: _Layout, smooth: Array) -> tuple[Array, Array, Array]:
    """The leading modes (F, G) of residuals (M, K), their unit scores, and what these explain."""
    data, size = layout.data, len(layout.clock)
    coarse = np.linspace(0, size - 1, min(size, 100))
    place = from_clock(layout.timings, np.interp(coarse, np.arange(size), layout.clock))
    aligned = between(smooth, place[data.point] * (smooth.shape[1] - 1))
    most = min(_FACTORS, (smooth.shape[1] + 1) // 2, len(smooth) // 10)
    _, scores, modes = components(aligned, np.ones(len(smooth)), most)
    sizes = scores.std(axis=0)
    kept = sizes > 0.02 * sizes.max(initial=0)
    scores, modes = scores[:, kept] / sizes[kept], modes[kept] * sizes[kept, None]
    factors = between(modes, np.linspace(0, len(coarse) - 1, size)[None])
    return factors, scores, layout.unaligned(scores @ factors, layout.timings[data.point])


def _normality(data: _Data) -> float:
    if not data.noisy:
        return 0
    v = data.by_point(data.within**2)
    sl = data.scale.slope(data.y)
    v = v + data.by_point(sl**2) * (np.nanstd(data.y) * 1e-3) ** 2
    return float(np.nanmean(np.log(sl)) - 0.5 * np.nanmean(np.log(v[data.point])))


def _best(layouts: list[_Layout]) -> _Layout:
    """The first, unless a later one is clearly better."""
    return min(
        layouts, key=lambda layout: layout.error * (1 if layout is layouts[0] else 1 / _GAIN)
    )


def _scales(y: Array, rules: Rules) -> list[Scale]:
    """A straight scale, and log-like ones from the bottom of the values, mild and strong."""
    low, high = float(np.nanmin(y)), float(np.nanmax(y))
    width = float(np.nanmean(y)) - low
    found = [Scale(low + width, width or 1.0)]
    for centre in rules.low.min(), np.nanmean(y[:, 0]):
        width = np.nanmean(abs(y - centre))
        for share in (0.3, 0.03):
            scale = Scale(float(centre), max(share * width, float(rules.whole)), True)
            if width and np.isfinite(centre):
                found.append(
                    replace(
                        scale,
                        reach=(
                            float(scale(np.array(low))) - 0.5,
                            float(scale(np.array(high))) + 0.5,
                        ),
                    )
                )
    return found


def _timings(data: _Data) -> list[Surface]:
    """Regressed timings with a free speed, a free delay, and both."""
    if data.y.shape[1] < _FEWEST_STEPS or len(data.seen) < _FEWEST_POINTS:
        return []
    found, rows = [], data.screen.rows
    for free in (False, True), (True, False), (True, True):
        timings = timing.register(bridged(data.means[rows]), data.weights[rows], free)
        fits = [
            regressed(data.u, data.seen[rows], column, 1 / data.weights[rows], QUICK, known=False)
            for column in timings.T[list(free)]
        ]
        found.append(surface(np.zeros(2), np.eye(2)[list(free)], fits, len(data.u)))
    return found


def _fit_mean(layout: _Layout) -> tuple[Surface, Array]:
    """The mean, and each run's residual (M, K)."""
    data, (centre, scores, modes) = layout.data, layout.parts
    noise = np.repeat(1 / data.counts[:, None], len(modes), axis=1)
    if data.noisy:
        scores, modes, of_runs = _by_signal_to_noise(layout)
        noise = noise[:, : len(modes)] * _score_variances(data, of_runs)
    forms = surfaces.efforts(data.screen, scores, 3, 12)
    fits = [
        regressed(data.u, data.seen, *problem, known=data.noisy)
        for problem in zip(scores.T, noise.T, forms, strict=True)
    ]
    mean = surface(centre * layout.unit, modes * layout.unit, fits, len(data.u))
    if data.replicated and not data.noisy:
        return mean, 0 * data.z
    # A run with no replicate is measured from the regression, whose fit has used up a part of it.
    smoothed, leverage = (
        np.reshape([getattr(fit, name)[data.seen] for fit in fits], scores.shape[::-1]).T
        for name in ("smoothed", "leverage")
    )
    left = (scores - smoothed) / np.sqrt(np.maximum(1 - leverage, 1e-3))
    alone = data.z - layout.unaligned(mean.of(scores - left), layout.timings)[data.point]
    return mean, np.where(
        (data.counts < 4)[data.point, None] | np.isnan(data.within), alone, data.within
    )


def _by_signal_to_noise(layout: _Layout) -> tuple[Array, Array, Array]:
    """Scores (N, C) and modes turned so that their noises are independent; and the runs' scores.

    This is the maximum noise fraction transform. What the runs pin down precisely, such as the
    area under an oscillation, gets a regression of its own, which noisier features cannot spoil.
    """
    data, (_, scores, modes) = layout.data, layout.parts
    runs = np.flatnonzero(data.counts[data.point] > 1)
    place = from_clock(layout.timings, layout.clock) * (data.y.shape[1] - 1)
    core = ~np.isnan(layout._means).any(axis=0)
    probes = np.linalg.pinv(modes * core, 1e-6)
    within = between(bridged(data.within), place[data.point]) / layout.unit
    of_runs = within @ probes
    outer = np.linalg.norm(modes * core, axis=1) < 1e-6
    of_runs[:, outer] = ((within - of_runs @ modes) * ~np.isnan(layout._means)[data.point]) @ modes[
        outer
    ].T
    inner = ~outer
    variances, vectors = np.linalg.eigh(of_runs[:, inner].T @ of_runs[:, inner] / len(runs))
    sizes = np.sqrt(variances + 0.003 * variances.mean())
    _, turned, turn = components(scores[:, inner] @ vectors / sizes, data.weights, len(sizes))
    return (
        np.c_[turned, scores[:, outer]],
        np.vstack([turn @ (vectors * sizes).T @ modes[inner], modes[outer]]),
        np.c_[of_runs[:, inner] @ vectors / sizes @ turn.T, of_runs[:, outer]],
    )


def _score_variances(data: _Data, scores: Array) -> Array:
    """The variance (N, C) that one run gives to each score, shrunk towards that of all points."""
    own, freedom = data.by_point(scores**2), data.counts[:, None] - 1
    pooled = (freedom * own).sum(axis=0) / freedom.sum() + 1e-300
    size = (freedom * (own / pooled).mean(axis=1, keepdims=True) + 1) / (freedom + 1)
    return np.asarray((freedom * own + 10 * size * pooled) / (freedom + 10))


def _rough_part(data: _Data, residuals: Array) -> Array:
    """What changes from step to step, as a sensor's noise does; 0 if the runs are smooth."""
    if residuals.shape[1] < _FEWEST_STEPS:
        return np.zeros(residuals.shape)
    filled = bridged(residuals)
    # A smooth curve's differences shrink with their order; those of noise grow.
    if np.mean(abs(np.diff(filled, 4))) <= np.mean(abs(np.diff(filled, 2))):
        return np.zeros(residuals.shape)
    rough = filled - convolve1d(filled, [0.25, 0.5, 0.25], mode="nearest")
    # A kink or a jump is no noise, and stays with the smooth part.
    typical = np.sqrt(gaussian_filter1d(data.by_point(rough**2), 2))
    limit = 3 * np.minimum(typical, np.median(typical, axis=1, keepdims=True))[data.point]
    return np.asarray(rough.clip(-limit, limit) + 0 * residuals)


def _fit_spread(layout: _Layout, residuals: Array, most: int) -> Surface:
    """The log deviation of residuals (M, K)."""
    data = layout.data
    squares = layout.aligned(data.by_point(residuals**2))
    typical = column_means(squares, data.counts)
    if not typical.any():
        return fixed(np.full(len(typical), -300.0), len(data.u))
    typical = np.maximum(typical, 1e-12 * typical.mean())
    # Few runs tell little at each step, so neighbouring steps are pooled.
    ratios, present = np.nan_to_num(squares / typical), ~np.isnan(squares) * 1.0
    width = len(typical) * 0.06 / np.sqrt(np.median(data.counts))
    pooled = gaussian_filter1d(ratios, width) / np.maximum(gaussian_filter1d(present, width), 1e-9)
    logs = np.where(present, 0.5 * np.log(pooled + 0.01), np.nan)
    logs += (0.4 / data.counts)[:, None]  # the log of a variance from few runs is too low
    centre, scores, modes = decomposed(logs, data.weights, _SPREAD_MODES)
    forms = surfaces.efforts(data.screen, scores, 0, most)
    kept = [i for i, own in enumerate(forms) if own or not i]
    fits = [
        regressed(data.u, data.seen, scores[:, i], 1 / data.counts, forms[i], known=False)
        for i in kept
    ]
    return surface(centre + 0.5 * np.log(typical), modes[kept], fits, len(data.u))
