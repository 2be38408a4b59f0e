"""Split a curve's residuals into a smooth and a rough part, and regress the size of each."""

import numpy as np
from scipy.ndimage import convolve1d, gaussian_filter1d

from emulators._core.types import Array
from emulators._joint.fitting.choice import FEWEST_STEPS
from emulators._joint.fitting.layout import CurveRuns, Layout
from emulators._joint.fitting.surfaces import efforts, regressed, surface
from emulators._joint.fitting.tables import bridged, column_means, decomposed
from emulators._joint.surface import Surface, fixed

_MODES = 6
_POOLED = 0.06  # the share of the steps over which a single run's squares are smoothed


def rough_part(runs: CurveRuns, residuals: Array) -> Array:
    """What changes from step to step, as a sensor's noise does; 0 if the runs are smooth."""
    if residuals.shape[1] < FEWEST_STEPS:
        return np.zeros(residuals.shape)
    filled = bridged(residuals)
    # A smooth curve's differences shrink with their order, but for kinks; those of noise grow.
    second = np.diff(filled, 2)
    grows = abs(np.diff(second, 2)).mean(axis=0) > 1.5 * abs(second[:, 1:-1]).mean(axis=0)
    if grows.mean() < 0.5:
        return np.zeros(residuals.shape)
    rough = filled - convolve1d(filled, [0.25, 0.5, 0.25], mode="nearest")
    # A kink or a jump is no noise, and stays with the smooth part.
    typical = np.sqrt(gaussian_filter1d(runs.by_point(rough**2), 2))
    limit = 3 * np.minimum(typical, np.median(typical, axis=1, keepdims=True))[runs.point]
    return np.asarray(rough.clip(-limit, limit) + 0 * residuals)


def fit_spread(layout: Layout, residuals: Array, most: int) -> Surface:
    """The log deviation of residuals (M, K), with at most `most` regressions."""
    runs = layout.runs
    squares = layout.aligned(runs.by_point(residuals**2))
    typical = column_means(squares, runs.counts)
    if not typical.any():
        return fixed(np.full(len(typical), -300.0), len(runs.u))
    typical = np.maximum(typical, 1e-12 * typical.mean())
    # Few runs tell little at each step, so neighbouring steps are pooled.
    ratios, present = np.nan_to_num(squares / typical), ~np.isnan(squares) * 1.0
    width = len(typical) * _POOLED / np.sqrt(np.median(runs.counts))
    pooled = gaussian_filter1d(ratios, width) / np.maximum(gaussian_filter1d(present, width), 1e-9)
    logs = np.where(present, 0.5 * np.log(pooled + 0.01), np.nan)
    logs += (0.4 / runs.counts)[:, None]  # the log of a variance from few runs is too low
    centre, scores, modes = decomposed(logs, runs.weights, _MODES)
    forms = efforts(runs.screen, scores, 0, most)
    kept = [i for i, own in enumerate(forms) if own or not i]
    fits = [
        regressed(runs.u, runs.seen, scores[:, i], 1 / runs.counts, forms[i], known=False)
        for i in kept
    ]
    return surface(centre + 0.5 * np.log(typical), modes[kept], fits, len(runs.u))
