"""Choose the clock, the scale and the gain on which a curve's runs are most alike."""

from dataclasses import replace
from functools import partial

import numpy as np

from emulators._core.types import Array
from emulators._joint.curve_model import Scale
from emulators._joint.fitting import timing
from emulators._joint.fitting.layout import CurveRuns, Layout, point_weights
from emulators._joint.fitting.surfaces import QUICK, Screen, regressed, surface
from emulators._joint.fitting.tables import bridged, by_point, column_means
from emulators._joint.rules import Rules
from emulators._joint.surface import Surface, fixed

FEWEST_STEPS = 12  # from which timing and roughness can be told
_FEWEST_POINTS = 10  # from which a timing or a gain can be regressed
_COMPARED_STEPS = 160  # at most
_CLEARLY = 0.9  # the share of the error to which a further setting must bring it down
_AS_NORMAL = 0.01  # in log likelihood per value


def chosen_layout(u: Array, point: Array, y: Array, rules: Rules) -> Layout:
    """For runs `y` (M, K) at the points `point` of `u`."""
    seen, place, counts = np.unique(point, return_inverse=True, return_counts=True)
    straight, *curved = _scales(y, rules)
    steps = np.unique(np.linspace(0, y.shape[1] - 1, _COMPARED_STEPS).round().astype(int))
    means = bridged(by_point(straight(y[:, steps]), place, len(seen))[0])
    screen = Screen(u[seen], point_weights(counts), means)
    plain = CurveRuns(u, seen, place, y[:, steps], screen, straight, fixed(np.zeros(1), len(u)))
    error = partial(_error, _typical_deviations(plain))

    def best(layouts: list[Layout]) -> Layout:
        """The first, unless a later one is clearly better."""
        return min(layouts, key=lambda one: error(one) / (1 if one is layouts[0] else _CLEARLY))

    timed = best([Layout(plain, own) for own in (fixed(np.zeros(2), len(u)), *_timings(plain))])
    layouts = [timed, *_with_gain(timed)]
    layouts += [replace(timed, runs=replace(plain, scale=scale)) for scale in curved]
    if plain.noisy:
        fits = [_normality(layout.runs) for layout in layouts]
        layouts = [
            one for one, fit in zip(layouts, fits, strict=True) if fit >= max(fits) - _AS_NORMAL
        ]
    found = best(layouts) if plain.noisy else min(layouts, key=error)
    return replace(found, runs=replace(found.runs, y=y))


def _typical_deviations(runs: CurveRuns) -> Array:
    """In the output's units: of the runs at each point, or else of the curves over the design."""
    spread = np.sqrt(runs.variances)
    if not runs.noisy:
        spread = abs(runs.means - column_means(runs.means, runs.weights))
    typical = column_means(spread, runs.weights)
    spread = np.fmax(spread, 0.2 * typical) if runs.noisy else np.tile(typical, (len(spread), 1))
    return np.asarray(runs.scale.width * np.maximum(spread, 0.01 * typical.mean() or 1.0))


def _error(deviations: Array, layout: Layout) -> float:
    """The screen's leave-one-out error of the mean, in multiples of `deviations` (N, K)."""
    runs, rows = layout.runs, layout.runs.screen.rows
    gaps = runs.scale.inverse(layout.held_out) - runs.scale.inverse((runs.means * runs.gains)[rows])
    return float(column_means(abs(gaps) / deviations[rows], runs.weights[rows]).mean())


def _normality(runs: CurveRuns) -> float:
    """The log likelihood per value, if each step is normal on this scale at each point."""
    slopes = runs.scale.slope(runs.y) / runs.gains[runs.point]
    variances = runs.variances + runs.by_point(slopes**2) * (1e-3 * np.nanstd(runs.y)) ** 2
    return float(np.nanmean(np.log(slopes) - 0.5 * np.log(variances)[runs.point]))


def _scales(y: Array, rules: Rules) -> list[Scale]:
    """A straight scale; then log-like ones, mild and strong, from the floor and from the start."""
    low, high, middle = float(np.nanmin(y)), float(np.nanmax(y)), float(np.nanmean(y))
    found = [Scale(middle, (high - low) or 1.0)]
    start = column_means(y, np.ones(len(y)))[0]
    for centre in dict.fromkeys([float(rules.low.min()), float(start)]):
        if np.isfinite(centre) and (width := float(np.nanmean(abs(y - centre)))) and high > low:
            for share in 0.3, 0.03:
                scale = Scale(centre, max(share * width, float(rules.whole)), curved=True)
                bottom, top = scale(np.array([low, high])).tolist()
                found.append(replace(scale, reach=(bottom - 0.5, top + 0.5)))
    return list(dict.fromkeys(found))


def _timings(runs: CurveRuns) -> list[Surface]:
    """Regressed timings with a free speed, a free delay, and both."""
    if runs.y.shape[1] < FEWEST_STEPS or len(runs.seen) < _FEWEST_POINTS:
        return []
    found, rows = [], runs.screen.rows
    for free in (False, True), (True, False), (True, True):
        timings = timing.register(bridged(runs.means[rows]), runs.weights[rows], free)
        fits = [
            regressed(runs.u, runs.seen[rows], column, 1 / runs.weights[rows], QUICK, known=False)
            for column in timings.T[list(free)]
        ]
        found.append(surface(np.zeros(2), np.eye(2)[list(free)], fits, len(runs.u)))
    return found


def _with_gain(layout: Layout) -> list[Layout]:
    """The curves as multiples of a shape, measured from the value at which they agree most."""
    runs, rows = layout.runs, layout.runs.screen.rows
    if runs.y.shape[1] < 3 or len(runs.seen) < _FEWEST_POINTS:
        return []
    means = bridged(runs.means)
    origin = means[:, means.std(axis=0).argmin()].mean()
    squares = (layout.means - origin) ** 2
    usual = ~np.isnan(squares) @ column_means(squares, runs.weights)
    sizes = np.sqrt(np.nansum(squares, axis=1) / (usual + 1e-300))
    if not sizes.min() > 1e-6:
        return []
    logs, noise = np.log(sizes[rows]), 1 / runs.weights[rows]
    fit = regressed(runs.u, runs.seen[rows], logs, noise, QUICK, known=False)
    log_gain = surface(np.zeros(1), np.eye(1), [fit], len(runs.u))
    scale = replace(runs.scale, centre=float(runs.scale.inverse(origin)))
    return [replace(layout, runs=replace(runs, scale=scale, log_gain=log_gain))]
