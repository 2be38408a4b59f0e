"""What an array holds of some runs, with no room for the runs that it lacks."""

import itertools
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from numpy.typing import NDArray

from campaign._plan.plan import Ints
from campaign._store.ragged import Column, Ragged, joined

Shape = tuple[int, ...]
_CELLS_AT_ONCE = 1 << 20


@dataclass(frozen=True)
class Entries:
    """A value for each run. NaN, or an empty stream, records that the run gave none."""

    point: Ints
    replicate: Ints
    values: Column
    # What has been worked out from the runs alone, and so serves any values of them.
    _known: dict[Any, Any] = field(default_factory=dict, repr=False)

    @classmethod
    def at(cls, cells: Ints, shape: Shape, values: Column | None = None) -> "Entries":
        """Entries at flat positions in a (point, replicate) array; by default, with no value."""
        point, replicate = np.divmod(cells, shape[1])
        return cls(point, replicate, np.full(len(cells), np.nan) if values is None else values)

    @classmethod
    def join(cls, pieces: Sequence["Entries"]) -> "Entries":
        if len(pieces) < 2:
            return pieces[0] if pieces else cls.at(np.zeros(0, np.int64), (1, 1))
        is_stream = any(piece.is_stream and piece.present.any() for piece in pieces)
        return cls(
            np.concatenate([piece.point for piece in pieces]),
            np.concatenate([piece.replicate for piece in pieces]),
            joined([piece.as_kind(is_stream).values for piece in pieces]),
        )

    def __len__(self) -> int:
        return len(self.point)

    @property
    def is_stream(self) -> bool:
        return isinstance(self.values, Ragged)

    @property
    def present(self) -> NDArray[np.bool_]:
        return self.values.sizes > 0 if isinstance(self.values, Ragged) else ~np.isnan(self.values)

    @property
    def sizes(self) -> Ints:
        return (
            self.values.sizes if isinstance(self.values, Ragged) else np.broadcast_to(1, len(self))
        )

    @property
    def numbers(self) -> NDArray[Any]:
        return self.values.flat if isinstance(self.values, Ragged) else self.values

    def cells(self, shape: Shape) -> Ints:
        return self.point * shape[1] + self.replicate

    def take(self, rows: NDArray[Any]) -> "Entries":
        if rows.dtype == bool and rows.all():
            return self
        return Entries(self.point[rows], self.replicate[rows], self.values[rows])

    def within(self, shape: Shape) -> "Entries":
        return self.take((self.point < shape[0]) & (self.replicate < shape[1]))

    def in_order(self) -> "Entries":
        """Sorted by point and replicate. Of two entries for one run, the later stays."""
        if "in order" in self._known:
            return self
        keys, ordered = self.point << 32 | self.replicate, self
        if not (keys[1:] > keys[:-1]).all():
            order = np.argsort(keys, kind="stable")
            ordered = self.take(order[np.append(np.diff(keys[order]) > 0, True)])
        ordered._known["in order"] = True
        return ordered

    def with_values(self, values: Column) -> "Entries":
        return Entries(self.point, self.replicate, values, self._known)

    def by_block(self, height: int, width: int) -> list[tuple[tuple[int, int], Ints, Ints]]:
        """Each block of this size that has runs: its place, their rows, and their cells in it."""
        if (height, width) not in self._known and len(self):
            row, column = self.point // height, self.replicate // width
            cells = (self.point - row * height) * width + self.replicate - column * width
            blocks = row * (column.max() + 1) + column
            blocks = blocks.astype(np.min_scalar_type(blocks.max()))  # small types sort by radix
            order = np.argsort(blocks, kind="stable")
            self._known[height, width] = [
                ((int(row[rows[0]]), int(column[rows[0]])), rows, cells[rows])
                for rows in np.split(order, np.flatnonzero(np.diff(blocks[order])) + 1)
            ]
        return list(self._known.get((height, width), ()))

    def run_of(self, numbers: Any) -> Any:
        """The row that each of these positions in `numbers` belongs to."""
        return np.searchsorted(np.cumsum(self.sizes), numbers, "right")

    def is_mostly_padding(self, shape: Shape) -> bool:
        """Whether a dense array of these runs would be large, and nearly all NaN."""
        cells = shape[0] * shape[1] * int(self.sizes.max(initial=1))
        return cells > 3 * len(self.numbers) + _CELLS_AT_ONCE

    def padded(self) -> NDArray[np.float64]:
        """(runs,), or (runs, samples) for streams."""
        return self.values.padded() if isinstance(self.values, Ragged) else self.values

    def by_point(self) -> list["Entries"]:
        """The runs of each point that has any. The entries must be in order."""
        starts = np.flatnonzero(np.diff(self.point, prepend=-1, append=-1)).tolist()
        return [self.take(np.arange(*ends)) for ends in itertools.pairwise(starts)]

    def as_kind(self, is_stream: bool) -> "Entries":
        """The same runs as streams or as scalars. As a scalar, a stream is its first sample."""
        if is_stream == self.is_stream:
            return self
        values = self.values
        other: Column = (
            values.padded(1)[:, 0]
            if isinstance(values, Ragged)
            else Ragged.from_padded(values[:, None])
        )
        return self.with_values(other)


def cells_between(codes: NDArray[np.uint8], low: int, high: int = 255) -> Ints:
    """The flat positions of the codes from `low` (above 0) to `high`, with no large temporary."""
    flat, found = codes.reshape(-1), [np.zeros(0, np.int64)]
    for start in range(0, flat.size, _CELLS_AT_ONCE):
        part = flat[start : start + _CELLS_AT_ONCE]
        found.append(start + np.flatnonzero(part - np.uint8(low) <= high - low))
    return np.concatenate(found)


def not_among(cells: Ints, pieces: Iterable[Entries], shape: Shape) -> Ints:
    """The cells that have no entry."""
    if 32 * len(cells) < shape[0] * shape[1]:  # too few for a dense table
        stored = np.concatenate([cells[:0], *(piece.cells(shape) for piece in pieces)])
        return cells[~np.isin(cells, stored, kind="sort")]
    found = np.zeros(shape, bool)
    for piece in pieces:
        found[piece.point, piece.replicate] = True
    return cells[~found.reshape(-1)[cells]]
