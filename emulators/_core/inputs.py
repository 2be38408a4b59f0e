"""A simulator's inputs, and how users' points become features in the unit cube."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from numbers import Real
from typing import Any

import numpy as np

from emulators._core.errors import InputError, as_numbers, suggestion
from emulators._core.types import Array

_SLACK = 1e-9  # rounding must not make a design's own corner an extrapolation
_LOG_RATIO = 100  # a narrower range gains little from a log scale


@dataclass(frozen=True)
class Input:
    """One input of a simulator: a range of numbers, or a set of choices.

    Parameters
    ----------
    low : float, default 0
        The lower end of the range.
    high : float, default 0
        The upper end. An input with ``low == high`` is fixed.
    log : bool, default False
        Whether the input is sampled and modelled on a log scale; `low` must be above 0.
    integer : bool, default False
        Whether it takes whole numbers only.
    choices : sequence of str or of numbers, optional
        The values of a categorical input, in place of a range.

    Examples
    --------
    >>> emulators.Input(1, 1000, log=True).high
    1000
    >>> emulators.Input(choices=["film", "ceramic"]).choices
    ('film', 'ceramic')
    """

    low: float = 0.0
    high: float = 0.0
    log: bool = False
    integer: bool = False
    choices: tuple[str | float, ...] = ()

    def __post_init__(self) -> None:
        if isinstance(self.choices, str) or not all(
            isinstance(end, Real) for end in (self.low, self.high)
        ):
            raise InputError("An input is Input(low, high) of two numbers, or Input(choices=[…]).")
        plain = tuple(c.item() if isinstance(c, np.generic) else c for c in self.choices)
        object.__setattr__(self, "choices", plain)
        if not (0 <= self.high - self.low < math.inf):
            raise InputError(f"An input needs finite low <= high; got {self.low} and {self.high}.")
        if self.log and self.low <= 0:
            raise InputError(f"A log input needs low > 0; got {self.low}.")

    @classmethod
    def from_values(cls, values: Any) -> "Input":
        """Infer an input from its values, as `fit` does.

        Parameters
        ----------
        values : array_like
            A column of numbers or of text.

        Returns
        -------
        Input
            Choices for text, or else the range of the numbers. It is on a log scale if they cover
            a factor of 100 and are much more evenly spread there.

        Examples
        --------
        >>> emulators.Input.from_values([1.0, 10.0, 100.0, 1000.0]).log
        True
        """
        return infer("values", np.asarray(values))

    def encode(self, values: Any) -> Array:
        """Turn values into the features that emulators regress on.

        Parameters
        ----------
        values : array_like
            T values of this input.

        Returns
        -------
        ndarray
            (T, 1) for a range, which is mapped to [0, 1]; (T, C) with a single 1 in each row for
            C choices; (T, 0) for a fixed input.

        Examples
        --------
        >>> emulators.Input(1, 100, log=True).encode([1, 10, 100]).ravel()
        array([0. , 0.5, 1. ])
        """
        return encode({"values": self}, {"values": values}).u


@dataclass(frozen=True)
class Points:
    """Encoded points: features `u` (T, D), and the inputs that left their ranges.

    `fractional` are the whole-number inputs that were given a fraction.
    """

    u: Array
    single: bool
    outside: tuple[str, ...]
    fractional: tuple[str, ...] = ()


def width(spec: Input) -> int:
    """How many features an input gives: none if constant, one per choice if categorical."""
    if spec.choices:
        return len(spec.choices) if len(spec.choices) > 1 else 0
    return int(spec.high > spec.low)


def feature_names(inputs: Mapping[str, Input]) -> list[str]:
    """The input that each feature comes from."""
    return [name for name, spec in inputs.items() for _ in range(width(spec))]


def among(u: Array, others: Array) -> Array:
    """Whether each row of features is one of `others`."""
    known = set(map(tuple, others.tolist()))
    return np.array([tuple(row) in known for row in u.tolist()], dtype=bool)


def columns(x: Any, names: list[str] | None = None) -> tuple[dict[str, Array], bool]:
    """Equally long named columns from any form of `x`, and whether it was one bare point."""
    named = _named(x)
    if named is None:
        named = _split_array(x, names)
    elif names is not None:
        _check_names(list(named), names)
    try:
        arrays = {name: np.asarray(named[name]) for name in names or named}
    except ValueError:
        raise InputError("Each input must be one value or a flat column of values.") from None
    if not arrays:
        raise InputError("x must have at least one input; got none.")
    shapes = {array.shape for array in arrays.values()} - {()}
    if len(shapes) > 1 or any(len(shape) > 1 for shape in shapes):
        got = ", ".join(f"{name} {array.shape}" for name, array in arrays.items())
        raise InputError(f"The inputs must be flat columns of one length; got {got}.")
    if not shapes:
        return {name: array[None] for name, array in arrays.items()}, True
    shape = shapes.pop()
    return {name: np.broadcast_to(array, shape) for name, array in arrays.items()}, False


def infer(name: str, column: Array) -> Input:
    """The input that a column spans: choices for text, or else a range."""
    if column.dtype.kind in "US" or (
        column.dtype.kind == "O" and any(isinstance(value, str) for value in column)
    ):
        if not all(isinstance(value, str) for value in column):
            raise InputError(f"Input {name!r} mixes text with other values; use one kind.")
        return Input(choices=tuple(sorted(set(column.tolist()))))
    values = _finite(name, column)
    log = _looks_logarithmic(np.unique(values))
    return Input(float(values.min()), float(values.max()), log, column.dtype.kind in "iub")


def _looks_logarithmic(values: Array) -> bool:
    """Whether the values spread much more evenly on a log scale."""
    low, high = float(values.min()), float(values.max())
    if low <= 0 or high < _LOG_RATIO * low:
        return False
    levels = np.unique(np.append(values[:: 1 + len(values) // 2000], [low, high]))
    even = np.linspace(0, 1, len(levels))
    linear = abs((levels - low) / (high - low) - even).mean()
    logarithmic = abs(np.log(levels / low) / np.log(high / low) - even).mean()
    return len(levels) > 2 and bool(2 * logarithmic < linear)


def encode(inputs: Mapping[str, Input], x: Any) -> Points:
    """Scale numbers to [0, 1], through the log where declared; one-hot the choices."""
    if type(x) is dict and (point := _plain_point(inputs, x)) is not None:
        return point
    named, single = columns(x, list(inputs))
    blocks, outside, fractional = [], [], []
    for name, spec in inputs.items():
        if spec.choices:
            block = _one_hot(name, spec, named[name])
        else:
            block = _scaled(name, spec, named[name])[:, None]
            if block.size and (block.min() < -_SLACK or block.max() > 1 + _SLACK):
                outside.append(name)
            if spec.integer and _has_fraction(_finite(name, named[name])):
                fractional.append(name)
        blocks.append(block[:, : width(spec)])
    return Points(np.concatenate(blocks, axis=1), single, tuple(outside), tuple(fractional))


def _has_fraction(values: Array) -> bool:
    return bool((abs(values - values.round()) > _SLACK).any())


def _plain_point(inputs: Mapping[str, Input], x: dict[str, Any]) -> Points | None:
    """A fast path for one point of plain numbers within their ranges; None for any other query."""
    if len(x) != len(inputs):
        return None
    u = []
    for name, spec in inputs.items():
        value, low, high = x.get(name), spec.low, spec.high
        if spec.choices or not isinstance(value, float | int) or not low <= value <= high:
            return None
        if spec.integer and value % 1:
            return None
        if high > low:
            u.append(_position(spec, value))
    return Points(np.array([u], dtype=float), True, ())


def _position(spec: Input, values: Any) -> Any:
    if spec.log:
        return np.log(values / spec.low) / np.log(spec.high / spec.low)
    return (values - spec.low) / (spec.high - spec.low)


def _scaled(name: str, spec: Input, column: Array) -> Array:
    values = _finite(name, column)
    if spec.high == spec.low:
        return np.where(np.isclose(values, spec.low, rtol=_SLACK, atol=0), 0.0, np.inf)
    if spec.log and (values <= 0).any():
        raise InputError(f"Input {name!r} is on a log scale and must be > 0; got {values.min()}.")
    return np.asarray(_position(spec, values))


def _one_hot(name: str, spec: Input, column: Array) -> Array:
    # An array that mixes text and numbers holds its numbers as text.
    places: dict[Any, int] = {str(choice): i for i, choice in enumerate(spec.choices)}
    places.update({choice: i for i, choice in enumerate(spec.choices)})
    try:
        return np.eye(len(spec.choices))[[places[value] for value in column.tolist()]]
    except (KeyError, TypeError) as error:
        known = ", ".join(map(repr, spec.choices))
        raise InputError(f"Input {name!r} must be one of {known}; got {error}.") from None


def _finite(name: str, column: Array) -> Array:
    values = as_numbers(f"Input {name!r}", column)
    if not np.isfinite(values).all():
        row = int(np.argmin(np.isfinite(values)))
        raise InputError(f"Input {name!r} must be finite; got {values[row]} in row {row}.")
    return values


def _named(x: Any) -> dict[str, Any] | None:
    if isinstance(x, np.ndarray):
        return {name: x[name] for name in x.dtype.names} if x.dtype.names else None
    if isinstance(x, list | tuple) and x and all(isinstance(row, Mapping) for row in x):
        for row in x:
            _check_names(list(row), list(x[0]))
        return {str(name): [row[name] for row in x] for name in x[0]}
    if hasattr(x, "columns"):
        keys = list(x.columns)
    elif hasattr(x, "keys"):
        keys = list(x.keys())
    else:
        return None
    if not isinstance(x, Mapping) and not all(isinstance(key, str) for key in keys):
        return None  # a frame or a series with no names is an array
    return {str(key): x[key] for key in keys}


def _split_array(x: Any, names: list[str] | None) -> dict[str, Any]:
    try:
        array = np.asarray(x)
        if array.dtype.kind == "U":
            array = np.asarray(x, dtype=object)  # keep the numbers of a mixed list as numbers
    except ValueError:
        raise InputError("The rows of x must all have the same length.") from None
    if array.ndim < 2 and (names is None or len(names) == 1):
        return {names[0] if names else "x1": array}
    if array.ndim in (1, 2):
        names = names or [f"x{j + 1}" for j in range(array.shape[-1])]
        if array.shape[-1] == len(names):
            return dict(zip(names, array.T, strict=True))
    wanted = f"(points, {len(names)}), for {', '.join(names)}" if names else "(points, inputs)"
    raise InputError(f"x must be named columns or an array {wanted}; got shape {array.shape}.")


def _check_names(given: list[str], names: list[str]) -> None:
    known = f"The inputs are {', '.join(names)}."
    missing = [name for name in names if name not in given]
    for name in given:
        if name not in names:
            raise InputError(f"Unknown input {name!r}.{suggestion(name, names)} {known}")
    if missing:
        raise InputError(f"Missing input {', '.join(map(repr, missing))}. {known}")
