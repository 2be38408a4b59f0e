"""Consecutive rows of some columns, as the readers hand them to `Table`."""

from collections.abc import Iterable, Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from campaign._tables.cells import WorkbookNumber, plain_floats
from campaign._tables.split import Row


class Coded(NamedTuple):
    """Categorical cells: the distinct texts, and each row's index into them."""

    labels: list[str]
    codes: NDArray[np.intp]


Cells = Coded | NDArray[np.float64]


class Piece(NamedTuple):
    lines: range | NDArray[np.int64]
    columns: dict[int, Cells]


def piece_of(rows: Iterable[Row], wanted: Sequence[int], plain: frozenset[int]) -> Piece:
    """Collect the `wanted` columns. Those in `plain` become floats where Python can read them."""
    kept = list(rows)
    columns: dict[int, Cells] = {}
    for index in wanted:
        cells = [row.cells[index] for row in kept]
        values = plain_floats(cells) if index in plain else None
        columns[index] = _coded(cells) if values is None else np.array(values, np.float64)
    return Piece(np.array([row.line for row in kept], np.int64), columns)


def _coded(cells: list[str]) -> Coded:
    seen: dict[tuple[str, bool], int] = {}
    codes = [seen.setdefault((cell, isinstance(cell, WorkbookNumber)), len(seen)) for cell in cells]
    return Coded([cell for cell, _ in seen], np.array(codes, np.intp))
