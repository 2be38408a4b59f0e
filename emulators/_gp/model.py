"""Fitted Gaussian processes: their predictions, their errors and draws of what may be true."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from emulators._gp.kernel import CONSTANT, Kernel, Link, bend, correlation, polynomials, powers
from emulators._gp.posterior import condition
from emulators._types import Array

WAVES = 12  # cosines in the random field that shapes a draw


@dataclass(frozen=True, eq=False)
class Process:
    """One Gaussian process. Its centres are the first `len(weights)` rows of `u`.

    `noise` is the variance of each linked observation. `nugget` is the part of it that belongs to
    the function: detail too fine to predict. The N × N factor is rebuilt on demand, not stored.
    """

    kernel: Kernel
    link: Link
    u: Array
    noise: Array
    nugget: float
    weights: Array

    @cached_property
    def _prepared(self) -> tuple[Array, Array, Array, Array, float]:
        z, trend = self.kernel.features(self.u[: len(self.weights)])
        z = z + 0.5 * self.kernel.projection.sum(axis=0)  # saves centring each query
        return (
            np.ascontiguousarray(-z.T),
            0.5 * (z * z).sum(axis=1),
            self.kernel.variance * self.weights,
            polynomials(self.kernel.sizes) @ (trend.T @ self.weights),
            CONSTANT * float(self.weights.sum()),
        )

    @cached_property
    def _root(self) -> Array:
        zeros = np.zeros(len(self.u))
        return condition(self.kernel, self.u, zeros, self.noise, len(self.weights)).root

    def linked(self, u: Array) -> Array:
        """kernel(u, centres) @ weights, with all that does not depend on `u` done beforehand."""
        centres, norms, weights, trend, level = self._prepared
        w = bend(u, self.kernel.rate)
        z = w @ self.kernel.projection
        half = z @ centres
        half += norms
        half += 0.5 * (z * z).sum(axis=1, keepdims=True)
        local = correlation(np.abs(half, out=half), self.kernel.rough)
        return np.asarray(local @ weights + powers(w) @ trend + level)

    def mean(self, u: Array) -> Array:
        return self.link.inverse(self.linked(u))

    def moments(self, u: Array) -> tuple[Array, Array]:
        """The prediction and the deviation of its error."""
        cross = self.kernel(u, self.u[: len(self.weights)])
        left = self.kernel.diagonal(u) - ((cross @ self._root.T) ** 2).sum(axis=1)
        z = cross @ self.weights
        return self.link.inverse(z), self.link.spread(z, np.sqrt(np.maximum(left, 0) + self.nugget))


@dataclass(frozen=True)
class Regression:
    """A weighted average of processes, plus `level`. With no process it is that constant.

    The variance of its error is `inflation`² times that of the average, plus `doubt`².
    """

    processes: tuple[Process, ...] = ()
    shares: tuple[float, ...] = ()
    inflation: float = 1.0
    level: float = 0.0
    doubt: float = 0.0

    def mean(self, u: Array) -> Array:
        """The prediction (T,) at features (T, D)."""
        total = np.full(len(u), self.level)
        for share, process in zip(self.shares, self.processes, strict=True):
            total += share * process.mean(u)
        return total

    def moments(self, u: Array) -> tuple[Array, Array]:
        """The prediction and the deviation of its error, each (T,)."""
        if not self.processes:
            return self.mean(u), np.full(len(u), self.doubt)
        mean, deviation = blend(self.shares, [process.moments(u) for process in self.processes])
        return self.level + mean, np.hypot(self.inflation * deviation, self.doubt)

    def drawn(self, u: Array, index: int, stream: int = 0) -> Array:
        """One plausible true function. Regressions with different `stream` err independently.

        It is the prediction plus the deviation times a smooth random field of unit variance, so
        it has the posterior's spread at each point. Draws 2k and 2k + 1 are mirror images.
        """
        mean, deviation = self.moments(u)
        rng = np.random.default_rng([index // 2, stream])
        heights = rng.normal(size=2 * WAVES) * (-1) ** index / np.sqrt(WAVES)
        phase = np.zeros((len(u), WAVES))
        if self.processes:
            kernel = self.processes[0].kernel
            relevance = (kernel.projection**2).sum(axis=1) / kernel.projection.shape[0]
            relevance = np.sqrt(relevance / relevance.sum() + 0.1 / len(relevance))
            phase = bend(u, kernel.rate) @ (rng.normal(size=(WAVES, u.shape[1])) * 5 * relevance).T
        return mean + deviation * (np.hstack([np.cos(phase), np.sin(phase)]) @ heights)


def blend(shares: tuple[float, ...], moments: list[tuple[Array, Array]]) -> tuple[Array, Array]:
    """The mean and deviation of a mixture, from those of its parts."""
    means, deviations = np.array(moments).transpose(1, 0, 2)
    mean = np.array(shares) @ means
    return mean, np.sqrt(np.array(shares) @ (deviations**2 + (means - mean) ** 2))
