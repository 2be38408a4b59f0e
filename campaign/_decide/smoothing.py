"""A smooth stand-in for numbers that are costly to work out, and a little noisy."""

from collections.abc import Callable

import numpy as np
from scipy.spatial.distance import cdist

from campaign._plan.space import Floats

_LENGTH = 4.0  # of the kernel, in deviations of the points: so long that it acts as a cubic spline
_RIDGES = np.logspace(-9, 2, 23)


def smoothed(u: Floats, values: Floats) -> Callable[[Floats], Floats]:
    """Regress each column of `values` (N, C) on the features `u` (N, D).

    A first fit tells which features matter, so that the others do not blur the second.
    """
    spread = u.std(axis=0)
    rates = np.divide(1, spread, out=np.zeros_like(spread), where=np.ptp(u, axis=0) > 0)
    first = _kernel_ridge(u, values, rates)
    fitted, size = first(u), values.std(axis=0) + 1e-300
    shuffled, effects = np.random.default_rng(0).permutation(u), np.zeros(len(rates))
    for feature in np.flatnonzero(rates):
        moved = np.where(np.arange(len(rates)) == feature, shuffled, u)
        effects[feature] = ((first(moved) - fitted).std(axis=0) / size).max()
    if not effects.any():
        return first
    return _kernel_ridge(u, values, rates * effects / effects.max())


def _kernel_ridge(u: Floats, values: Floats, rates: Floats) -> Callable[[Floats], Floats]:
    """With Matérn's 3/2 kernel, and for each column the ridge of least leave-one-out error."""

    def kernel(at: Floats) -> Floats:
        distance = cdist(at * rates, u * rates) / _LENGTH
        return np.asarray((1 + distance) * np.exp(-distance))

    centre = values[0] + (values - values[0]).mean(axis=0)  # exact for a constant
    eigenvalues, vectors = np.linalg.eigh(kernel(u))
    inverses, projected = 1 / (eigenvalues + _RIDGES[:, None]), vectors.T @ (values - centre)
    weights = vectors @ (inverses[..., None] * projected)  # (ridges, N, C)
    left_out = weights / (inverses @ vectors.T**2)[..., None]
    best = np.square(left_out).sum(axis=1).argmin(axis=0)
    chosen = weights[best, :, np.arange(len(best))].T
    return lambda at: centre + kernel(at) @ chosen
