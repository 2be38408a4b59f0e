"""Tell the runs of two modes apart, where the modes move with the inputs and may overlap."""

from dataclasses import dataclass

import numpy as np
from scipy.ndimage import gaussian_filter1d
from scipy.special import expit, log_expit, logit

from emulators._auto.samples import Samples
from emulators._core.types import Array
from emulators._gp.fitting import BENT, LINEAR, regress

_SEARCH_POINTS = 250
_TERMS = 40  # of the trend that two modes share
_ROUNDS, _UNMIXING_ROUNDS = 40, 20
_FORMS = (*BENT, LINEAR)
_SEPARATION = 3.0  # the least gap between modes, in their deviations; a flat law gives about 3
_OFF_TREND = 10  # median errors
_RIDGE = 0.05  # on the terms of the gap and of the shares


def soft_sides(samples: Samples, cut: Array) -> Array:
    """Send each value below (0) or above (1) its point's `cut`, and those near it to both sides.

    A sharp cut through overlapping modes gives the parts sharp edges, and the least error in
    placing those shows as a notch or a spike. So a value goes above with the chance that it would
    have if the two sides were normal laws.
    """
    return _dealt(_normal_chances(samples, cut))


def continued_sides(samples: Samples, cut: Array, clear: Array) -> Array:
    """As `soft_sides`, but modes that merge go on as at the points where they are `clear`.

    The gap between the modes, the ratio of their widths and their shares are regressed on the clear
    points. With those held, expectation-maximisation unmixes the other points' runs into two
    copies of one free shape. Modes that differ in shape are left to the cut.
    """
    y, point, runs = samples.values, samples.point, np.maximum(samples.effective, 1)
    chances = _normal_chances(samples, cut)
    if not _are_alike(samples, chances, clear):
        return _dealt(chances)
    clear = _on_trend(samples, chances, clear)
    for _ in range(2):
        share, means, variances = _mode_moments(samples, chances)
        counts = runs * np.array([1 - share, share])
        own = [means[1] - means[0], np.log(variances[1] / variances[0]) / 2, logit(share)]
        noises = [(variances / counts).sum(axis=0), *[(1 / counts).sum(axis=0)] * 2]
        # Where the modes nearly touch, the way in which they were parted biases all three.
        bias = 1 + 1e4 * (variances.mean(axis=0) / (own[0] ** 2 + 1e-12)) ** 3
        held = [
            regress(samples.u, values, np.where(clear, noise * bias, np.inf), forms=_FORMS).smoothed
            for values, noise in zip(own, noises, strict=True)
        ]
        for _ in range(_UNMIXING_ROUNDS):
            share, means, variances = _mode_moments(samples, chances)
            gap = np.where(clear, means[1] - means[0], np.maximum(held[0], 0))
            ratio = np.sqrt(np.where(clear, variances[1] / variances[0], np.exp(2 * held[1])))
            odds = np.where(clear, logit(share), held[2])
            low = samples.mean(y) - share * gap
            width = np.sqrt((1 - share) * variances[0] + share * variances[1] / ratio**2)
            standard = (y - np.array([low, low + gap])[:, point]) / np.array(
                [width, width * ratio]
            )[:, point]
            logs = _log_density(samples, standard, np.array([1 - chances, chances]))
            chances = expit(logs[1] - logs[0] + (odds - np.log(ratio))[point])
    return _dealt(chances)


def _on_trend(samples: Samples, chances: Array, clear: Array) -> Array:
    """The `clear` points, less those with close modes whose gap the others say is far smaller.

    Where the modes have merged, their common shape may have two humps of its own.
    """
    _, means, variances = _mode_moments(samples, chances)
    gap = means[1] - means[0]
    noise = np.where(clear, gap[clear].var() / 100 + 1e-12, np.inf)
    excess = gap - regress(samples.u, gap, noise, forms=(LINEAR,)).held_out
    close = gap < 2 * _SEPARATION * np.sqrt(variances.mean(axis=0))
    return np.asarray(clear & ~(close & (excess > _OFF_TREND * np.median(abs(excess[clear])))))


def _are_alike(samples: Samples, chances: Array, clear: Array) -> bool:
    """Whether the two modes have the same skewness, at the points where they lie farthest apart."""
    share, means, variances = _mode_moments(samples, chances)
    standard = (samples.values - means[:, samples.point]) / np.sqrt(variances[:, samples.point])
    counts = samples.counts * np.array([1 - share, share]) + 1e-6
    cubes = standard.clip(-4, 4) ** 3 * [1 - chances, chances]
    skews = np.array([samples.total(side) for side in cubes]) / counts
    apart = (means[1] - means[0]) / np.sqrt(variances.sum(axis=0))
    best = clear & (apart >= np.median(apart[clear]))
    squares = (skews[1] - skews[0]) ** 2 / (6 / counts).sum(axis=0)
    return bool(squares[best].mean() < 2)


def _mode_moments(samples: Samples, chances: Array) -> tuple[Array, Array, Array]:
    """At each point, the upper mode's share (N,), and both modes' means and variances (2, N)."""
    y, point, sides = samples.values, samples.point, (1 - chances, chances)
    counts = np.array([samples.total(side) for side in sides]) + 1e-6
    means = np.array([samples.total(side * y) for side in sides]) / counts
    squares = np.array(
        [samples.total(side * (y - means[j, point]) ** 2) for j, side in enumerate(sides)]
    )
    pooled = squares.sum(axis=0) / counts.sum(axis=0) + 1e-12
    return counts[1] / counts.sum(axis=0), means, (squares + 0.1 * pooled) / (counts + 0.1)


def _log_density(samples: Samples, standard: Array, weights: Array) -> Array:
    """At each of the `standard` values (2, M), a kernel estimate from all those of its point."""
    cells = (standard.clip(-6, 6) * 10 + 60).round().astype(int) + 121 * samples.point
    # Piled up in the end cells, the other mode's runs would draw more of their kind in each round.
    weights = np.where(np.abs(standard) <= 6, weights, 0)
    counts = np.bincount(cells.ravel(), weights.ravel(), 121 * len(samples.counts))
    width = 7 * np.median(samples.counts[samples.counts > 0]) ** -0.2
    density = gaussian_filter1d(counts.reshape(-1, 121), width).ravel()
    return np.asarray(np.log(density[cells] + 1e-4) - np.maximum(np.abs(standard) - 6, 0))


def _normal_chances(samples: Samples, cut: Array) -> Array:
    y, point = samples.values, samples.point
    high = y > cut[point]
    lower, upper = samples.where(~high), samples.where(high)
    means = [side.mean(side.values) for side in (lower, upper)]
    variance = samples.mean((y - np.where(high, means[1][point], means[0][point])) ** 2)
    steepness = (means[1] - means[0]) / (variance + 1e-12)
    both = np.minimum(lower.counts, upper.counts) > 1
    return np.where(both[point], expit((y - cut[point]) * steepness[point]), high)


def _dealt(chances: Array) -> Array:
    """Labels, of which any stretch holds as many ones as its chances add up to."""
    return np.asarray(np.diff(np.floor(np.cumsum(chances) + 0.5), prepend=0).clip(0, 1), int)


@dataclass(frozen=True, eq=False)
class _TwoModes:
    """A fit of two normal modes: each value's chance of the upper one, and how good the fit is."""

    chances: Array
    evidence: float
    separation: float


def regressed_sides(samples: Samples, soft: bool) -> Array | None:
    """The mode of each value, where points have too few runs to show two; None for one mode.

    Two normal regressions, with a common trend and shares that vary, are fitted by
    expectation-maximisation from several starts. They must beat one regression by a wide margin.
    If `soft`, doubtful values are shared between the modes.
    """
    y, u = samples.values, samples.u[samples.point]
    if len(y) < 60 or not u.shape[1] or (basis := _trend_basis(samples)) is None:
        return None
    trend, y = basis
    t = 2 * u - 1
    line = np.column_stack([np.ones(len(y)), t])
    terms = np.column_stack([line, t * t - 1 / 3]) if len(y) > 40 * t.shape[1] else line
    variance = y.var()
    for _ in range(3):
        weights, price = _ridge(trend, y, np.full(len(y), 1 / variance), np.ones(trend.shape[1]))
        variance = np.mean((residual := y - trend @ weights) ** 2) + 1e-12
    single = -len(y) * (np.log(variance) + 1) / 2 - price
    starts = [residual, y - line @ np.linalg.lstsq(line, y)[0], y - y.mean()]
    best = max((_two_modes(trend, terms, y, r > 0) for r in starts), key=lambda fit: fit.evidence)
    if best.evidence < single + 5 or best.separation < _SEPARATION:
        return None
    if not soft:
        return (best.chances > 0.5).astype(int)
    order = np.argsort(best.chances.round(9), kind="stable")
    return _dealt(best.chances[order])[np.argsort(order)]


def _trend_basis(samples: Samples) -> tuple[Array, Array] | None:
    """The leading terms of a Gaussian process fitted to the runs, and the runs in its units."""
    points = np.random.default_rng(0).permutation(np.flatnonzero(samples.counts))[:_SEARCH_POINTS]
    fit = regress(samples.u[points], samples.mean(samples.values)[points])
    if not fit.model.processes:
        return None
    process = fit.model.processes[0]
    sizes, shapes = np.linalg.eigh(process.kernel(process.u, process.u))
    kept = np.flatnonzero(sizes > 1e-9 * sizes[-1])[-_TERMS:]
    basis = process.kernel(samples.u, process.u) @ (shapes[:, kept] / np.sqrt(sizes[kept]))
    return basis[samples.point], process.link(samples.values)


def _two_modes(trend: Array, terms: Array, y: Array, upper: Array) -> _TwoModes:
    """Means are trend ± gap / 2. The gap and the logit of the share are linear in `terms`."""
    side = np.array([[-0.5], [0.5]])
    design = np.vstack([np.hstack([trend, sign * terms]) for sign in side])
    ridge = np.repeat([1, _RIDGE], [trend.shape[1], terms.shape[1]])
    chances, gate = upper.astype(float), np.zeros(terms.shape[1])
    variance, evidence = np.full((2, 1), 0.1 * y.var()), -np.inf
    for _ in range(_ROUNDS):
        owned = np.array([1 - chances, chances])
        weights, price = _ridge(design, np.tile(y, 2), (owned / variance).ravel(), ridge)
        means = (design @ weights).reshape(2, -1)
        squares = (owned * (y - means) ** 2).sum(axis=1, keepdims=True)
        variance = (squares + 5 * squares.sum() / len(y)) / (owned.sum(axis=1)[:, None] + 5) + 1e-12
        share = expit(terms @ gate)
        curvature = np.maximum(share * (1 - share), 0.02)
        target = terms @ gate + (chances - share) / curvature
        gate, gate_price = _ridge(terms, target, curvature, ridge[-len(gate) :])
        logs = log_expit(2 * side * (terms @ gate))
        logs -= ((y - means) ** 2 / variance + np.log(variance)) / 2
        chances = expit(logs[1] - logs[0])
        before, evidence = evidence, np.logaddexp(*logs).sum() - price - gate_price
        if abs(evidence - before) < 0.02:
            break
    # The gap counts only where both modes have runs.
    gap = np.average(means[1] - means[0], weights=share * (1 - share) + 1e-12)
    separation = float(abs(gap) / np.sqrt(variance).mean())
    return _TwoModes(chances if gap > 0 else 1 - chances, float(evidence), separation)


def _ridge(design: Array, y: Array, precision: Array, ridge: Array) -> tuple[Array, float]:
    """The weights of a ridge regression, and what they cost in log evidence."""
    weighted = design.T * precision
    matrix = weighted @ design + np.diag(ridge)
    weights = np.linalg.solve(matrix, weighted @ y)
    occam = np.linalg.slogdet(matrix)[1] - np.log(ridge).sum()
    return weights, float(ridge @ weights**2 + occam) / 2
