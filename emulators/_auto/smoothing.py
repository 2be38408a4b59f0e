"""Smooth a sample's quantile function, and carry its tails past the data.

The smoothing acts on the log slope of the quantile against the normal score. That is constant for
a normal law and a line for a lognormal one, any value of it gives a valid law, and its errors in
separate cells are independent, with a variance that depends only on the cell's count.
"""

from itertools import product

import numpy as np
from scipy.special import digamma, ndtri, polygamma

from emulators._auto.levels import LEVELS, MASS, NORMAL
from emulators._core.types import Array

_CELL = 3  # fewest samples in a cell
_MOST = 1_000_000  # samples beyond which more would not change a smooth shape
_CENTRES = (NORMAL[1:] + NORMAL[:-1]) / 2


def smooth_quantiles(values: Array, worth: float = 1.0) -> Array:
    """Quantiles at LEVELS of the law behind `values`, each of which is worth `worth` samples."""
    values, count = np.sort(values), len(values)
    if count < 4 * _CELL or values[0] == values[-1]:
        return np.asarray(values.mean() + values.std() * NORMAL)
    ranks = [0]
    for rank in np.rint(LEVELS * (count - 1)).astype(int):
        if min(rank - ranks[-1], count - 1 - rank) >= _CELL:
            ranks.append(rank)
    edges = np.array([*ranks, count - 1])
    z, sizes = ndtri((edges + 0.625) / (count + 0.25)), np.diff(edges)
    slopes = np.diff(values[edges]) / np.diff(z)
    slopes = np.maximum(slopes, 0.01 * np.median(slopes[slopes > 0]))
    logs = np.log(slopes) + np.log(sizes) - digamma(sizes)
    log_slope = _regress((z[1:] + z[:-1]) / 2, logs, polygamma(1, sizes) / min(worth, 1))
    q = np.concatenate([[0], np.cumsum(np.exp(log_slope) * np.diff(NORMAL))])
    return np.asarray(q + np.median(values[edges] - np.interp(z, NORMAL, q)))


def smooth_family(base: Array, modes: Array, runs: float, sizes: Array) -> tuple[Array, Array]:
    """Take the ripples out of a mean shape from `runs` samples, and out of its modes (C, K).

    `sizes` (C,) are the root mean squares of the modes' scores.
    """
    count = int(min(runs, _MOST))
    smooth = smooth_quantiles(np.interp((np.arange(count) + 0.5) / count, LEVELS, base))
    # A mode stretches each cell by some factor, and those factors are what is smoothed.
    steps = np.diff(base) + 1e-12
    noise = 2 / (count * np.diff(LEVELS))  # doubled, since the modes were fitted to this noise
    stretch = _smooth_stretches(np.diff(modes) / steps * sizes[:, None], noise) / sizes[:, None]
    curves = np.cumsum(np.pad(stretch * np.diff(smooth), ((0, 0), (1, 0))), axis=1)
    # Smoothing should change no mean and no mean absolute deviation.
    smooth, curves = smooth - smooth @ MASS, curves - (curves @ MASS)[:, None]
    size = np.sign(base) * MASS
    unit = smooth / (smooth @ size)
    return unit * (base @ size), curves + ((modes - curves) @ size)[:, None] * unit


def _smooth_stretches(stretches: Array, noise: Array) -> Array:
    """Smooth each row (C, K - 1) as much as its evidence allows, given each cell's `noise`."""
    seen = noise < 2
    if seen.sum() < 2:
        return stretches
    z = _CENTRES[seen]
    gap = _CENTRES.clip(z[0], z[-1])[:, None] - z
    evidence, curves = [], []
    for length, height in product((0.35, 0.6, 1.2), (0.01, 0.03, 0.1, 0.3)):
        kernel = 0.1 * np.exp(-(gap**2) / 18) + height**2 * np.exp(-((gap / length) ** 2) / 2)
        covariance = kernel[seen] + np.diag(noise[seen])
        weights = np.linalg.solve(covariance, stretches[:, seen].T).T
        fit = np.vecdot(weights, stretches[:, seen])
        evidence.append(-(fit + np.linalg.slogdet(covariance)[1]) / 2)
        curves.append(weights @ kernel.T)
    shares = np.exp(evidence - np.max(evidence, axis=0))
    return np.asarray(np.einsum("mc,mck->ck", shares / shares.sum(axis=0), curves))


def _regress(z: Array, logs: Array, noise: Array) -> Array:
    """Average Gaussian processes of several roughnesses by their evidence."""
    # Beyond the data the log slope goes on as it was going, but levels off.
    inside = _CENTRES.clip(z[0], z[-1])
    at = inside + 2.5 * np.tanh((_CENTRES - inside) / 2.5)
    both = np.concatenate([z, at])[:, None]
    gap = np.abs(both - z)
    line, wide, fine = both * z, (1 + gap / 2) * np.exp(-gap / 2), (1 + 4 * gap) * np.exp(-4 * gap)
    fine *= np.exp(-(both**2 + z**2) / 8)  # detail in the tails could not be told from noise
    # Each tail may grow heavier or lighter by itself, and then goes on doing so past the data.
    for side in (1, -1):
        line = (
            line + 2 * np.logaddexp(0, 2 * side * both - 3) * np.logaddexp(0, 2 * side * z - 3) / 4
        )
    centre, n = logs @ (1 / noise) / (1 / noise).sum(), len(z)
    evidence, curves = [], []
    for a, b, c in [(0.0, 0.0, 0.0), *product((0.05, 0.3), (0.02, 0.15, 0.6, 2.0), (0, 0.15, 1))]:
        kernel = 4 + a**2 * line + b**2 * wide + c**2 * fine
        covariance = kernel[:n] + np.diag(noise)
        weights = np.linalg.solve(covariance, logs - centre)
        evidence.append(-(weights @ (logs - centre) + np.linalg.slogdet(covariance)[1]) / 2)
        curves.append(kernel[n:] @ weights)
    evidence[0] += np.log(len(evidence))  # half the prior weight is on the normal law itself
    shares = np.exp(evidence - np.max(evidence))
    return np.asarray(centre + shares @ curves / shares.sum())


def standardised(q: Array, power: int) -> Array:
    """Quantile functions (..., K) moved to mean 0 and scaled so that E|z|^power is 1."""
    q = q - (q @ MASS)[..., None]
    return np.asarray(q / np.maximum((np.abs(q) ** power @ MASS) ** (1 / power), 1e-300)[..., None])
