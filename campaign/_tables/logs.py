"""Columns of what a program wrote: a plain table, a GROMACS `.xvg` file, or a table in a log."""

import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from functools import partial
from itertools import islice
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from campaign._tables import source, split
from campaign._tables.cells import is_number, is_text
from campaign._tables.detect import TableFormat
from campaign._tables.names import matches
from campaign._tables.scan import scan_rows
from campaign._tables.split import Row
from campaign._tables.table import Table, read_table
from campaign._util.errors import CampaignError
from campaign._util.words import suggest

Column = str | int  # a name, or a position counted from 1

_LAMMPS_MARK = r"LAMMPS \(|Per MPI rank memory|Memory usage per processor|Loop time of "
_LAMMPS = re.compile(rf"^(?:{_LAMMPS_MARK})", re.MULTILINE)
_XVG = re.compile(r"^@\s*(?:title|[xy]axis|TYPE|s\d+ )", re.MULTILINE)
_XVG_LABEL = re.compile(r'@\s*(?:([xy])axis\s+label|s(\d+)\s+legend|legend string (\d+))\s+"(.*)"')
_LIKE_A_NUMBER = re.compile(r"[-+−]?(?:\.?\d.*|nan|inf(?:inity)?)|\*{3,}", re.IGNORECASE)
_SAMPLE_ROWS = 150


def read_columns(
    path: Path, columns: Sequence[Column], decimal: str | None, decimal_option: str
) -> list[NDArray[np.float64]]:
    """Read these columns of one table. Of several tables, it is the last that has them all."""
    start = _start_of(path)
    if _XVG.search(start):
        block = _xvg_block(path, columns)
    elif _LAMMPS.search(start):
        block = _last_block(path, columns, lammps=True)
    else:
        try:
            names = [column for column in columns if isinstance(column, str)]
            table = read_table(path, expect=names, decimal=decimal, decimal_option=decimal_option)
            return [table.numbers(_name_in(table, column)) for column in columns]
        except CampaignError as error:  # the table may lie among other lines
            try:
                block = _last_block(path, columns, lammps=False)
            except CampaignError:
                raise error from None
    return block.numbers(decimal, decimal_option)


def _start_of(path: Path) -> str:
    try:
        return source.decode(source.beginning(path, None)[0])
    except CampaignError:  # a workbook, or a fault that `read_table` will name
        return ""


def _name_in(table: Table, column: Column) -> str:
    if isinstance(column, int) and column <= len(table.names):
        return table.names[column - 1]
    return str(column)


def _lines(path: Path) -> Iterator[tuple[int, str]]:
    blocks = (source.decode(block).split("\n")[:-1] for block in source.blocks(path, None))
    return enumerate((line.replace("\xa0", " ").strip() for lines in blocks for line in lines), 1)


@dataclass
class _Block:
    """One table of a file. It keeps only the wanted cells, since logs are large."""

    path: Path
    columns: Sequence[Column]
    names: list[str]
    rows: list[Row] = field(default_factory=list)
    fault: CampaignError | None = None  # raised only if this table is the one that is read

    def __post_init__(self) -> None:
        positions = range(len(self.names))
        self._found = [
            matches(column, self.names) if isinstance(column, str) else positions[column - 1 :][:1]
            for column in self.columns
        ]
        self.has_columns = all(len(found) == 1 for found in self._found)

    def add(self, line: int, cells: list[str]) -> None:
        if len(cells) != len(self.names):
            self.refuse(line, f"{len(cells)} cells, but the table has {len(self.names)} columns")
        elif self.has_columns:
            self.rows.append(Row(line, [cells[found[0]] for found in self._found]))

    def refuse(self, line: int, fault: str) -> None:
        cure = "Read the value with a `pattern` or a `function`."
        self.fault = self.fault or CampaignError(f"{self.path}, line {line}: {fault}. {cure}")

    def missing(self) -> CampaignError:
        column = next(c for c, f in zip(self.columns, self._found, strict=True) if len(f) != 1)
        hint = suggest(str(column), self.names)
        return CampaignError(f"{self.path} has no table with one column {column!r}. {hint}")

    def numbers(self, decimal: str | None, decimal_option: str) -> list[NDArray[np.float64]]:
        if self.fault:
            raise self.fault
        names = tuple(self.names[found[0]] for found in self._found)
        sample = [row.cells for row in islice(self.rows, _SAMPLE_ROWS)]
        form = TableFormat(split.SPACES, names, None, 0, frozenset(range(len(names))), sample, ())
        scan = partial(scan_rows, self.rows)
        table = Table(self.path, form, scan, False, decimal, decimal_option)
        return [table.numbers(name) for name in names]


def _xvg_block(path: Path, columns: Sequence[Column]) -> _Block:
    """The rows of a Grace file. The x axis names its first column, and the legends the others."""
    labels: dict[int, str] = {}
    block, ended = None, False
    for number, line in _lines(path):
        if label := _XVG_LABEL.match(line):
            axis, series = label[1], label[2] or label[3]
            if axis:
                labels.setdefault("xy".index(axis), label[4])
            else:
                labels[int(series) + 1] = label[4]
        elif line.startswith("&"):
            ended = block is not None
        elif line and line[0] not in "#@" and not split.is_warning(line):
            cells = split.split(line, split.SPACES)
            if block is None:
                names = [labels.get(k) or str(k + 1) for k in range(len(cells))]
                block = _Block(path, columns, names)
            if ended:
                block.refuse(number, "a second data set begins, after `&`")
            block.add(number, cells)
    if block is None:
        raise CampaignError(f"{path} has no rows.")
    if not block.has_columns:
        raise block.missing()
    return block


def _last_block(path: Path, columns: Sequence[Column], *, lammps: bool) -> _Block:
    chosen = last = None
    for last in _lammps_blocks(path, columns) if lammps else _log_blocks(path, columns):
        chosen = last if last.has_columns else chosen
    if chosen:
        return chosen
    if last:
        raise last.missing()
    raise CampaignError(f"{path} holds no table of numbers. Read the value with a `pattern`.")


def _lammps_blocks(path: Path, columns: Sequence[Column]) -> Iterator[_Block]:
    """Each table of thermo output. Fixes print lines of their own between its rows."""
    header: list[str] = []
    block, step, cut_off = None, 0.0, None
    for number, line in _lines(path):
        cells = line.split()
        if not cells or split.is_warning(line):
            continue
        if _LAMMPS.match(line):
            block, header, cut_off = None, [], None
        elif not all(map(_LIKE_A_NUMBER.fullmatch, cells)):
            header = cells if _could_be_names(cells) else header
        elif block is None and len(cells) != len(header):
            header = []
        else:
            if block is None:
                block, step = _Block(path, columns, header), 0.0
                yield block
            counted = block.names[0] == "Step" and cells[0].isdigit()
            if len(cells) != len(block.names):
                cut_off = number
            elif not counted or int(cells[0]) >= step:  # SHAKE's statistics start with a type
                block.add(number, cells)
                step, cut_off = int(cells[0]) if counted else step, None
    if block and cut_off:
        block.refuse(cut_off, "the last row is cut off")


def _log_blocks(path: Path, columns: Sequence[Column]) -> Iterator[_Block]:
    """Each table of any log: rows that start with a number, and the names above them."""
    block = None
    between: list[Row] = []  # the lines of text since the last row
    for number, line in _lines(path):
        if split.is_warning(line):
            continue
        cells = _cells(split.without_comment_mark(line) if split.is_comment(line) else line)
        width = len(block.names) if block else len(between[-1].cells) if between else 0
        if split.is_comment(line) or not _is_row(cells, block, width):
            between += [Row(number, cells)] if any(map(str.isalpha, line)) else []
            continue
        headers = [r for r in between if len(r.cells) == len(cells) and _could_be_names(r.cells)]
        offered = [_Block(path, columns, row.cells) for row in headers]
        named = [b for b in offered if b.has_columns and any(isinstance(c, str) for c in columns)]
        if block is None or (offered and len(cells) != len(block.names)):
            unnamed = _Block(path, columns, [str(k + 1) for k in range(len(cells))])
            yield (block := (named or offered or [unnamed])[-1])
        elif named and (len(between) > 1 or named[-1].names != block.names):
            yield (block := named[-1])
        elif offered and offered[-1].names != block.names:
            block.refuse(headers[-1].line, "this could be a message or another table's header")
        block.add(number, cells)
        between = []


def _cells(line: str) -> list[str]:
    separator = next((mark for mark in ";|" if mark in line), split.SPACES)
    is_csv = "," in line and (" " not in line.replace(", ", ",") and "\t" not in line)
    return split.split(line.strip("|"), "," if is_csv and separator == split.SPACES else separator)


def _is_row(cells: list[str], block: _Block | None, width: int) -> bool:
    """Whether a line may be data. One in doubt counts, so that no bad cell is passed over.

    `width` is that of the table so far or, before any, of the line of text above.
    """
    if len(cells) == width and (block or is_number(cells[0])) and not cells[0].endswith(":"):
        texts = sum(map(is_text, cells))
        if 2 * texts <= len(cells) and any(map(is_number, cells)):
            return True
    like_numbers = [bool(_LIKE_A_NUMBER.fullmatch(cell)) for cell in cells]
    if cells[0].startswith("*"):  # Fortran's overflow, or only a banner
        return like_numbers[0] and any(map(is_number, cells))
    return like_numbers[0] and (block is not None or all(like_numbers))


def _could_be_names(cells: list[str]) -> bool:
    return not any(cell.endswith(":") or is_number(cell) for cell in cells)
