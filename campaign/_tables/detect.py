"""Find a table among the first lines of a file: its separator, its header, its kinds of column."""

import re
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import pairwise

from campaign._tables import split
from campaign._tables.cells import is_number, is_text, unguard_formula
from campaign._tables.names import matches, tidy
from campaign._tables.split import Row, trimmed

_SAMPLE_ROWS = 150
_SAMPLE_CELLS = 3000
_BRACKETED = re.compile(r"\(.*\)|\[.*\]|-?")
_UNIT = re.compile(
    rf"{_BRACKETED.pattern}|%|°\w?|deg\w?|rad|min|hr?|ohms?|bar|atm|mol|dB|rpm|ppm|units?"
    r"|[pnuµμmckMG]?(?:[msgAKNJWVFHLΩ]|Pa|Hz|eV)(?:\^?-?[23²³])?(?:/\w+(?:\^\d)?)*"
)


@dataclass(frozen=True)
class Hints:
    """What the caller knows: some column names, and whether rows may stop short."""

    expect: Sequence[str] = ()
    ragged: bool = False


@dataclass(frozen=True)
class TableFormat:
    """How a file holds its table."""

    separator: str
    names: tuple[str, ...]  # empty where a column has no name
    header: int | None  # the header's line
    start: int  # rows lie on later lines than this
    numeric: frozenset[int]  # the columns whose first rows hold numbers
    sample: list[list[str]]  # those rows
    score: tuple[int, ...]  # how well this reading explains the lines
    has_row_names: bool = False  # the first column has no name, and holds R's quoted row names


def find_in_text(lines: Sequence[str], hints: Hints) -> TableFormat | None:
    """Try each separator, and keep the one that explains the most."""
    declared = re.fullmatch(r'"?sep=(.)"?\s*', lines[0], re.IGNORECASE) if lines else None
    if declared and declared[1] in split.SEPARATORS:
        return find(_sample(["", *lines[1:]], declared[1]), declared[1], hints)
    start = "\n".join(lines[: 20 * _SAMPLE_ROWS])
    separators = [s for s in split.SEPARATORS if s in start or (s == " " and "\t" in start)]
    best_possible = (True, len(hints.expect), True, True)  # then a single column need not be tried
    forms: list[TableFormat] = []
    for separator in separators:
        if separator == split.NOTHING and any(found.score[:4] == best_possible for found in forms):
            break
        if form := find(_sample(lines, separator), separator, hints):
            forms.append(form)
    return max(
        forms,
        key=lambda found: (found.score, not _first_column_is_named(found, lines)),
        default=None,
    )


def _first_column_is_named(form: TableFormat, lines: Sequence[str]) -> bool:
    """Whether the first column was taken for R's row names, though a name stands above it."""
    if form.separator != split.SPACES or form.header is None or form.names[0]:
        return False
    header = lines[form.header - 1]
    firsts = filter(None, (re.match(r"\s*\S+", line) for line in lines[form.start :]))
    return len(header) - len(header.lstrip()) < next((first.end() for first in firsts), 0)


def _sample(lines: Sequence[str], separator: str) -> list[Row]:
    sample, rows, cells = [], 0, 0
    for row in split.rows(lines, separator):
        sample.append(row)
        if not row.comment:
            rows, cells = rows + 1, cells + len(row.cells)
        if rows >= _SAMPLE_ROWS or (rows > 30 and cells > _SAMPLE_CELLS):
            break
    return sample


def find(sample: list[Row], separator: str, hints: Hints) -> TableFormat | None:
    """The best reading of rows that are already split, or None if they are no table."""
    form = _detect(sample, separator, hints)
    if not hints.expect or (form and _found(list(form.names), hints)):
        return form
    # More lines of settings than of data make the settings look like the table.
    worded = (k for k, row in enumerate(sample) if k and not any(map(is_number, row.cells)))
    named = [k for k in worded if _found(sample[k].cells, hints)]
    below = _detect(sample[named[-1] :], separator, hints) if named else None
    return below if below and below.numeric and _found(list(below.names), hints) else form


def _detect(sample: list[Row], separator: str, hints: Hints) -> TableFormat | None:
    plain = [row for row in sample if not row.comment]
    body = _typical_rows(plain, hints.ragged)
    numeric = _numeric_columns(body)
    header = _header(sample, body, numeric, separator, hints)
    if header is None and not numeric:
        return None
    used = max((len(trimmed(row.cells)) for row in body), default=0)
    cells = header.cells if header else [str(index + 1) for index in range(used)]
    names = [tidy(unguard_formula(cell)) for cell in cells[: _width(cells, body)]]
    if separator != split.NOTHING and len(cells) < 2 and used < 2 and separator != "xlsx":
        return None
    if _is_padding(separator, body):
        return None
    start = _start(header, plain) if header else 0
    rows = [row.cells for row in body if row.line > start]
    fits = header is not None and _fits(header.cells, body)
    score = (bool(numeric), _found(names, hints), fits, len(names) > 1, len(rows))
    line = header.line if header else None
    row_names = names[:1] == [""] and bool(rows) and all(row.labelled for row in body)
    return TableFormat(separator, tuple(names), line, start, numeric, rows, score, row_names)


def _width(header: list[str], body: list[Row]) -> int:
    """Past the last name, remarks make a column; a number there may be the tail of `1,234`."""
    named = len(trimmed(header))
    if any(is_number(cell) for row in body for cell in row.cells[named:]):
        return named
    return max([named, *(len(trimmed(row.cells)) for row in body)])


def _typical_rows(rows: list[Row], ragged: bool) -> list[Row]:
    """The rows that look most like data: they hold numbers, and are of the commonest width."""
    shares = [sum(map(is_number, row.cells)) / sum(map(bool, row.cells)) for row in rows]
    if not any(shares):
        shares = [1.0] * len(rows)
    weights: Counter[int] = Counter()
    for row, share in zip(rows, shares, strict=True):
        weights[len(row.cells)] += round(1000 * share)
    width = max(reversed(weights), key=weights.__getitem__, default=0)
    return [
        row
        for row, share in zip(rows, shares, strict=True)
        if share and (len(row.cells) == width or (ragged and share > 0.5))
    ]


def _numeric_columns(body: list[Row]) -> frozenset[int]:
    numbers: Counter[int] = Counter()
    texts: Counter[int] = Counter()
    for row in body[-30:]:
        numbers.update(index for index, cell in enumerate(row.cells) if is_number(cell))
        texts.update(index for index, cell in enumerate(row.cells) if is_text(cell))
    return frozenset(index for index in numbers if numbers[index] >= texts[index])


def _labels(cells: list[str], numeric: frozenset[int]) -> int:
    """How many columns of numbers this row has text in."""
    return sum(is_text(cell) for index, cell in enumerate(cells) if index in numeric)


def _found(names: list[str], hints: Hints) -> int:
    return sum(bool(matches(name, names)) for name in hints.expect)


def _fits(cells: list[str], body: list[Row]) -> bool:
    used = max((len(trimmed(row.cells)) for row in body), default=0)
    room = max((len(row.cells) for row in body), default=0)
    return len(cells) >= used and len(trimmed(cells)) <= room


def _header(
    sample: list[Row], body: list[Row], numeric: frozenset[int], separator: str, hints: Hints
) -> Row | None:
    """The line that names the columns best. Of equals the last, since titles come first."""
    if not numeric:
        named = [row for row in sample if _found(row.cells, hints)]
        fitting = [row for row in named if _fits(row.cells, body)]
        return next(iter(fitting or named or body or sample[-1:]), None)

    def rank(row: Row) -> tuple[int, ...]:
        fits, found = _fits(row.cells, body), _found(row.cells, hints)
        units = all(map(_BRACKETED.fullmatch, row.cells))
        labels = _labels(row.cells, numeric)
        return (fits and found, fits, found, not units, labels, not row.comment, row.line)

    data = next((row.line for row in body if not _labels(row.cells, numeric)), body[-1].line)
    readings = [
        reading
        for row in sample
        if row.line < data or (not row.comment and row.line < body[-1].line)
        for reading in _header_candidates(row, body, separator)
        if _labels(reading.cells, numeric) or (row.line < data and any(map(is_text, reading.cells)))
    ]
    above = [row for row in readings if row.line < data]
    best = max(above, key=rank, default=None)
    # Lines such as `seed, 42` above the header look like data, so look below them too.
    below = next((r for r in readings if r.line >= data and rank(r)[0]), None)
    if below and not (best and rank(best)[0]):
        return below
    if best and best.comment and not _fits(best.cells, body) and not _found(best.cells, hints):
        return None
    return best


def _header_candidates(row: Row, body: list[Row], separator: str) -> list[Row]:
    """The ways to take a line as a header. The first is preferred."""
    options = [row.cells]
    if row.comment:
        text = " ".join(row.cells)
        options += [text.split(), split.split(text, ",")] if len(row.cells) == 1 else []
        options += [split.split(text, ",")] if separator == split.SPACES and "," in text else []
        options += [row.cells[1:]] if row.cells[0].endswith(":") else []  # `# columns: a b`
        options.sort(key=lambda cells: sum(cell.endswith(",") for cell in cells))
    if separator == split.SPACES:
        options.append(_with_units(row.cells))
    counted = separator in (split.SPACES, "\t") and _has_row_numbers(body)
    if counted or _has_row_names(row, body, separator):
        options.append(["", *row.cells])  # as R and pandas print them
    return [Row(row.line, cells, row.comment) for cells in options if any(cells)]


def _with_units(cells: list[str]) -> list[str]:
    """`time (s)` is one name, even where one blank separates the columns."""
    names = cells[:1]
    for cell in cells[1:]:
        if len(cell) > 1 and _BRACKETED.fullmatch(cell):
            cell = f"{names.pop()} {cell}"
        names.append(cell)
    return names


def _has_row_numbers(body: list[Row]) -> bool:
    first = [row.cells[0] for row in body]
    counts = ([str(start + index) for index in range(len(first))] for start in (0, 1))
    return len(first) > 1 and first in counts


def _has_row_names(header: Row, body: list[Row], separator: str) -> bool:
    """Whether each row starts with a name of its own that the header skips, as in `write.table`.

    The header could also lack its last name, so the cells must look like R's.
    """
    rows = [row for row in body if row.line > header.line]
    first = [row.cells[0] for row in rows]
    one_short = all(len(trimmed(row.cells)) == len(header.cells) + 1 for row in rows)
    if header.comment or not rows or not one_short or len(set(first)) < len(first):
        return False
    remark_last = separator != split.SPACES and any(is_text(row.cells[-1]) for row in rows)
    if all(row.labelled for row in rows):
        return not remark_last or all(map(is_number, first))
    if remark_last or len(rows) < 3 or separator not in (split.SPACES, "\t"):
        return False
    if all(cell.isascii() and cell.isdigit() and cell[0] != "0" for cell in first):
        # The row numbers of a subset are uneven, unlike a column of steps.
        return len({int(b) - int(a) for a, b in pairwise(first)}) > 1
    return all(map(is_text, first))


def _is_padding(separator: str, body: list[Row]) -> bool:
    """Whether these blanks only follow the real separator, as in `1, 2`."""
    blank = separator in ("\t", split.SPACES, split.WIDE_SPACES)
    return blank and bool(body) and all(row.cells[0].endswith((",", ";")) for row in body)


def _start(header: Row, plain: list[Row]) -> int:
    """The header's line, or that of a row of units under it."""
    below = [row for row in plain if row.line > header.line][:2]
    if len(below) == 2:
        units, data = (row.cells for row in below)
        over_numbers = any(u and is_number(d) for u, d in zip(units, data, strict=False))
        labels = (u for u, d in zip(units, data, strict=False) if is_text(d))
        like_units = all(map(_UNIT.fullmatch, units)) and all(map(_BRACKETED.fullmatch, labels))
        if over_numbers and like_units and units != ["-"]:
            return below[0].line
    return header.line
