"""Classical kernel regression: the bandwidth, by leave-one-out and L-BFGS-B.

    H* = argmin Σᵢ ‖f̂₋ᵢ - fᵢ‖²,   f̂₋ᵢ = Σ_{j≠i} αⱼ fⱼ,   αⱼ ∝ exp(-(xᵢ - xⱼ)ᵀ H⁻¹ (xᵢ - xⱼ))

The criterion sees the densities only through their Gram matrix, so a thin factor of that matrix
stands in for them, and its gradient is analytic.
"""

from dataclasses import dataclass, replace
from functools import partial

import numpy as np
from scipy.optimize import minimize

from emulators._core.types import Array
from emulators._io.work import Work
from emulators._paper.kernel_model import Kernel, bandwidth_features, log_kernel, normalised

LOG_H_RANGE = (np.log(1e-8), np.log(1e4))  # from the nearest neighbour to the overall mean
_BETA_RANGE = (-6.0, 6.0)
_RIDGE = 2.0  # on β: without it, a small design's adaptive bandwidth fits the noise
_MOST_LEFT_OUT = 1000  # a larger design is judged on this many of its points


@dataclass(frozen=True, eq=False)
class Criterion:
    """The leave-one-out error as a function of θ: log h (one, or one per input), then β if any.

    `factor` has the densities' Gram matrix. With `on_sphere` it has that of their roots, and
    each estimate is scaled to norm 1, as the Hellinger estimator is.
    """

    u: Array
    factor: Array
    on_sphere: bool
    own: Array
    phi: Array | None = None

    @classmethod
    def of(cls, u: Array, rows: Array, on_sphere: bool = False) -> "Criterion":
        factor = gram_factor(rows if on_sphere else rows - rows.mean(axis=0))
        own = np.linspace(0, len(u) - 1, min(len(u), _MOST_LEFT_OUT)).round().astype(int)
        return cls(u, factor, on_sphere, own)

    def __call__(self, theta: Array) -> tuple[float, Array]:
        """The log of the error, which has no unit, and its gradient."""
        count = len(theta) - (0 if self.phi is None else self.phi.shape[1])
        h = np.broadcast_to(np.exp(theta[:count]), self.u.shape[1])
        at, u = self.u[self.own] - 0.5, self.u - 0.5
        logs = log_kernel(self.u[self.own], self.u, h)
        sharpness = np.ones((len(at), 1))
        if self.phi is not None:
            sharpness = np.exp(-self.phi @ theta[count:])[:, None]
            logs *= sharpness
        alpha = normalised(logs, self.own)
        estimate = alpha @ self.factor
        error, slope = self._error(estimate)
        # ∂error/∂log Kᵢⱼ = αᵢⱼ ⟨slopeᵢ, fⱼ - f̂₋ᵢ⟩, and each of its rows sums to zero.
        pull = slope @ self.factor.T
        pull -= (slope * estimate).sum(axis=1, keepdims=True)
        pull *= alpha
        moments = pull @ np.hstack([u**2, u])
        by_row = (moments[:, : len(h)] - 2 * at * moments[:, len(h) :]) * sharpness / h
        gradient = by_row.sum(axis=0) if count > 1 else np.array([by_row.sum()])
        error += 1e-24  # equal densities leave no error to take the log of
        if self.phi is None:
            return float(np.log(error)), gradient / error
        beta, ridge = theta[count:], _RIDGE / len(at)
        by_beta = by_row.sum(axis=1) @ self.phi / error + 2 * ridge * beta
        return float(np.log(error) + ridge * beta @ beta), np.append(gradient / error, by_beta)

    def _error(self, estimate: Array) -> tuple[float, Array]:
        """Σᵢ ‖f̂₋ᵢ - fᵢ‖², and its derivative with respect to the weighted means."""
        if not self.on_sphere:
            residual = estimate - self.factor[self.own]
            return float(np.vdot(residual, residual)), 2 * residual
        norm = np.linalg.norm(estimate, axis=1, keepdims=True)
        unit = estimate / norm
        residual = unit - self.factor[self.own]
        tangent = residual - unit * (unit * residual).sum(axis=1, keepdims=True)
        return float(np.vdot(residual, residual)), 2 * tangent / norm


def gram_factor(rows: Array) -> Array:
    """A matrix with as few columns as will give the same Gram matrix as `rows`."""
    wide = len(rows) < rows.shape[1]
    values, vectors = np.linalg.eigh(rows @ rows.T if wide else rows.T @ rows)
    keep = values >= min(1e-10 * values[-1], values[-1])
    if wide:
        return np.asarray(vectors[:, keep] * np.sqrt(values[keep].clip(0)))
    return np.asarray(rows @ vectors[:, keep])


def descend(criterion: Criterion, start: Array) -> tuple[float, Array]:
    """The local optimum that L-BFGS-B reaches from one start."""
    betas = 0 if criterion.phi is None else criterion.phi.shape[1]
    limits = [LOG_H_RANGE] * (len(start) - betas) + [_BETA_RANGE] * betas
    options = {"maxiter": 200, "ftol": 1e-9, "gtol": 1e-6}
    found = minimize(criterion, start, jac=True, method="L-BFGS-B", bounds=limits, options=options)
    return float(found.fun), found.x


def select(u: Array, rows: Array, on_sphere: bool, kind: str, starts: int, work: Work) -> Kernel:
    """The best kernel of this kind. Each kind starts from the optimum of the simpler one."""
    count, inputs = u.shape
    if count < 3 or not inputs:  # leaving one out leaves no choice to make
        return Kernel(u, np.full(inputs, 0.25))
    criterion = Criterion.of(u, rows, on_sphere)
    spacing = np.log(inputs * count ** (-2 / inputs) / 6)
    shifts = np.linspace(-3, 3, starts + 2)[1:-1, None] * 1.5
    theta = np.repeat(_best(criterion, spacing + shifts, work), inputs)
    if kind != "isotropic" and inputs > 1:
        # The criterion is flat near its limits, and a start there would never leave.
        around = theta.clip(spacing - 4, spacing + 2)
        scattered = around + np.random.default_rng(0).normal(size=(starts - 1, inputs))
        theta = _best(criterion, np.vstack([theta, scattered]), work)
    if kind != "adaptive":
        return Kernel(u, np.exp(theta))
    phi = bandwidth_features(u[criterion.own], u, criterion.own)
    centre = phi.mean(axis=0)
    start = np.concatenate([theta, np.zeros(inputs + 1)])
    theta = _best(replace(criterion, phi=phi - centre), start[None], work)
    return Kernel(u, np.exp(theta[:inputs]), theta[inputs:], centre)


def _best(criterion: Criterion, starts: Array, work: Work) -> Array:
    pairs = len(criterion.own) * len(criterion.u)
    evaluations = len(starts) * (10 + 4 * starts.shape[1])
    seconds = evaluations * pairs * (1e-8 + 1e-10 * criterion.factor.shape[1])
    found = work.map(partial(descend, criterion), starts.clip(*LOG_H_RANGE), seconds=seconds)
    # Among optima that differ only by rounding, the first wins, in any unit of the output.
    least = min(value for value, _ in found)
    return next(theta for value, theta in found if value <= least + 1e-7)
