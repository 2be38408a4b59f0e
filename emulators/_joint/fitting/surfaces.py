"""Regress a table on the inputs, through its principal components."""

from functools import cached_property

import numpy as np

from emulators._core.types import Array
from emulators._gp.fitting import RegressionFit, constant, regress
from emulators._gp.kernel import ROUGH, SMOOTH, correlation, half_distances
from emulators._gp.likelihood import Form
from emulators._joint.surface import Surface

QUICK = (Form(ROUGH, bent=True, additive=True),)
CAREFUL = (
    Form(ROUGH, bent=True, linked=2, additive=True),
    Form(SMOOTH, bent=True, linked=1, additive=True),
    Form(SMOOTH, bent=True, linked=1, ridges=1),
)
_SCREENED = 400  # points
_PREDICTABLE = 0.1  # the share of a score's variance that the screen must explain


class Screen:
    """Kernel ridge regressions with a few fixed settings: crude, but nearly free for any target.

    They tell what is worth a Gaussian process. Of many points, they use only the first `rows`.
    """

    def __init__(self, u: Array, weights: Array) -> None:
        self.rows = np.sort(np.random.default_rng(0).permutation(len(u))[:_SCREENED])
        self._u, self._root = u[self.rows] - 0.5, np.sqrt(weights[self.rows] / weights.mean())

    @cached_property
    def _smoothers(self) -> list[Array]:
        """Matrices that turn a target into its leave-one-out residuals."""
        half = half_distances(self._u, self._u) / max(self._u.shape[1], 1)
        found = []
        for length in (0.2, 0.5, 1.2):
            kernel = 1 + self._u @ self._u.T + correlation(half / length**2, ROUGH)
            values, vectors = np.linalg.eigh(kernel * self._root * self._root[:, None])
            for noise in (1e-6, 1e-4, 3e-3, 0.1, 3):
                inverse = vectors / (np.maximum(values, 0) + noise) @ vectors.T
                found.append(inverse / (inverse.diagonal() * self._root)[:, None] * self._root)
        return found

    def residuals(self, targets: Array) -> Array:
        """The leave-one-out residuals at `rows` of each column (N, C), under its best settings."""
        trials = np.array([smoother @ targets[self.rows] for smoother in self._smoothers])
        best = (self._root @ abs(trials)).argmin(axis=0)
        return np.asarray(trials[best, :, np.arange(len(best))].T)

    def explained(self, targets: Array) -> Array:
        """The share (C,) of each centred column's variance that can be predicted."""
        left, total = self.residuals(targets) ** 2, targets[self.rows] ** 2
        return np.asarray(1 - self._root**2 @ left / (self._root**2 @ total + 1e-300))


def regressed(
    u: Array, seen: Array, score: Array, noise: Array, forms: tuple[Form, ...], *, known: bool
) -> RegressionFit:
    """Regress a score that the points `seen` have. With no forms, it is taken as constant.

    Unless the variances `noise` are `known`, only their ratios count.
    """
    if not known:
        noise = 0.05 * score.var() * noise / np.median(noise)
    target, variance = np.zeros(len(u)), np.full(len(u), np.inf)
    target[seen], variance[seen] = score, noise
    if not forms:
        return constant(target, variance if known else variance * 20)
    return regress(u, target, variance, forms=forms, nugget=known)


def surface(centre: Array, modes: Array, fits: list[RegressionFit], points: int) -> Surface:
    held_out = np.reshape([fit.held_out for fit in fits], (len(fits), points)).T
    return Surface(centre, modes, tuple(fit.model for fit in fits), held_out)


def efforts(screen: Screen, scores: Array, careful: int, most: int) -> list[tuple[Form, ...]]:
    """The forms to try on each score: more on the first few, and none where nothing shows."""
    worth = screen.explained(scores) > _PREDICTABLE
    ranks = np.cumsum(worth)
    return [
        () if not shows or rank > most else CAREFUL if rank <= careful else QUICK
        for shows, rank in zip(worth, ranks, strict=True)
    ]
