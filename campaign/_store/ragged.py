"""Streams of unequal length, held end to end so that their cost follows their samples."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import NDArray

from campaign._plan.plan import Ints

_LONG = 1000  # samples in a row, from which rows are copied one by one


@dataclass(frozen=True, eq=False)
class Ragged:
    """One row of samples for each run. A run that has none has an empty row."""

    flat: NDArray[np.float64]
    sizes: Ints

    @classmethod
    def of(cls, rows: Sequence[Any]) -> "Ragged":
        return cls(np.concatenate([np.zeros(0), *rows]), np.array([*map(len, rows)], np.int64))

    @classmethod
    def from_padded(cls, table: NDArray[np.float64]) -> "Ragged":
        """The rows of a table, without the NaN at their ends."""
        present = ~np.isnan(table)
        if present.all():
            return cls(table.reshape(-1), np.full(len(table), table.shape[1]))
        sizes = np.where(present.any(axis=1), table.shape[1] - present[:, ::-1].argmax(axis=1), 0)
        return cls(table.reshape(-1)[spans(np.arange(len(table)) * table.shape[1], sizes)], sizes)

    def __len__(self) -> int:
        return len(self.sizes)

    def __getitem__(self, rows: Any) -> Any:
        """One row as an array, or several as a `Ragged`."""
        start, size = self.starts[rows], self.sizes[rows]
        if np.ndim(size) == 0:
            return self.flat[start : start + size]
        return Ragged(self.flat[spans(start, size)], size)

    @cached_property
    def starts(self) -> Ints:
        return np.cumsum(self.sizes) - self.sizes

    @property
    def longest(self) -> int:
        return int(self.sizes.max(initial=0))

    def padded(self, width: int | None = None) -> NDArray[np.float64]:
        """A table of the rows, filled out with NaN; by default, to the longest."""
        table = np.full((len(self), self.longest if width is None else width), np.nan)
        self.copy_into(table, np.arange(len(self)))
        return table

    def copy_into(self, table: NDArray[np.float64], rows: Ints, skip: int = 0) -> None:
        """Put each row's samples, after the first `skip`, at the start of its row of `table`."""
        width = table.shape[1]
        sizes = np.clip(self.sizes - skip, 0, width)
        if sizes.sum() > _LONG * len(sizes):  # an index for each sample would take too much memory
            for row, start, size in zip(rows, self.starts + skip, sizes, strict=True):
                table[row, :size] = self.flat[start : start + size]
            return
        table.reshape(-1)[spans(rows * width, sizes)] = self.flat[spans(self.starts + skip, sizes)]

    def samples_at(self, rows: Ints, positions: Ints) -> NDArray[np.float64]:
        """One sample of each of these rows, or NaN where the row is too short."""
        values, inside = np.full(len(rows), np.nan), positions < self.sizes[rows]
        values[inside] = self.flat[(self.starts[rows] + positions)[inside]]
        return values

    def counts(self) -> Ints:
        """Each row's samples that are not NaN."""
        rows = np.searchsorted(
            self.starts + self.sizes, np.flatnonzero(np.isnan(self.flat)), "right"
        )
        return self.sizes - np.bincount(rows, minlength=len(self))


Column = NDArray[Any] | Ragged  # a value, or a stream, for each of some runs


def spans(starts: Ints, sizes: Ints) -> Ints:
    """The indices from each start, as many as its size, end to end."""
    indices = np.repeat(starts - (np.cumsum(sizes) - sizes), sizes)
    indices += np.arange(len(indices))
    return indices


def joined(columns: Sequence[Any]) -> Column:
    if len(columns) == 1:
        return columns[0]  # type: ignore[no-any-return]
    if not isinstance(columns[0], Ragged):
        return np.concatenate(columns)
    return Ragged(
        *(np.concatenate([getattr(c, part) for c in columns]) for part in ("flat", "sizes"))
    )
