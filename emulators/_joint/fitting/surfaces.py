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
# The screen's kernels: a length, a kind, and the power of the inputs' relevance.
_SETTINGS = ((0.2, ROUGH, 1), (0.5, ROUGH, 0), (1.2, ROUGH, 1), (0.4, SMOOTH, 2), (0.8, SMOOTH, 1))
_SCREENED = 400  # points
_PREDICTABLE = 0.1  # the share of a score's variance that the screen must explain


class Screen:
    """Kernel ridge regressions with a few fixed settings: crude, but nearly free for any target.

    They tell what is worth a Gaussian process. Of many points, they use only some `rows`. `table`
    (N, K) is like the targets to come, and shows which inputs matter.
    """

    def __init__(self, u: Array, weights: Array, table: Array) -> None:
        self.rows = np.sort(np.random.default_rng(0).permutation(len(u))[:_SCREENED])
        self._u, self._root = u[self.rows] - 0.5, np.sqrt(weights[self.rows] / weights.mean())
        self._table = table[self.rows]

    @cached_property
    def _relevance(self) -> Array:
        """(D,), from each input's part in a sum of parabolas; its mean square is 1."""
        terms = np.stack([self._u, 4 * self._u**2], axis=2)
        flat = (terms - terms.mean(axis=0)).reshape(len(terms), -1)
        slopes = np.linalg.solve(flat.T @ flat + 0.01 * np.eye(flat.shape[1]), flat.T @ self._table)
        sizes = np.sqrt((slopes**2).sum(axis=1).reshape(-1, 2).sum(axis=1)) + 1e-100
        return np.asarray(np.sqrt(sizes * len(sizes) / sizes.sum()))

    @cached_property
    def _smoothers(self) -> list[Array]:
        """Matrices that turn a target into its leave-one-out residuals."""
        found = []
        for length, kind, power in _SETTINGS:
            u = self._u * self._relevance**power
            half = half_distances(u, u) / max(u.shape[1], 1) / length**2
            kernel = 1 + u @ u.T + correlation(half, kind)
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
