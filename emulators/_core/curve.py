"""An output that is a function of a coordinate, such as a temperature over time."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from emulators._core.errors import InputError, as_numbers
from emulators._core.types import Array


@dataclass(frozen=True, eq=False, init=False)
class Curve:
    """The runs of an output that has a value at each of K steps.

    Parameters
    ----------
    coordinates : array_like, shape (K,)
        Where the steps lie, such as their times. They must rise.
    values : array_like, shape (..., K)
        For `fit_joint`, (N, R, K) for R runs at each of N points, (N, K) for one run per row, or
        a list of N arrays (runs, K). NaN marks a missing run or step.

    Examples
    --------
    >>> import emulators
    >>> emulators.Curve([0, 1, 2], [[20, 35, 31], [20, 38, 33]]).values.shape
    (2, 3)
    """

    coordinates: Array
    values: Array

    def __init__(self, coordinates: Any, values: Any) -> None:
        steps = as_numbers("A curve's coordinates", coordinates)
        if steps.ndim != 1 or not steps.size:
            raise InputError(
                f"A curve's coordinates must be a flat list of numbers; got shape {steps.shape}. "
                "Write Curve(coordinates, values)."
            )
        if not (np.isfinite(steps).all() and (np.diff(steps) > 0).all()):
            raise InputError("A curve's coordinates must be finite and rise. Sort the steps.")
        table = padded("A curve's values", values)
        if table.shape[-1:] != steps.shape:
            raise InputError(
                f"A curve's last axis must have one value for each of its {steps.size} "
                f"coordinates; got shape {table.shape}."
            )
        object.__setattr__(self, "coordinates", steps)
        object.__setattr__(self, "values", table)


def padded(name: str, values: Any) -> Array:
    """An array of numbers. Rows with different numbers of runs are filled up with NaN."""
    if not (isinstance(values, list | tuple) or getattr(values, "dtype", None) == np.dtype(object)):
        return as_numbers(name, values)
    rows = [as_numbers(name, row) for row in values]
    if len({row.shape for row in rows}) <= 1:
        return np.array(rows)
    rows = [np.atleast_1d(row) for row in rows]
    shapes = {row.shape[1:] for row in rows if row.size}
    if len(shapes) > 1:
        raise InputError(f"{name} must have as many steps in every run. Fill up with NaN.")
    table = np.full((len(rows), max(map(len, rows)), *next(iter(shapes), ())), np.nan)
    for place, row in zip(table, rows, strict=True):
        if row.size:
            place[: len(row)] = row
    return table
