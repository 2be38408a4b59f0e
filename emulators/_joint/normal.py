"""The normal law's distribution function, with NumPy alone."""

import math

import numpy as np

from emulators._core.types import Array

_Z = np.linspace(-37, 9, 9201)
_LOG_CDF = np.log([0.5 * math.erfc(-z / math.sqrt(2)) for z in _Z])


def log_cdf(z: Array) -> Array:
    """To about 3e-6, by interpolation; far out, by the leading term."""
    beyond = np.minimum(z, _Z[0])
    return np.asarray(np.interp(z, _Z, _LOG_CDF) - (beyond**2 - _Z[0] ** 2) / 2)


def log_pdf(z: Array) -> Array:
    return np.asarray(-0.5 * (z * z + math.log(2 * math.pi)))


def log_between(low: Array, high: Array) -> Array:
    """log P(low < Z < high); by the midpoint where the two are too close for the table."""
    near, far = np.where(low + high < 0, (high, low), (-low, -high))
    top, width = log_cdf(near), np.maximum(high - low, 1e-300)
    wide = top + np.log(np.maximum(-np.expm1(log_cdf(far) - top), 1e-300))
    narrow = log_pdf((low + high) / 2) + np.log(width)
    return np.asarray(np.where(width * (1 + abs(near)) < 0.05, narrow, wide))
