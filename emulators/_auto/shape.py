"""The shape of the standardised law: one pooled shape, and the ways it changes with the inputs."""

from dataclasses import dataclass, replace
from functools import cache

import numpy as np
from scipy.ndimage import gaussian_filter1d
from scipy.special import digamma, expit, polygamma

from emulators._auto.levels import LEVELS, MASS, NORMAL
from emulators._auto.moments import POOLING, Features
from emulators._auto.samples import Samples
from emulators._auto.smoothing import smooth_family, smooth_quantiles, standardised
from emulators._core.types import Array
from emulators._gp.fitting import constant, regress
from emulators._gp.model import Regression

_FEWEST = 4  # fewest samples from which a point's own shape is estimated
_MODES = 6
_MAX_UNPREDICTABLE = 2  # unpredictable modes after which the rest are taken as constant
_NODES, _NODE_WEIGHTS = np.polynomial.hermite_e.hermegauss(15)


@dataclass(frozen=True, eq=False)
class Shape:
    """base (K,) + scores @ modes (C, K). `held_out` (N, C) has the scores without each point."""

    base: Array
    modes: Array
    scores: tuple[Regression, ...]
    held_out: Array


def fit_shape(samples: Samples, power: int, features: Features) -> Shape:
    """`samples` holds residuals that are standardised by the smooth location and scale."""
    pooled = smooth_quantiles(samples.values, float(np.median(samples.worth)))
    pooled = standardised(pooled, power)
    rows = samples.rows()
    usable = np.array([len(row) >= _FEWEST and row[0] < row[-1] for row in rows])
    if usable.sum() < 5:
        return _fixed(pooled, samples)
    shapes = standardised(
        _point_quantiles([rows[i] for i in np.flatnonzero(usable)], pooled), power
    )
    runs = samples.effective[usable]
    weights = runs / (runs + np.median(runs))
    base = weights @ shapes / weights.sum()
    modes, sizes, fits, hidden, misses = [], [], [], [], 0
    for probe in _score_vectors(shapes, base, weights):
        own, unit = (shapes - base) @ probe, _influence(shapes, probe, power)
        score, noise = np.zeros(len(rows)), np.full(len(rows), np.inf)
        score[usable] = own
        noise[usable] = (runs * unit + POOLING * unit.mean()) / (runs + POOLING) / runs
        fit = constant(score, noise)
        if misses < _MAX_UNPREDICTABLE:
            trial = regress(features.seen, score, noise, moved=features.moved)
            if _is_predictable(trial.held_out[usable], own, weights):
                fit = trial
            else:
                misses += 1
        modes.append((weights * own) @ (shapes - base) / (weights @ own**2))
        sizes.append(np.sqrt(np.average(own**2, weights=weights)))
        fits.append(fit)
        hidden.append(np.sqrt(np.median(noise[usable]) * np.sqrt(2 / len(own))))
    if not fits:
        return _fixed(pooled, samples)
    if not any(fit.model.processes for fit in fits):
        doubts = tuple(Regression(doubt=fit.model.doubt) for fit in fits)
        return Shape(pooled, np.array(modes), doubts, np.zeros((len(rows), len(fits))))
    held_out = np.array([fit.held_out for fit in fits]).T
    # Where the shape varies, so may the modes that look constant, by as much as noise would hide.
    models = [
        fit.model
        if fit.model.processes
        else replace(fit.model, doubt=np.hypot(fit.model.doubt, unseen))
        for fit, unseen in zip(fits, hidden, strict=True)
    ]
    base, smooth_modes = smooth_family(base, np.array(modes), runs.sum(), np.array(sizes))
    return Shape(base, smooth_modes, tuple(models), held_out)


def _score_vectors(shapes: Array, base: Array, weights: Array) -> list[Array]:
    """The vectors that give principal component scores.

    Two shapes differ by their quantiles, with less weight on the noisy tails, and by their local
    widths, which is what a density shows. Quantiles alone would rank smooth noise above detail.
    """
    by_quantile = np.diag(np.sqrt(MASS * (4 * LEVELS * (1 - LEVELS)) ** 0.25))
    cells = np.diff(LEVELS)
    widths = np.diff(np.eye(len(LEVELS))) * cells / np.maximum(np.diff(base), 0.1 * cells)
    by_width = gaussian_filter1d(widths, 2.5) / gaussian_filter1d(cells, 2.5)
    metric = np.hstack([by_quantile, (1.5 * by_width * np.sqrt(cells))[:, cells > 1e-3]])
    weighted = (shapes - base) @ metric * np.sqrt(weights)[:, None]
    _, strengths, directions = np.linalg.svd(weighted, full_matrices=False)
    strong = directions[strengths > 1e-6][:_MODES] @ metric.T
    return list(strong * np.copysign(1, strong @ np.cos(NORMAL + 1))[:, None])  # a fixed sign


def _is_predictable(held_out: Array, own: Array, weights: Array) -> bool:
    """Whether a score is predicted better than by chance, and by enough to matter."""
    explained = 1 - (weights @ (held_out - own) ** 2) / (weights @ own**2)
    return bool(explained > 0.02 + 3 / len(own) and explained * np.mean(own**2) > 0.004**2)


def _fixed(base: Array, samples: Samples) -> Shape:
    """One shape at all inputs, with the sampling uncertainty of its skew and tails as two modes."""
    z = NORMAL.clip(-3, 3)
    modes = np.array([(z**2 - 1) / np.sqrt(2), (z**3 - 3 * z) / np.sqrt(6)])
    doubt = Regression(doubt=float(1 / np.sqrt(3 * samples.effective.sum() + 10)))
    return Shape(base, modes, (doubt, doubt), np.zeros((len(samples.u), 2)))


def _point_quantiles(rows: list[Array], pooled: Array) -> Array:
    """Each point's quantiles at LEVELS, read off its Q-Q plot against the pooled shape.

    The plot sets order statistics against their expected values, which removes the bias of small
    samples. Beyond its ends it goes on at the slope of its outer fifth.
    """

    @cache
    def expected(count: int) -> tuple[Array, Array]:
        ranks = np.unique(np.rint(LEVELS * (count - 1)).astype(int))
        a, b = ranks + 1.0, count - ranks + 0.0  # the logit of a beta variable is nearly normal
        spread = np.sqrt(polygamma(1, a) + polygamma(1, b))
        levels = expit((digamma(a) - digamma(b))[:, None] + spread[:, None] * _NODES)
        return ranks, np.interp(levels, LEVELS, pooled) @ _NODE_WEIGHTS / _NODE_WEIGHTS.sum()

    completed = np.empty((len(rows), len(LEVELS)))
    for i, row in enumerate(rows):
        ranks, x = expected(len(row))
        y, k = row[ranks], max(len(ranks) // 5, 1)
        lower = (y[k] - y[:k].mean()) / max(x[k] - x[:k].mean(), 1e-9)
        upper = (y[-k:].mean() - y[-k - 1]) / max(x[-k:].mean() - x[-k - 1], 1e-9)
        beyond = lower * np.minimum(pooled - x[0], 0) + upper * np.maximum(pooled - x[-1], 0)
        completed[i] = np.interp(pooled, x, y) + beyond
    return completed


def _influence(shapes: Array, probe: Array, power: int) -> Array:
    """The variance that one sample gives to the score `shape @ probe`, for each shape."""
    by_scale = MASS * np.sign(shapes) * np.abs(shapes) ** (power - 1)
    weights = probe - (shapes @ probe)[:, None] * by_scale
    weights -= weights.sum(axis=1, keepdims=True) * MASS
    # An L-statistic Σ w Q(p) has the influence function ∫ (w / dp) dQ, up to a constant.
    density = weights / MASS
    influence = np.cumsum((density[:, 1:] + density[:, :-1]) / 2 * np.diff(shapes), axis=1)
    return np.asarray(np.maximum(influence**2 @ MASS[1:] - (influence @ MASS[1:]) ** 2, 1e-12))
