"""Mixtures of normal laws, fitted by expectation-maximisation."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.random import Generator
from scipy.spatial.distance import cdist

from campaign._plan.space import Floats


@dataclass(frozen=True)
class Mixture:
    """C components in D dimensions: `weights` (C,), `means` (C, D), `covariances` (C, D, D)."""

    weights: Floats
    means: Floats
    covariances: Floats

    @cached_property
    def roots(self) -> Floats:
        return np.asarray(np.linalg.cholesky(self.covariances), float)

    @cached_property
    def _whitening(self) -> Floats:
        return np.asarray(np.linalg.inv(self.roots), float)

    def log_parts(self, x: Floats) -> Floats:
        """(C, n): the log of each component's weight times its density, less D/2 log 2π."""
        z = (x - self.means[:, None]) @ self._whitening.mT
        scales = np.log(self.weights) - np.log(self.roots.diagonal(axis1=1, axis2=2)).sum(axis=1)
        return np.asarray(scales[:, None] - np.einsum("cnd,cnd->cn", z, z) / 2)

    def log_density(self, x: Floats) -> Floats:
        return log_sum(self.log_parts(x))

    def memberships(self, x: Floats) -> Floats:
        parts = self.log_parts(x)
        return np.asarray(np.exp(parts - log_sum(parts)))

    def score(self, x: Floats) -> Floats:
        """Minus the gradient (n, D) of the log density."""
        pulls = (x - self.means[:, None]) @ (self._whitening.mT @ self._whitening)
        return np.asarray(np.einsum("cn,cnd->nd", self.memberships(x), pulls))

    def draw(self, size: int, rng: Generator) -> Floats:
        picks = rng.choice(len(self.weights), size, p=self.weights)
        return np.asarray(self.means[picks] + self.steps(picks, rng))

    def steps(self, picks: np.ndarray, rng: Generator) -> Floats:
        """Draws of the components `picks`, about zero."""
        normal = rng.normal(size=(len(picks), self.means.shape[1], 1))
        return np.asarray((self.roots[picks] @ normal)[..., 0])

    def joined(self, other: "Mixture", share: float) -> "Mixture":
        return Mixture(
            np.concatenate([(1 - share) * self.weights, share * other.weights]),
            np.concatenate([self.means, other.means]),
            np.concatenate([self.covariances, other.covariances]),
        )


def log_sum(logs: Floats) -> Floats:
    """log Σ exp along the first axis. SciPy's is several times slower on small arrays."""
    top = logs.max(axis=0)
    return np.asarray(top + np.log(np.exp(logs - top).sum(axis=0)))


def fit_mixture(x: Floats, memberships: Floats, rounds: int) -> Mixture:
    """Start from each component's `memberships` (C, n) of the points."""
    for _ in range(rounds):
        memberships = _maximised(x, memberships).memberships(x)
    return _maximised(x, memberships)


def spread_out(x: Floats, size: int, rng: Generator) -> Floats:
    """Memberships of up to `size` clusters, about centres that k-means++ picks."""
    x = x / (x.std(axis=0) + 1e-300)
    squares = cdist(x[[rng.integers(len(x))]], x, "sqeuclidean")
    while len(squares) < size and (nearest := squares.min(axis=0)).any():
        centre = rng.choice(len(x), p=nearest / nearest.sum())
        squares = np.vstack([squares, cdist(x[[centre]], x, "sqeuclidean")])
    return np.eye(len(squares))[:, squares.argmin(axis=0)]


def _maximised(x: Floats, memberships: Floats) -> Mixture:
    """Each covariance leans on the components' typical one, so that none collapses."""
    dimensions, sizes = x.shape[1], memberships.sum(axis=1)
    memberships = memberships[sizes >= min(dimensions + 2, sizes.max())]
    sizes = memberships.sum(axis=1)
    means = memberships @ x / sizes[:, None]
    centred = x - means[:, None]
    sums = (centred * memberships[..., None]).mT @ centred
    typical = np.median(sums.diagonal(axis1=1, axis2=2) / sizes[:, None], axis=0)
    floor = 1e-4 * np.diag(typical) + 1e-14 * np.eye(dimensions)
    leaning = dimensions / sizes[:, None, None] ** 2 * np.diag(typical)
    return Mixture(sizes / sizes.sum(), means, sums / sizes[:, None, None] + leaning + floor)
