"""Means over a law, by Gauss's rule on each segment between its knots."""

from collections.abc import Callable
from functools import cache
from typing import Any

import numpy as np

from emulators._core import knots as arithmetic
from emulators._core.knots import Knots, above, below, quantile, rounded, upper_quantile
from emulators._core.spline import Spline, within
from emulators._core.types import Array

_ORDER = 12
_MOST_TERMS = 20_000  # whole numbers that are summed one by one
_NEGLIGIBLE = np.array([[1e-30]])  # the chance in each tail that such a sum leaves out


def moments(knots: Knots, whole: bool) -> Array:
    """Means and variances (T, 2)."""
    if not isinstance(knots, Spline):
        return arithmetic.moments(knots, whole)
    if whole:
        return arithmetic.moments(_subdivided(knots), whole)
    shares, weights = _gauss(3)
    mass = (np.diff(np.atleast_2d(knots.p))[..., None] * weights).reshape(-1, 3 * _cells(knots))
    values = within(knots, shares).reshape(len(knots.q), -1)
    origin = values[:, values.shape[1] // 2, None]  # so that a lone atom comes out exactly
    mean = origin + np.vecdot(mass, values - origin)[:, None]
    return np.column_stack([mean, np.vecdot(mass, (values - mean) ** 2)])


def expectation(
    knots: Knots, whole: bool, function: Callable[[Array], Any], low: float, high: float
) -> Array:
    """E[function(Y); low <= Y <= high] and P(low <= Y <= high), for one law."""
    values, mass = (_terms if whole else _nodes)(knots, low, high)
    values, mass = values[mass > 0], mass[mass > 0]
    try:
        results = np.broadcast_to(np.asarray(function(values), float), values.shape)
    except (TypeError, ValueError):  # it takes one number at a time, as SciPy allows
        results = np.array([function(value) for value in values.tolist()], float)
    return np.array([mass @ results, mass.sum()])


def _nodes(knots: Knots, low: float, high: float) -> tuple[Array, Array]:
    """The values and weights of a quadrature over the part of the law from `low` to `high`."""
    lower = below(knots, np.array([[low]]), strict=True).item()
    upper = above(knots, np.array([[high]])).item()
    shares, weights = _gauss(_ORDER)
    if lower <= 0.5:
        ends, inverse = knots.p.ravel().clip(lower, max(1 - upper, lower)), quantile
    else:  # from the top, so that a small chance keeps its digits
        start = above(knots, np.nextafter([[low]], -np.inf)).item()
        ends, inverse = (1 - knots.p.ravel()).clip(min(upper, start), start), upper_quantile
    # A far tail may lie within one segment, so the outer ones are halved again and again.
    span = np.ptp(ends) * 0.5 ** np.arange(1, 41)
    ends = np.unique(np.concatenate([ends, ends.min() + span, ends.max() - span]))
    levels = ends[:-1, None] + np.diff(ends)[:, None] * shares
    values = inverse(knots, levels.reshape(1, -1))[0].clip(low, high)
    return values, np.outer(np.diff(ends), weights).ravel()


def _terms(knots: Knots, low: float, high: float) -> tuple[Array, Array]:
    """The whole numbers from `low` to `high`, and their chances."""
    low, high = np.ceil(low), np.floor(high)
    first = max(low, rounded(quantile(knots, _NEGLIGIBLE)).item())
    last = min(high, rounded(upper_quantile(knots, _NEGLIGIBLE)).item())
    if last - first > _MOST_TERMS:
        values, mass = _nodes(knots, low - 0.5, high + 0.5)
        return rounded(values), mass
    values = np.arange(first, last + 1)
    return values, arithmetic.between(knots, values[None] - 0.5, values[None] + 0.5)[0]


def _subdivided(knots: Spline) -> Knots:
    """Straight segments that follow the spline closely, as far as the last 1/8 of each end one."""
    shares = np.arange(8) / 8
    p, q = np.atleast_2d(knots.p), within(knots, shares).reshape(len(knots.q), -1)
    p = (p[:, :-1, None] + np.diff(p)[..., None] * shares).reshape(len(p), -1)
    q[:, 0] = q[:, 1]
    return Knots(np.pad(p, ((0, 0), (0, 1)), constant_values=1), np.hstack([q, q[:, -1:]]))


def _cells(knots: Knots) -> int:
    return int(knots.p.shape[-1] - 1)


@cache
def _gauss(order: int) -> tuple[Array, Array]:
    """The nodes and weights of Gauss and Legendre's rule on [0, 1]."""
    nodes, weights = np.polynomial.legendre.leggauss(order)
    return (nodes + 1) / 2, weights / 2
