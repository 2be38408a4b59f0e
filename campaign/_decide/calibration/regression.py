"""Bayesian regression on groups of basis functions, each with a size that the evidence chooses.

It is a Gaussian process of low rank. A calibration fits hundreds of these and asks them about
a million points, which the emulators' exact processes are too slow for.
"""

from dataclasses import dataclass
from itertools import combinations, combinations_with_replacement
from typing import Self

import numpy as np
from numpy.typing import NDArray
from scipy.linalg import lapack
from scipy.spatial.distance import cdist

from campaign._decide.forecast import matern
from campaign._plan.planning import farthest_first
from campaign._plan.space import Floats

_KNOTS, _CENTRES = 14, 110
_MOST_PAIRED, _MOST_CUBIC = 12, 5  # inputs
_LEAST_NOISE = 1e-9  # as a share of the target's variance


@dataclass(frozen=True)
class _Kernel:
    """The leading eigenfunctions of a Matérn kernel on some `centres` (Nyström's method)."""

    centres: Floats
    length: float
    axes: Floats

    @classmethod
    def on(cls, centres: Floats, length: float) -> Self:
        values, vectors = np.linalg.eigh(matern(cdist(centres, centres) / length))
        kept = values > 1e-9 * values[-1]
        return cls(centres, length, vectors[:, kept] / np.sqrt(values[kept]))

    def __call__(self, u: Floats) -> Floats:
        return np.asarray(matern(cdist(u, self.centres) / self.length) @ self.axes)


class Basis:
    """Lines and curves in each input, products of two, and smooth functions of all of them.

    The last are laid along the points' own axes, so that they resolve a narrow ridge.
    """

    def __init__(self, u: Floats) -> None:
        self._varies = np.ptp(u, axis=0) > 0
        u = u[:, self._varies]
        self._centre, self._scale = u.mean(axis=0), u.std(axis=0)
        u = (u - self._centre) / self._scale
        values, vectors = np.linalg.eigh(u.T @ u / len(u))
        self._whitening = vectors / np.sqrt(values + 1e-3)
        levels = np.linspace(0, 1, min(_KNOTS, len(u) // 3 + 2))
        self._curves = [_Kernel.on(np.unique(np.quantile(c, levels))[:, None], 3) for c in u.T]
        w = u @ self._whitening
        # Half of the centres lie where the points are dense, and half fill the gaps.
        half = min(_CENTRES, len(u)) // 2
        dense = w[np.linspace(0, len(w) - 1, half).astype(int)]
        centres = np.vstack([dense, farthest_first(dense, w, half)]) if w.size else dense
        self._surface = _Kernel.on(centres, 3 * np.sqrt(max(w.shape[1], 1)))
        parts = self._parts(u)
        self.groups = np.repeat(np.arange(len(parts)), [part.shape[1] for part in parts])
        self.inputs = u.shape[1]

    def __call__(self, u: Floats) -> Floats:
        """(T, M). Column 0 is constant, and the next `inputs` are the inputs themselves."""
        return np.hstack(self._parts((u[:, self._varies] - self._centre) / self._scale))

    def _parts(self, u: Floats) -> list[Floats]:
        w, inputs = u @ self._whitening, range(u.shape[1])
        parts = [np.ones((len(u), 1)), *(u[:, [j]] for j in inputs)]
        parts += [curve(u[:, [j]]) for j, curve in enumerate(self._curves)]
        if 1 < len(inputs) <= _MOST_PAIRED:
            parts += [u[:, [i]] * u[:, [j]] for i, j in combinations(inputs, 2)]
            for degree in (2, 3) if len(inputs) <= _MOST_CUBIC else (2,):
                first, *rest = np.transpose([*combinations_with_replacement(inputs, degree)])
                parts.append(w[:, first] * np.prod([w[:, each] for each in rest], axis=0))
        return [*parts, self._surface(w)]


@dataclass(frozen=True)
class Regression:
    """The posterior of the coefficients of the basis functions that are `used`.

    `root` is a factor of their covariance, `sizes` has each group's prior variance, and `noise` is
    the variance of a point of weight 1. `fitted` and `leverage` are at the training points.
    """

    used: NDArray[np.intp]
    coefficients: Floats
    root: Floats
    sizes: Floats
    noise: float
    fitted: Floats
    leverage: Floats

    def mean(self, basis: Floats) -> Floats:
        spread = np.zeros(basis.shape[1])
        spread[self.used] = self.coefficients
        return basis @ spread

    def error_variance(self, basis: Floats) -> Floats:
        parts = basis[:, self.used] @ self.root.T
        return np.asarray(np.vecdot(parts, parts))

    def held_out(self, y: Floats) -> Floats:
        """The prediction at each training point without its own target."""
        return y - (y - self.fitted) / (1 - self.leverage)


def regress(
    basis: Floats,
    groups: NDArray[np.intp],
    y: Floats,
    weights: Floats | None = None,
    start: Regression | None = None,
) -> Regression:
    """Fit `y`, whose noise has a variance in proportion to 1 / `weights`.

    The sizes and the noise follow MacKay's fixed-point iteration. A group that explains nothing
    drops out, and stays out of a fit that has this one as its `start`.
    """
    weights = np.ones(len(y)) if weights is None else weights
    level = np.average(y, weights=weights)
    variance = float(weights @ (y - level) ** 2 / len(y)) + 1e-30
    sizes = np.full(groups[-1] + 1, 0.1 * y.var() + 1e-30) if start is None else start.sizes.copy()
    sizes[0] = 100 * y.var() + 1e-28
    noise = 0.1 * variance if start is None else start.noise
    used = np.flatnonzero(sizes[groups])
    design = basis[:, used] * np.sqrt(weights)[:, None]
    target = (y - level) * np.sqrt(weights)
    gram, pull = design.T @ design, design.T @ target
    for left in range(12 if start is None else 3, -1, -1):
        prior = np.sqrt(sizes[groups[used]])
        precision = gram * np.outer(prior, prior / noise)
        precision[np.diag_indices(len(used))] = precision.diagonal() * (1 + 1e-13) + 1
        inverse = lapack.dtrtri(np.linalg.cholesky(precision), lower=True)[0]
        root = inverse * prior
        coefficients = root.T @ (root @ pull) / noise
        if not left:
            break
        freedom = np.bincount(groups[used], 1 - (inverse**2).sum(axis=0), len(sizes))
        squares = np.bincount(groups[used], coefficients**2, len(sizes))
        sizes[1:] = np.where(freedom > 0.02, squares / np.maximum(freedom, 0.02), 0)[1:]
        misfit = np.sum((target - design @ coefficients) ** 2)
        noise = max(misfit / max(len(y) - freedom.sum(), 1), _LEAST_NOISE * variance)
        if not (kept := sizes[groups[used]] > 0).all():
            used, design, gram, pull = used[kept], design[:, kept], gram[kept][:, kept], pull[kept]
    leverage = (((design @ root.T) ** 2).sum(axis=1) / noise).clip(0, 0.999)
    coefficients[0] += level
    fitted = basis[:, used] @ coefficients
    return Regression(used, coefficients, root, sizes, noise, fitted, leverage)
