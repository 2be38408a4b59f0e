"""Kernel regression's predictions. `kernel_regression.py` has the formulas and fits it."""

from dataclasses import dataclass, replace

import numpy as np

from emulators._core.densities import cell_knots
from emulators._core.inputs import among
from emulators._core.knots import Knots
from emulators._core.types import Array

_FLOOR = -100.0  # smaller log weights change nothing, and subnormal numbers are slow


def log_kernel(at: Array, u: Array, h: Array) -> Array:
    """-(x₀ - xᵢ)ᵀ H⁻¹ (x₀ - xᵢ), but for a constant in each row, which normalising removes."""
    centred = u - 0.5
    logs = (2 * (at - 0.5) / h) @ centred.T
    logs -= centred**2 @ (1 / h)
    return np.asarray(logs)


def normalised(logs: Array, own: Array | None = None) -> Array:
    """αᵢ = Kᵢ / Σⱼ Kⱼ, in place. The largest K is scaled to 1, so the sum cannot underflow.

    `own` names, for each row, a point to leave out.
    """
    left_out = (np.arange(len(logs)), own)
    if own is not None:
        logs[left_out] = -np.inf
    logs -= logs.max(axis=1, keepdims=True)
    weights = np.exp(np.maximum(logs, _FLOOR, out=logs), out=logs)
    if own is not None:
        weights[left_out] = 0
    weights /= weights.sum(axis=1, keepdims=True)
    return np.asarray(weights)


def bandwidth_features(at: Array, u: Array, own: Array | None = None) -> Array:
    """φ(x₀) of the adaptive bandwidth: its place, and the log distance to its √N-th neighbour."""
    at = at.clip(0, 1)
    squares = ((at - 0.5) ** 2).sum(axis=1, keepdims=True) - log_kernel(at, u, np.ones(u.shape[1]))
    k = min(int(len(u) ** 0.5) - (own is None), len(u) - 1)
    reach = np.partition(squares, k, axis=1)[:, k]
    return np.column_stack([at - 0.5, np.log(np.maximum(reach, 1e-12)) / 2])


@dataclass(frozen=True, eq=False)
class Kernel:
    """The weights of the design `u`, with H(x₀) = diag(h) exp(βᵀ (φ(x₀) - centre))."""

    u: Array
    h: Array
    beta: Array | None = None
    centre: Array | None = None

    def weights(self, at: Array, own: Array | None = None) -> Array:
        logs = log_kernel(at.clip(-1e100, 1e100), self.u, self.h)
        if self.beta is not None:
            logs *= np.exp((self.centre - bandwidth_features(at, self.u, own)) @ self.beta)[:, None]
        return normalised(logs, own)


@dataclass(frozen=True, eq=False)
class KernelRegression:
    """A weighted mean of `rows`: masses, their roots (`squared`), or quantiles at `levels`.

    `edges` are those of the grid's cells; quantiles are on a scale where they span 0 to 1.
    """

    kernel: Kernel
    rows: Array
    edges: Array
    squared: bool = False
    levels: Array | None = None

    def without(self, u: Array) -> "KernelRegression":
        """The same regression on all points but `u`."""
        kept = ~among(self.kernel.u, u)
        return replace(
            self, kernel=replace(self.kernel, u=self.kernel.u[kept]), rows=self.rows[kept]
        )

    def knots(self, u: Array, own: Array | None = None) -> Knots:
        mean = self.kernel.weights(u, own) @ self.rows
        if self.levels is None:
            return cell_knots(self.edges, mean**2 if self.squared else mean)
        rising = np.maximum.accumulate(mean, axis=1)
        return Knots(self.levels, self.edges[0] + rising * (self.edges[-1] - self.edges[0]))
