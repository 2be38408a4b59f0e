"""Find the delay and the speed that bring each point's mean curve in line with the others."""

from itertools import product

import numpy as np
from scipy.interpolate import Akima1DInterpolator

from emulators._core.types import Array, Bounds
from emulators._joint.fitting.tables import bridged, column_means
from emulators._joint.steps import between, from_clock, to_clock

_COARSE_STEPS = 100  # that the search looks at
_MOST_DELAY, _MOST_SPEED = 0.35, 1.2  # as a share of all steps; as a logarithm
_PULL = 2e-3  # towards no change, where the curves cannot tell
_FINER = 3  # the clock's grid, beside the steps


def register(means: Array, weights: Array, free: tuple[bool, bool]) -> Array:
    """Timings (N, 2) that match curves (N, K) to their average, whatever their sizes and levels.

    `free` says whether the delay, and whether the speed, may differ from 0.
    """
    steps = np.linspace(0, 1, min(means.shape[1], _COARSE_STEPS))
    curves = _standard(between(means, steps[None] * (means.shape[1] - 1)))
    reach = np.array([_MOST_DELAY, _MOST_SPEED]) * free
    coarse = np.unique(
        list(product(np.linspace(-1, 1, 21), np.linspace(-1, 1, 49))) * reach, axis=0
    )
    around = np.unique(list(product((-1, 0, 1), repeat=2)) * reach / (10, 24), axis=0)
    clock = np.linspace(-1, 3, 8 * len(steps) + 1)
    typical = np.argmax((curves @ (weights @ curves)) * (weights >= np.median(weights)))
    template = np.interp(clock, steps, curves[typical], left=np.nan, right=np.nan)

    def misfit(timings: Array, rows: Array) -> Array:
        """Of timings (N or 1, P, 2): the share of the variance that the template leaves."""
        flat = timings.reshape(-1, 2)
        shapes = np.interp(to_clock(flat, steps), clock, template).reshape(*timings.shape[:2], -1)
        covered = np.mean(~np.isnan(shapes), axis=2)
        fit = _correlation(shapes, rows).clip(0, 1)
        pull = _PULL * ((timings / (_MOST_DELAY, _MOST_SPEED)) ** 2).sum(axis=2)
        return np.asarray(
            (1 - fit**2 + 0.01) * (1 + 0.5 * (1 - covered) + 10 * pull) + (covered < 0.4)
        )

    for _ in range(3):
        timings = coarse[misfit(coarse[None], curves).argmin(axis=1)]
        for size in 0.75 ** np.arange(14):
            trials = timings[:, None] + size * around
            timings = trials[np.arange(len(trials)), misfit(trials, curves).argmin(axis=1)]
        shapes = bridged(np.interp(to_clock(timings, steps), clock, template))
        gain = np.maximum(np.mean(_standard(shapes) * curves, axis=1), 0.3) / (
            shapes.std(axis=1) + 1e-9
        )
        scaled = curves / gain[:, None] + shapes.mean(axis=1, keepdims=True)
        timings = _centred(timings, weights)
        aligned = on_clock(scaled, timings, clock)
        template = np.where(np.isnan(aligned).all(axis=0), np.nan, column_means(aligned, weights))
    return np.asarray(timings)


def _centred(timings: Array, weights: Array) -> Array:
    """The same alignment, on the clock of the average point."""
    delay, speed = weights @ timings / weights.sum()
    return np.column_stack(
        [timings[:, 0] - delay * np.exp(speed - timings[:, 1]), timings[:, 1] - speed]
    )


def _standard(curves: Array) -> Array:
    curves = curves - curves.mean(axis=1, keepdims=True)
    return np.asarray(curves / (curves.std(axis=1, keepdims=True) + 1e-6 * curves.std() + 1e-100))


def _correlation(shapes: Array, curves: Array) -> Array:
    """(N, P) of shapes (N or 1, P, K) with curves (N, K), over the steps that a shape has."""
    present, shapes, y = 1.0 - np.isnan(shapes), np.nan_to_num(shapes), curves[..., None]
    count = np.maximum(present.sum(axis=2), 1)
    shapes = (shapes - (shapes.sum(axis=2) / count)[..., None]) * present
    variance = (present @ y**2)[..., 0] - (present @ y)[..., 0] ** 2 / count
    return np.asarray(
        (shapes @ y)[..., 0] / np.sqrt(np.vecdot(shapes, shapes) * abs(variance) + 1e-12)
    )


def grid(timings: Array, steps: int) -> Array:
    """An even grid of the common clock, over what at least two of the points cover."""
    if not timings.any():
        return np.linspace(0, 1, steps)
    ends = np.sort(to_clock(timings, np.array([0.0, 1.0])), axis=0)
    span: Bounds = ends[1, 0], ends[-2, 1]
    size = np.clip(_FINER * steps, 0, max(600, 1.5 * steps)) * min(span[1] - span[0], 2)
    return np.linspace(*span, max(int(size), steps))


def on_clock(table: Array, timings: Array, clock: Array, *, exact: bool = False) -> Array:
    """Rows (N, K) on the common clock, NaN where they do not reach. `exact` uses cubics."""
    last = table.shape[1] - 1
    if not timings.any() and len(clock) == last + 1:
        return table
    place = from_clock(timings, clock) * last
    values = between(table, place)
    if exact:
        cubics = Akima1DInterpolator(np.arange(last + 1), bridged(table).T, method="makima").c
        before = place.clip(0, last - 1).astype(int)
        pieces = cubics[:, before, np.arange(len(table))[:, None]]
        values = 0 * values + np.polyval(pieces, place - before)
    return np.where((place > -0.01) & (place < last + 0.01), values, np.nan)
