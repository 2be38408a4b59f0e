"""What the signs and functions of an expression do to numbers and to curves."""

from collections.abc import Callable
from functools import reduce
from typing import Any, TypeAlias

import numpy as np

from emulators._core.curve import Curve
from emulators._core.errors import InputError
from emulators._core.types import Array

Value: TypeAlias = Array | Curve


def _condition(test: Callable[..., Any]) -> Callable[..., Array]:
    """1 or 0; a missing value gives NaN, so that it is not counted as false."""
    return lambda *values: np.where(
        reduce(np.logical_or, map(np.isnan, values)), np.nan, test(*values)
    )


def _logic(decisive: bool) -> Callable[[Array, Array], Array]:
    """`or` is decided by one true side, and `and` by one false side, whatever the other is."""

    def combine(a: Array, b: Array) -> Array:
        decided = (abs(a) > 0) | (abs(b) > 0) if decisive else (a == 0) | (b == 0)
        undecided = np.where(np.isnan(a) | np.isnan(b), np.nan, float(not decisive))
        return np.where(decided, float(decisive), undecided)

    return combine


def _where(condition: Array, a: Array, b: Array) -> Array:
    return np.where(np.isnan(condition), np.nan, np.where(condition != 0, a, b))


def _extreme(pick: np.ufunc) -> Callable[[Curve], Array]:
    return lambda curve: pick.reduce(curve.values, axis=-1)


def _place_of(pick: np.ufunc) -> Callable[[Curve], Array]:
    def place(curve: Curve) -> Array:
        reached = curve.values == pick.reduce(curve.values, axis=-1, keepdims=True)
        return np.where(reached.any(axis=-1), curve.coordinates[reached.argmax(axis=-1)], np.nan)

    return place


def _integral(curve: Curve) -> Array:
    """By trapezoids between the steps that a run has."""
    t, y = curve.coordinates, curve.values
    present = ~np.isnan(y)
    if present.all():
        return np.asarray(np.trapezoid(y, t))
    before = np.maximum.accumulate(np.where(present, np.arange(len(t)), 0), axis=-1)[..., :-1]
    areas = (y[..., 1:] + np.take_along_axis(y, before, -1)) / 2 * (t[1:] - t[before])
    return np.where(present.any(axis=-1), np.nansum(areas, axis=-1), np.nan)


def _mean(curve: Curve) -> Array:
    """Over the coordinate, so that steps which lie close together count for less."""
    span = _integral(Curve(curve.coordinates, np.where(np.isnan(curve.values), np.nan, 1.0)))
    return np.where(span > 0, _integral(curve) / span, np.fmax.reduce(curve.values, axis=-1))


CONSTANTS = {"pi": np.pi, "e": np.e}
CONDITIONS: dict[str, Callable[..., Array]] = {
    "<": _condition(np.less),
    "<=": _condition(np.less_equal),
    ">": _condition(np.greater),
    ">=": _condition(np.greater_equal),
    "==": _condition(np.equal),
    "!=": _condition(np.not_equal),
    "not": _condition(np.logical_not),
    "and": _logic(decisive=False),
    "or": _logic(decisive=True),
}
_SIGNS: dict[str, Callable[..., Array]] = {
    "+": np.add,
    "-": np.subtract,
    "*": np.multiply,
    "/": np.divide,
    "//": np.floor_divide,
    "%": np.mod,
    "**": np.power,
    **CONDITIONS,
}
_OF_ONE = (
    "abs sign sqrt cbrt exp expm1 log log2 log10 log1p floor ceil round sin cos tan asin acos atan "
    "arcsin arccos arctan sinh cosh tanh asinh acosh atanh degrees radians"
)
# Each with the number of its arguments.
FUNCTIONS: dict[str, tuple[Callable[..., Array], int]] = {
    **{name: (getattr(np, name), 1) for name in _OF_ONE.split()},
    **{name: (getattr(np, name), 2) for name in ("atan2", "arctan2", "hypot", "pow")},
    "where": (_where, 3),
}
REDUCTIONS: dict[str, Callable[[Curve], Array]] = {
    "max": _extreme(np.fmax),
    "min": _extreme(np.fmin),
    "argmax": _place_of(np.fmax),
    "argmin": _place_of(np.fmin),
    "mean": _mean,
    "integral": _integral,
}
_OF_SEVERAL: dict[str, Callable[..., Array]] = {
    "max": lambda *values: reduce(np.maximum, values),
    "min": lambda *values: reduce(np.minimum, values),
}
ALWAYS_WHOLE = {"round", "floor", "ceil", "sign", "//", *CONDITIONS}
KEEPING_WHOLE = {"+", "-", "*", "%", "**", "abs", "max", "min", "where"}
WITH_POLES = {"/", "//", "**", "pow", "log", "log2", "log10", "log1p", "atanh"}
NAMES = {*_SIGNS, *FUNCTIONS, *REDUCTIONS}


def check_count(name: str, count: int) -> None:
    wanted = FUNCTIONS[name][1] if name in FUNCTIONS else 1
    if count != wanted and name not in _SIGNS and name not in _OF_SEVERAL:
        raise InputError(f"{name}() takes {wanted} argument{'s' * (wanted > 1)}; got {count}.")


def apply(name: str, arguments: list[Value]) -> Value:
    if name in REDUCTIONS and len(arguments) == 1:
        if not isinstance(arguments[0], Curve):
            raise InputError(f"{name}() of one argument needs a curve, and got a number.")
        return np.asarray(REDUCTIONS[name](arguments[0]))
    function = _SIGNS.get(name) or _OF_SEVERAL.get(name) or FUNCTIONS[name][0]
    steps = [value.coordinates for value in arguments if isinstance(value, Curve)]
    if not steps:
        return np.asarray(function(*arguments))
    if not all(np.array_equal(steps[0], other) for other in steps[1:]):
        raise InputError("its curves have different coordinates. Reduce each to a number first.")
    return Curve(
        steps[0], function(*(a.values if isinstance(a, Curve) else a[..., None] for a in arguments))
    )


def value_at(name: str, curve: Curve, at: Array) -> Array:
    """On the line between two steps. A place that differs between runs gives NaN past the ends."""
    t = curve.coordinates
    slack = 1e-9 * (t[-1] - t[0])
    outside = (at < t[0] - slack) | (at > t[-1] + slack)
    if at.ndim == 0 and outside:
        raise InputError(f"{name} runs from {t[0]:g} to {t[-1]:g}, so it has no value at {at:g}.")
    place = np.interp(np.nan_to_num(at, nan=t[0]), t, np.arange(len(t))).round(9)
    shape = np.broadcast_shapes(at.shape, curve.values.shape[:-1])
    values = np.broadcast_to(curve.values, (*shape, len(t)))
    before, after = (
        np.take_along_axis(values, np.broadcast_to(step, shape).astype(int)[..., None], -1)[..., 0]
        for step in (np.floor(place), np.ceil(place))
    )
    return np.where(outside | np.isnan(at), np.nan, before + place % 1 * (after - before))
