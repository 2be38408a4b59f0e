"""The map between the unit cube and the values of the inputs."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from numpy.typing import NDArray

from emulators import Input

Columns = dict[str, NDArray[Any]]
Floats = NDArray[np.float64]


def from_unit(inputs: Mapping[str, Input], unit: Floats) -> Columns:
    """The points (n, d) of the unit cube as named columns of floats, integers or choices."""
    return {name: _values(kind, unit[:, j]) for j, (name, kind) in enumerate(inputs.items())}


def to_unit(inputs: Mapping[str, Input], columns: Columns) -> Floats:
    return np.column_stack([_positions(kind, columns[name]) for name, kind in inputs.items()])


def grid_levels(kind: Input, levels: int) -> NDArray[Any]:
    """Evenly spaced values with both ends; every choice of a categorical input."""
    if kind.choices:
        return np.array(kind.choices)
    unit = np.arange(levels) / (levels - 1) if levels > 1 else np.array([0.5])
    values = _stretch(unit, kind.low, kind.high, kind.log)
    if kind.log and not kind.integer:
        values = np.where((unit == 0) | (unit == 1), values, snapped(values))
    return np.unique(np.round(values).astype(np.int64) if kind.integer else values)


def snapped(values: Floats) -> Floats:
    """Values that miss a short decimal only by rounding error, such as 9.999…e-06, moved to it."""
    distinct, rows = np.unique(values, return_inverse=True)
    short = np.array([float(f"{value:.8e}") for value in distinct.tolist()])
    return np.where(abs(short - distinct) <= 2e-13 * abs(distinct), short, distinct)[rows]


def take(columns: Columns, rows: NDArray[Any] | slice) -> Columns:
    return {name: column[rows] for name, column in columns.items()}


def length(columns: Columns) -> int:
    return len(next(iter(columns.values())))


def as_rows(columns: Columns) -> list[dict[str, Any]]:
    """Each point as a dict of plain Python values."""
    lists = [column.tolist() for column in columns.values()]
    return [dict(zip(columns, row, strict=True)) for row in zip(*lists, strict=True)]


def _stretch(unit: Floats, low: float, high: float, log: bool) -> Floats:
    values = low * (high / low) ** unit if log else low + (high - low) * unit
    return np.where(unit == 1, high, np.clip(values, low, high))


def _edges(kind: Input) -> tuple[float, float]:
    """Each whole number owns the half step on either side, so that the ends are as likely."""
    low, high = kind.low, kind.high
    return (low - 0.5, high + 0.5) if kind.integer else (low, high)


def _values(kind: Input, unit: Floats) -> NDArray[Any]:
    if kind.choices:
        size = len(kind.choices)
        return np.asarray(np.take(kind.choices, np.minimum((unit * size).astype(int), size - 1)))
    values = _stretch(unit, *_edges(kind), kind.log)
    return (
        np.clip(np.round(values), kind.low, kind.high).astype(np.int64) if kind.integer else values
    )


def _positions(kind: Input, values: NDArray[Any]) -> Floats:
    if kind.choices:
        centres = {choice: (k + 0.5) / len(kind.choices) for k, choice in enumerate(kind.choices)}
        return np.array([centres.get(value, 0.5) for value in values.tolist()])
    low, high = _edges(kind)
    if low == high:
        return np.full(len(values), 0.5)
    inside = np.clip(values.astype(float), low, high)
    unit = np.log(inside / low) / np.log(high / low) if kind.log else (inside - low) / (high - low)
    return np.asarray(unit, float)
