"""The rows under a header: check them one by one, and collect them as columns."""

import re
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from campaign._tables.cells import WorkbookNumber, is_number, plain_floats
from campaign._tables.detect import TableFormat
from campaign._tables.names import tidy
from campaign._tables.split import DELIMITERS, Row, is_warning, trimmed
from campaign._util.errors import CampaignError

SUMMARY = re.compile(
    r"((grand |sub)?totals?|sum|mean|average|avg|median|sd|std\.?( ?dev)?|stdev|var(iance)?"
    r"|min|max|count):?",
    re.IGNORECASE,
)


@dataclass
class Body:
    """One pass over a table's rows. `notes` says what it left out that could have been data."""

    path: Path
    form: TableFormat
    ragged: bool
    notes: list[str] = field(default_factory=list)
    _footer: Row | None = None
    _commented: bool = False
    _warned: bool = False

    def rows(self, rows: Iterable[Row]) -> Iterator[Row]:
        """The rows of data, each as wide as the header."""
        form, width = self.form, len(self.form.names)
        first = min(form.numeric, default=0)
        for row in rows:
            if row.line <= form.start:
                continue
            cells = row.cells
            ordinary = len(cells) == width and cells[first][-1:].isdigit() and not row.comment
            if not (ordinary and cells[0][:1].isdigit()) and not self._is_data(row):
                continue
            self.check_continues()
            yield row if len(cells) == width else Row(row.line, self._padded(row))

    def check_continues(self) -> None:
        """Call when more data follows: it raises if a bad row was taken for the footer."""
        if self._footer:
            raise CampaignError(
                f"{self.path}, line {self._footer.line}: {self._footer.cells[0][:60]!r} is not "
                "a row of the table. Delete the line, or start it with # to make it a comment."
            )

    def finish(self) -> None:
        if self._footer:
            line, cells, *_ = self._footer
            self.notes.append(f"Left out the footer from line {line} on: {cells[0][:60]!r}.")

    def _is_data(self, row: Row) -> bool:
        if self._repeats_header(row):
            return False
        if row.comment:
            self._note_comment(row)
            return False
        if self._is_message(row):
            if not self._warned:
                self._warned = True
                self.notes.append(f"Left out a program's messages, first on line {row.line}.")
            return False
        if self._is_footer(row.cells):
            self._footer = self._footer or row
            return False
        return True

    def _is_message(self, row: Row) -> bool:
        """A row may start with a remark, so a message must be unlike a row as well."""
        unlike = 0 in self.form.numeric or len(row.cells) != len(self.form.names)
        return unlike and is_warning(" ".join(row.cells))

    def _repeats_header(self, row: Row) -> bool:
        names = [name.casefold() for name in self.form.names if name]
        cells = [tidy(cell).casefold() for cell in row.cells if cell]
        if self.form.header is None or not self.form.numeric or sorted(cells) != sorted(names):
            return False
        if cells != names:
            raise CampaignError(
                f"{self.path}, line {row.line}: a second header puts the columns in another "
                "order. Save the two tables as two files."
            )
        return True

    def _note_comment(self, row: Row) -> None:
        like_data = len(row.cells) == len(self.form.names) and any(map(is_number, row.cells))
        if like_data and not self._commented:
            self._commented = True
            self.notes.append(f"Left out rows that are commented out, first on line {row.line}.")

    def _is_footer(self, cells: list[str]) -> bool:
        numeric, width = self.form.numeric, len(self.form.names)
        if 0 in numeric and SUMMARY.fullmatch(cells[0]):
            return True
        if width < 2 or not numeric or cells[0][:1] in "0123456789+-−.*":  # a cut-off row
            return False
        if len(trimmed(cells)) == 1:
            return 0 in numeric or len(cells) == 1
        return 0 in numeric and len(cells) != width and not any(map(is_number, cells))

    def _padded(self, row: Row) -> list[str]:
        cells, width = row.cells, len(self.form.names)
        if len(trimmed(cells)) > width:
            cure = "Quote any cell that holds the separator, or give each column a name."
            if self.form.separator == ",":
                cure += " With decimal commas, separate the columns by semicolons."
            raise self._width_error(row, len(trimmed(cells)), cure)
        if len(cells) < width and not self.ragged and not self._may_end_at(len(cells)):
            raise self._width_error(
                row, len(cells), "Write NA for a missing value, or delete the line."
            )
        return (cells + [""] * width)[:width]

    def _may_end_at(self, count: int) -> bool:
        """Whether only remarks are missing, so that no number can have slipped sideways."""
        form = self.form
        return form.separator in DELIMITERS and count > max(form.numeric, default=count)

    def _width_error(self, row: Row, count: int, cure: str) -> CampaignError:
        form = self.form
        model = f"the header on line {form.header}" if form.header else "the table"
        return CampaignError(
            f"{self.path}, line {row.line}: {count} {'cell' if count == 1 else 'cells'}, "
            f"but {model} has {len(form.names)}. {cure}"
        )


class Coded(NamedTuple):
    """Categorical cells: the distinct texts, and each row's index into them."""

    labels: list[str]
    codes: NDArray[np.intp]


Cells = Coded | NDArray[np.float64]


class Piece(NamedTuple):
    """Consecutive rows of some columns, as the readers hand them to `Table`."""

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
