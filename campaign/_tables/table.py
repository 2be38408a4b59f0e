"""`read_table`, and the `Table` that it returns."""

import difflib
import itertools
import unicodedata
from collections import Counter
from collections.abc import Callable, Iterable, Iterator, Sequence
from functools import partial
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from campaign._tables import cells, source, split
from campaign._tables.body import Body, Cells, Coded, Piece
from campaign._tables.detect import Hints, TableFormat, find_in_text
from campaign._tables.names import as_choice, matches
from campaign._tables.scan import scan_blocks, scan_rows
from campaign._util.errors import CampaignError

# Reads some columns; those in the set may come back as floats, given the decimal mark.
Scan = Callable[[Body, Sequence[int], frozenset[int], str], Iterator[Piece]]

_MARKS = {".": ".", "point": ".", ",": ",", "comma": ","}
_WHOLE_ONLY = "\x7f"  # a decimal mark that no number has, so fractions take the careful reader


def read_table(
    path: Path,
    *,
    expect: Iterable[str] = (),
    decimal: str | None = None,
    sheet: str | None = None,
    encoding: str | None = None,
    ragged: bool = False,
    decimal_option: str = "--decimal {}",
) -> "Table":
    """Open a CSV, TSV, aligned-text or xlsx file.

    `expect` holds column names that the caller will ask for, which tells the header from a title.
    `decimal` is "point" or "comma", for numbers such as `1,234`; `decimal_option` is how the
    user gives it, for the message. With `ragged`, rows may stop short.
    """
    if decimal is not None and decimal not in _MARKS:
        raise CampaignError(f"The decimal mark must be point or comma, got {decimal!r}.")
    hints = Hints(tuple(expect), ragged)
    form, scan = _open_workbook(path, sheet, hints) or _open_text(path, encoding, hints)
    if form is None:
        raise CampaignError(f"{path} holds no table: it needs a line of names, then rows.")
    return Table(path, form, scan, ragged, decimal, decimal_option)


def _open_workbook(
    path: Path, sheet: str | None, hints: Hints
) -> tuple[TableFormat | None, Scan] | None:
    try:
        with path.open("rb") as file:
            if not path.is_file():
                raise CampaignError(f"{path} is not a regular file. Save the table, then name it.")
            if file.read(4) != b"PK\x03\x04":
                return None
    except OSError as error:
        raise source.unreadable(path, error) from None
    from campaign._tables.workbook import read_sheet

    form, rows = read_sheet(path, sheet, hints)
    return form, partial(scan_rows, rows)


def _open_text(path: Path, encoding: str | None, hints: Hints) -> tuple[TableFormat | None, Scan]:
    start, whole = source.beginning(path, encoding)
    lines = source.decode(start).split("\n")
    form = find_in_text(lines[:-1], hints)
    if form and whole:
        return form, partial(scan_rows, list(split.rows(lines, form.separator)))
    return form, partial(scan_blocks, path, encoding)


class NotNumberError(CampaignError):
    """A cell of a column that was read as numbers holds text."""


class Table:
    """Named columns. Each is read when first asked for, so a large file costs only what is used.

    A file with no header has the columns "1", "2" and so on. `notes` says what was left out.
    """

    def __init__(
        self,
        path: Path,
        form: TableFormat,
        scan: Scan,
        ragged: bool,
        decimal: str | None,
        option: str,
    ) -> None:
        self.path = path
        self.has_header = form.header is not None
        self.is_aligned = form.separator in (split.SPACES, split.WIDE_SPACES)
        self.notes: list[str] = []
        self._form, self._scan, self._ragged = form, scan, ragged
        self._mark, self._option = _MARKS.get(decimal or ""), option
        self._marks = cells.proven_marks(itertools.chain.from_iterable(form.sample))
        self._lines: list[range | NDArray[np.int64]] | None = None
        self._columns: dict[int, list[Cells]] = {}
        self._indexes = [
            index
            for index, name in enumerate(form.names)
            if name or any(any(row[index : index + 1]) for row in form.sample)
        ]
        self.names = tuple(form.names[i] or f"unnamed {i + 1}" for i in self._indexes)
        self.row_names = self.names[0] if form.has_row_names else None  # the column of R's
        uses = Counter(self.names)
        self._exact = {name: k for k, name in enumerate(self.names) if uses[name] == 1}

    def __len__(self) -> int:
        return sum(map(len, self._all_lines()))

    def __contains__(self, name: str) -> bool:
        return bool(matches(name, self.names))

    def line(self, row: int) -> int:
        """The line of the file, counted from 1, that holds the row, counted from 0."""
        for lines in self._all_lines():
            if row < len(lines):
                return int(lines[row])
            row -= len(lines)
        raise IndexError(row)

    def place(self, row: int, name: str) -> str:
        """Where a cell is, for messages."""
        return f"{self.path}, line {self.line(row)}, column {self.spelling(name)!r}"

    def spelling(self, name: str) -> str:
        """The name as the file has it."""
        return self.names[self._position(name)]

    def load(self, names: Iterable[str]) -> None:
        """Read several columns in one pass over the file."""
        wanted = sorted({self._index(name) for name in names} - self._columns.keys())
        if wanted:
            self._columns |= self._read(wanted, self._form.numeric)

    def holds_text(self, name: str) -> bool:
        """Whether most cells are text, so that these are labels and not mistyped numbers."""
        texts, numbers = self._count_texts_and_numbers(name)
        return texts > numbers

    def holds_only_numbers(self, name: str) -> bool:
        return self._count_texts_and_numbers(name)[0] == 0

    def _count_texts_and_numbers(self, name: str) -> tuple[int, int]:
        """How many cells hold text, and how many hold numbers."""
        texts = numbers = 0
        for part in self._parts(name):
            if isinstance(part, Coded):
                counts = np.bincount(part.codes, minlength=len(part.labels))
                texts += counts[[cells.is_text(label) for label in part.labels]].sum()
                numbers += counts[[cells.is_number(label) for label in part.labels]].sum()
            else:
                numbers += len(part)
        return int(texts), int(numbers)

    def numbers(self, name: str) -> NDArray[np.float64]:
        """The column as floats, with NaN where a value is missing. TRUE and FALSE are 1 and 0."""
        parts = self._parts(name)
        read = self._reader(parts)
        arrays, row = [], 0
        for part in parts:
            arrays.append(self._values(part, read, row, name) if isinstance(part, Coded) else part)
            row += len(arrays[-1])
        return np.concatenate(arrays)

    def texts(self, name: str, choices: Sequence[str] = ()) -> NDArray[np.str_]:
        """The column without quotes or surrounding blanks, spelt as the `choices` are."""
        labels, codes = self.labels(name)
        composed = (x if x in choices else unicodedata.normalize("NFC", x) for x in labels)
        return np.array([as_choice(label, choices) for label in composed], np.str_)[codes]

    def labels(self, name: str) -> Coded:
        """The column's distinct texts, and which of them each row has."""
        parts, index = self._parts(name), self._index(name)
        if not all(isinstance(part, Coded) for part in parts):
            parts = self._read([index], self._form.numeric - {index})[index]
        seen: dict[str, int] = {}
        codes = []
        for part in parts:
            assert isinstance(part, Coded)
            used = np.flatnonzero(np.bincount(part.codes))
            recode = np.zeros(len(part.labels), np.intp)
            texts = (str(cells.unguard_formula(part.labels[code])) for code in used.tolist())
            recode[used] = [seen.setdefault(text, len(seen)) for text in texts]
            codes.append(recode[part.codes])
        return Coded(list(seen), np.concatenate(codes))

    def _all_lines(self) -> list[range | NDArray[np.int64]]:
        if self._lines is None:
            self._read([], self._form.numeric)
        return self._lines or []

    def _parts(self, name: str) -> list[Cells]:
        self.load([name])
        return self._columns[self._index(name)]

    def _read(self, wanted: list[int], floats: frozenset[int]) -> dict[int, list[Cells]]:
        mark = self._mark or self._evident_mark()
        floats = floats & frozenset(range(len(self._form.names))) if mark else frozenset()
        body = Body(self.path, self._form, self._ragged)
        pieces = list(self._scan(body, wanted, floats, mark or "."))
        body.finish()
        self.notes, self._lines = body.notes, [piece.lines for piece in pieces]
        return {index: [piece.columns[index] for piece in pieces] for index in wanted}

    def _evident_mark(self) -> str | None:
        """The decimal mark, if the first rows settle it for the whole table."""
        if self._marks:
            return next(iter(self._marks)) if len(self._marks) == 1 else None
        separator = self._form.separator
        columns = itertools.zip_longest(*self._form.sample, fillvalue="")
        doubtful = (
            separator == ";" or cells.points_may_group(column, separator)
            for column in columns
            if any("." in cell for cell in column)
        )
        if any(doubtful):
            return None
        return _WHOLE_ONLY if separator == ";" else "."

    def _reader(self, parts: list[Cells]) -> Callable[[str], float | None]:
        coded = [part for part in parts if isinstance(part, Coded)]
        labels = [label for part in coded for label in part.labels]
        truths = (label.lower() in cells.TRUTH or cells.is_missing(label) for label in labels)
        if len(coded) == len(parts) and all(truths):
            return lambda label: cells.TRUTH[label.lower()]
        if self._mark:
            return partial(cells.read_as, mark=self._mark)
        return cells.ColumnReader(labels, self._marks, self._form.separator)

    def _values(
        self, part: Coded, read: Callable[[str], float | None], offset: int, name: str
    ) -> NDArray[np.float64]:
        values = np.full(len(part.labels), np.nan)
        for code, label in enumerate(part.labels):
            if cells.is_missing(label):
                continue
            try:
                value = read(label)
            except cells.Ambiguous:
                value = None
            if value is None:
                row = offset + int(np.argmax(part.codes == code))
                raise self._bad_cell(label, f"{self.place(row, name)}: {label[:60]!r}")
            values[code] = value
        return values[part.codes]

    def _bad_cell(self, label: str, cell: str) -> CampaignError:
        if not cells.is_number(label):
            return NotNumberError(f"{cell} is not a number. Correct it, or write NA.")
        if self._mark:
            return CampaignError(
                f"{cell} does not have the decimal mark {self._mark!r}. Correct it."
            )
        point, comma = (f"{cells.read_as(label, mark):g}" for mark in ".,")
        return CampaignError(
            f"{cell} could be {point} or {comma}. Give {self._option.format('point')} for the "
            f"first, or {self._option.format('comma')} for the second."
        )

    def _index(self, name: str) -> int:
        return self._indexes[self._position(name)]

    def _position(self, name: str) -> int:
        found = [self._exact[name]] if name in self._exact else matches(name, self.names)
        if len(found) == 1:
            return found[0]
        where = f"{self.path}, line {self._form.header}"
        if len(spellings := dict.fromkeys(repr(self.names[k]) for k in found)) > 1:
            raise CampaignError(f"{where}: {name!r} could be {' or '.join(spellings)}. Name one.")
        if found:
            numbers = " and ".join(str(self._indexes[position] + 1) for position in found)
            raise CampaignError(f"{where}: columns {numbers} are both {name!r}. Rename one.")
        if not self.has_header:
            raise CampaignError(
                f"{self.path} has no column {name!r}: no line names its {len(self.names)} "
                "columns. Put a line of names above the rows, or call the columns 1, 2 and so on."
            )
        close = difflib.get_close_matches(name, self.names, n=1)
        listed = ", ".join(self.names[:30]) + (", …" if len(self.names) > 30 else "")
        guess = f" Did you mean {close[0]!r}?" if close else ""
        raise CampaignError(f"{where}: no column {name!r} among {listed}.{guess}")
