"""The linear algebra of conditioning on noisy observations: exact, or through inducing points."""

from dataclasses import dataclass

import numpy as np

from emulators._core.types import Array
from emulators._gp.kernel import Kernel

JITTER = 1e-10  # relative to the prior variance


def inverse_root(matrix: Array) -> Array:
    """The inverse of the Cholesky factor, with as little added to the diagonal as will do."""
    jitter = 0.0
    while True:
        try:
            return _invert_lower(np.linalg.cholesky(matrix + np.diag(jitter * matrix.diagonal())))
        except np.linalg.LinAlgError:
            if jitter > 1:
                raise
            jitter = max(10 * jitter, JITTER)


def _invert_lower(lower: Array) -> Array:
    """By blocks, since NumPy has no triangular solver and its general one is six times slower."""
    half = len(lower) // 2
    if half < 24:
        return np.tril(np.linalg.inv(lower))
    inverse = np.zeros_like(lower)
    inverse[:half, :half] = top = _invert_lower(lower[:half, :half])
    inverse[half:, half:] = bottom = _invert_lower(lower[half:, half:])
    inverse[half:, :half] = -bottom @ lower[half:, :half] @ top
    return inverse


@dataclass(frozen=True)
class Posterior:
    """With k the covariances to the centres: mean = k·weights, variance = prior - |root k|².

    With C the covariance of the observations z: `residual` is C⁻¹z, `precision` is the diagonal
    of C⁻¹, and weights = rootᵀ gain z. Leaving out point i shifts z[i] by -residual/precision.
    """

    weights: Array
    root: Array
    gain: Array
    residual: Array
    precision: Array


def condition(kernel: Kernel, u: Array, z: Array, noise: Array, centres: int) -> Posterior:
    """Condition on z at u; through the first `centres` points (FITC) if there are more."""
    if centres >= len(u):
        root = inverse_root(kernel(u, u) + np.diag(noise))
        weights = root.T @ (root @ z)
        return Posterior(weights, root, root, weights, (root * root).sum(axis=0))
    prior = kernel.diagonal(u)
    whiten = inverse_root(kernel(u[:centres], u[:centres]) + np.diag(JITTER * prior[:centres]))
    basis = whiten @ kernel(u[:centres], u)
    noise = noise + np.maximum(prior - (basis * basis).sum(axis=0), 0)
    scaled = basis / np.sqrt(noise)
    values, vectors = np.linalg.eigh(scaled @ scaled.T)
    values = np.maximum(values, JITTER)
    rotated = (vectors.T @ basis) / noise
    gain = rotated / np.sqrt(values * (1 + values))[:, None]
    root = np.sqrt(values / (1 + values))[:, None] * (vectors.T @ whiten)
    residual = z / noise - rotated.T @ (rotated @ z / (1 + values))
    precision = np.maximum(1 / noise - (1 / (1 + values)) @ rotated**2, 1 / (prior + noise))
    return Posterior(root.T @ (gain @ z), root, gain, residual, precision)
