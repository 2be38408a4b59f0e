"""Fitted Gaussian processes: their predictions, their errors and draws of what may be true."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property, lru_cache
from itertools import pairwise

import numpy as np

from emulators._core.inputs import among
from emulators._core.types import Array
from emulators._gp.kernel import (
    DEGREE,
    Bend,
    Kernel,
    bend,
    condition,
    correlation,
    half_distances,
    polynomials,
    powers,
)
from emulators._gp.link import Link, Logits

_WAVES = 12  # frequencies in the random field that shapes a draw
_BLOCK = 40_000  # covariances worked on at once: few enough to stay in the processor's cache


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
    def centres(self) -> tuple[Array, Array]:
        return self.kernel.features(self.u[: len(self.weights)])

    @cached_property
    def _root(self) -> Array:
        zeros = np.zeros(len(self.u))
        return condition(self.kernel, self.u, zeros, self.noise, len(self.weights)).root

    @cached_property
    def _on_centres(self) -> "Process":
        """The process itself, or else one that is fitted to its values at the inducing points."""
        size = len(self.weights)
        if size == len(self.u):
            return self
        u, noise = self.u[:size], self.noise[:size]
        weights = condition(self.kernel, u, self.linked(u), noise, size).weights
        return replace(self, u=u, noise=noise, weights=weights)

    def without(self, u: Array) -> "Process":
        """The process whose predictions ignore the points that start with the features `u`."""
        exact = self._on_centres
        gone = among(exact.u[:, : u.shape[1]], u)
        # With C⁻¹ = rootᵀ root, the weights lose C⁻¹[:, gone] C⁻¹[gone, gone]⁻¹ weights[gone].
        basis, triangle = np.linalg.qr(exact._root[:, gone])
        lost = exact._root.T @ (basis @ np.linalg.solve(triangle.T, exact.weights[gone]))
        return replace(exact, weights=exact.weights - lost)

    def linked(self, u: Array) -> Array:
        """The prediction on the scale of the link."""
        return np.asarray(ProcessBatch([self]).linked(u)[0])

    def moments(self, u: Array) -> tuple[Array, Array]:
        """The prediction and the deviation of its error."""
        kernel, (z, trend) = self.kernel, self.kernel.features(u)
        local = correlation(half_distances(z, self.centres[0]), kernel.rough)
        cross = kernel.variance * local + trend @ self.centres[1].T + kernel.constant
        explained = cross @ self._root.T
        prior = kernel.variance + kernel.constant + np.vecdot(trend, trend)
        left = prior - np.vecdot(explained, explained)
        mean, error = cross @ self.weights, np.sqrt(np.maximum(left, 0) + self.nugget)
        return self.link.inverse(mean), self.link.spread(mean, error)


class ProcessBatch:
    """Processes, padded with zeros to one size and stacked, so that one pass predicts them all.

    The time of a single query depends on the number of NumPy calls, not on their size.
    """

    def __init__(self, processes: Sequence[Process]) -> None:
        inputs, width = np.max([p.kernel.projection.shape for p in processes], axis=0)
        count, size = len(processes), max(len(p.weights) for p in processes)
        self._rates = np.ones((count, 1, inputs))
        self._projections = np.zeros((count, inputs, width))
        self._centres = np.zeros((count, 2 * width + 1, size))
        self._weights, trends = np.zeros((count, size, 1)), np.zeros((count, DEGREE, inputs))
        for i, p in enumerate(processes):
            (d, columns), n = p.kernel.projection.shape, len(p.weights)
            self._rates[i, 0, :d] = p.kernel.rate
            self._projections[i, :d, :columns] = p.kernel.projection
            z = np.pad(p.centres[0], ((0, 0), (0, width - columns)))
            z += 0.5 * self._projections[i].sum(axis=0)
            # With these rows, one product gives half the squared distances: see `linked`.
            self._centres[i, :, :n] = [*-z.T, *np.full((width, n), 0.5), np.vecdot(z, z) / 2]
            self._weights[i, :n, 0] = p.kernel.variance * p.weights
            trend = polynomials(p.kernel.sizes) @ (p.centres[1].T @ p.weights)
            trends[i, :, :d] = trend.reshape(DEGREE, d)
        self._trends, self._bend = trends.reshape(count, -1, 1), Bend(self._rates)
        self._reaches = np.array([p.kernel.reach for p in processes])[:, None, None]
        self._levels = np.array([[p.kernel.constant * p.weights.sum()] for p in processes])
        rough = [p.kernel.rough for p in processes]
        edges = [0, *(np.flatnonzero(np.diff(rough)) + 1), len(rough)]
        self._runs = [(slice(a, b), rough[a]) for a, b in pairwise(edges)]

    def linked(self, u: Array) -> Array:
        """kernel(u, centres) @ weights for each process, as (P, T).

        The features are (T, D), or (P, T, D) if each process has its own.
        """
        w = self._bend(u[..., : self._rates.shape[2]])
        z = w @ self._projections
        z = np.concatenate([z, z * z, np.ones((*z.shape[:2], 1))], axis=2)
        total = powers(w, self._reaches) @ self._trends
        step = max(_BLOCK // self._weights.size, 16)
        for start in range(0, z.shape[1], step):
            half = z[:, start : start + step] @ self._centres
            np.abs(half, out=half)
            for run, rough in self._runs:
                total[run, start : start + step] += (
                    correlation(half[run], rough) @ self._weights[run]
                )
        return np.asarray(total[..., 0] + self._levels)


@dataclass(frozen=True)
class Regression:
    """A weighted average of processes, plus `level`. With no process it is that constant.

    The variance of its error is `inflation`² times that of the average, plus `doubt`²,
    where `doubt` is the standard error of `level`.
    """

    processes: tuple[Process, ...] = ()
    shares: tuple[float, ...] = ()
    inflation: float = 1.0
    level: float = 0.0
    doubt: float = 0.0

    @cached_property
    def _means(self) -> "Means":
        return Means([self])

    def mean(self, u: Array) -> Array:
        """The prediction (T,) at features (T, D)."""
        return np.asarray(self._means(u)[0])

    def moments(self, u: Array) -> tuple[Array, Array]:
        """The prediction and the deviation of its error, each (T,)."""
        if not self.processes:
            return np.full(len(u), self.level), np.full(len(u), self.doubt)
        mean, deviation = blend(self.shares, [process.moments(u) for process in self.processes])
        return self.level + mean, np.hypot(self.inflation * deviation, self.doubt)

    @cached_property
    def _relevance(self) -> Array:
        squares = (self.processes[0].kernel.projection ** 2).sum(axis=1)
        return np.asarray(np.sqrt(squares / squares.sum() + 0.1 / len(squares)))

    def drawn(self, u: Array, index: int, stream: int = 0) -> Array:
        """One plausible true function: the prediction plus its deviation times one of `fields`."""
        mean, deviation = self.moments(u)
        return np.asarray(mean + deviation * self.fields(u, (index,), stream)[0])

    def fields(self, u: Array, indices: tuple[int, ...], stream: int = 0) -> Array:
        """Smooth random fields (I, T) of unit variance, at features (T, D) or (I, T, D).

        Draws 2k and 2k + 1 are mirror images. Fields with different `stream` are independent.
        """
        heights, frequencies = _fields(indices, stream, u.shape[-1])
        if not self.processes:
            return np.asarray(heights[:, 0].sum(axis=1).repeat(u.shape[-2], axis=1))
        phase = (bend(u, self.processes[0].kernel.rate) * self._relevance) @ frequencies
        field = np.cos(phase) @ heights[:, 0] + np.sin(phase) @ heights[:, 1]
        return np.asarray(field[..., 0])


class Means:
    """The predictions (R, T) of regressions, at features (T, D) or at their own (R, T, D)."""

    def __init__(self, regressions: Sequence[Regression]) -> None:
        terms = [
            (row, share, process)
            for row, regression in enumerate(regressions)
            for share, process in zip(regression.shares, regression.processes, strict=True)
        ]
        terms.sort(key=lambda term: term[2].kernel.rough)
        self._batch = ProcessBatch([process for *_, process in terms]) if terms else None
        self._levels = np.array([regression.level for regression in regressions])[:, None]
        self.varies = bool(terms)
        self._owners = np.array([row for row, *_ in terms], dtype=int)
        self._shares = np.zeros((len(regressions), len(terms)))
        curved: dict[int, Link] = {}
        for column, (row, share, process) in enumerate(terms):
            link = process.link
            if link.high > link.low:
                curved[column] = link
                self._shares[row, column] = share
            else:
                self._shares[row, column] = share * link.scale
                self._levels[row] += share * link.offset
        self._curved = np.array(list(curved), dtype=int)
        self._logits = Logits(list(curved.values())) if curved else None

    def __call__(self, u: Array) -> Array:
        if self._batch is None:
            return self._levels.repeat(u.shape[-2], axis=1)
        values = self._batch.linked(u if u.ndim == 2 else u[self._owners])
        if self._logits:
            values[self._curved] = self._logits.inverse(values[self._curved])
        return np.asarray(self._shares @ values + self._levels)


@lru_cache(maxsize=512)
def _fields(indices: tuple[int, ...], stream: int, inputs: int) -> tuple[Array, Array]:
    """The heights (I, 2, W, 1) and frequencies (I, D, W) of the waves of each draw."""
    waves = [_waves(index // 2, stream, inputs) for index in indices]
    signs = np.array([-1 if index % 2 else 1 for index in indices])[:, None, None]
    heights, frequencies = (np.array(part) for part in zip(*waves, strict=True))
    return (signs * heights)[..., None], frequencies


@lru_cache(maxsize=8192)
def _waves(pair: int, stream: int, inputs: int) -> tuple[Array, Array]:
    # NumPy keeps this generator's numbers the same in every release, and so the bands too.
    rng = np.random.RandomState([pair, stream])
    heights = rng.normal(size=(2, _WAVES)) / np.sqrt(_WAVES)
    return heights, 5 * rng.normal(size=(inputs, _WAVES))


def blend(shares: tuple[float, ...], moments: list[tuple[Array, Array]]) -> tuple[Array, Array]:
    """The mean and deviation of a mixture, from those of its parts."""
    if len(moments) == 1:
        return moments[0]
    means, deviations = np.array(moments).transpose(1, 0, 2)
    mean = np.array(shares) @ means
    return mean, np.sqrt(np.array(shares) @ (deviations**2 + (means - mean) ** 2))
