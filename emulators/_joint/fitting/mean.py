"""Regress a curve's mean on the inputs, mode by mode."""

import numpy as np

from emulators._core.types import Array
from emulators._joint.fitting.layout import CurveRuns, Layout
from emulators._joint.fitting.surfaces import efforts, regressed, surface
from emulators._joint.fitting.tables import bridged
from emulators._joint.steps import between, from_clock
from emulators._joint.surface import Surface

_CAREFUL, _REGRESSED = 3, 12  # modes
_ENOUGH = 4  # runs at a point, from which they are measured from their own mean
_PROBED_PLACES = 300  # at most, at which runs are read to find the noise of the scores


def fit_mean(layout: Layout) -> tuple[Surface, Array]:
    """The mean, and each run's residual (M, K)."""
    runs, (centre, scores, modes) = layout.runs, layout.parts
    noise = np.ones(scores.shape) / runs.counts[:, None]
    if runs.noisy and len(modes):
        noise *= _score_variances(runs, _scores_of_runs(layout))
    forms = efforts(runs.screen, scores, _CAREFUL, _REGRESSED)
    fits = [
        regressed(runs.u, runs.seen, *problem, known=runs.noisy)
        for problem in zip(scores.T, noise.T, forms, strict=True)
    ]
    mean = surface(centre * layout.unit, modes * layout.unit, fits, len(runs.u))
    if runs.replicated and not runs.noisy:
        return mean, 0 * runs.z
    # A run with few replicates is measured from the regression, whose fit has used up a part of it.
    smoothed = np.reshape([fit.smoothed[runs.seen] for fit in fits], scores.shape[::-1]).T
    leverage = np.reshape([fit.leverage[runs.seen] for fit in fits], scores.shape[::-1]).T
    left = (scores - smoothed) / np.sqrt(np.maximum(1 - leverage, 1e-3))
    alone = runs.z - layout.unaligned(mean.of(scores - left), layout.timings)[runs.point]
    few = (runs.counts < _ENOUGH)[runs.point, None] | np.isnan(runs.within)
    return mean, np.where(few, alone, runs.within)


def _scores_of_runs(layout: Layout) -> Array:
    """Each run's residual on the modes, (M, C); first on those that all points' clocks share."""
    runs, modes = layout.runs, layout.parts[2]
    some = slice(None, None, 1 + len(layout.clock) // _PROBED_PLACES)
    covered, probed = ~np.isnan(layout.means[:, some]), modes[:, some]
    core = covered.sum(axis=0) >= covered.sum(axis=0).max() - len(covered) // 100
    inner = np.linalg.norm(probed * core, axis=1) > 1e-6
    place = from_clock(layout.timings, layout.clock[some]) * (runs.y.shape[1] - 1)
    within = between(bridged(runs.within), place[runs.point]) / layout.unit[some]
    found = within @ np.linalg.pinv(probed * core, 1e-6)
    left = (within - found @ probed) * covered[runs.point]
    found[:, ~inner] = left @ np.linalg.pinv(probed[~inner], 1e-6)
    return np.asarray(found)


def _score_variances(runs: CurveRuns, scores: Array) -> Array:
    """The variance (N, C) that one run gives to each score, shrunk towards that of all points."""
    own, freedom = runs.by_point(scores**2), runs.counts[:, None] - 1
    pooled = (freedom * own).sum(axis=0) / freedom.sum() + 1e-300
    size = (freedom * (own / pooled).mean(axis=1, keepdims=True) + 1) / (freedom + 1)
    return np.asarray((freedom * own + 10 * size * pooled) / (freedom + 10))
