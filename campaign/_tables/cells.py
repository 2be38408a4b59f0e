"""What one cell means: a missing value, a number in some country's spelling, or text."""

import contextlib
import math
import re
from collections.abc import Iterable
from functools import lru_cache

MISSING = ("", "NA", "N/A", "NaN", "-NaN", "#N/A", "#NA", "<NA>", "NULL", "None", "missing")
_MISSING = {word.lower() for word in MISSING} | {"n.a.", "-", "--", "–", "—", ".", "?"}
TRUTH = {"true": 1.0, "false": 0.0}
_INFINITE = re.compile(r"[+-]?inf(inity)?", re.IGNORECASE)

_SIGN = r"[+\-−]?"
_EXPONENT = r"(?:[EeDdQq][+\-−]?\d+|[+-]\d{3})?"
_PLAIN = {
    mark: re.compile(rf"{_SIGN}(?:\d+[{mark}]?\d*|[{mark}]\d+){_EXPONENT}", re.ASCII)
    for mark in ".,"
}
_GAPS = " \u00a0\u202f\u2009'’"
_GROUPED = {
    mark: re.compile(
        rf"{_SIGN}[1-9]\d{{0,2}}([{other}{_GAPS}])\d{{3}}(?:\1\d{{3}})*(?:[{mark}]\d+)?", re.ASCII
    )
    for mark, other in (".,", ",.")
}

# A spreadsheet runs a cell that starts like this. An apostrophe in front keeps it text.
_FORMULA = re.compile(r"'*[=+\-@\t\r]")
_NUMBER = re.compile(r"([+-]?(?:\d+\.?\d*|\.\d+))(?:[EeDdQq]([+-]?\d+))?", re.ASCII)
# Fortran drops the letter when the exponent needs three digits. Asking for the point and
# all three keeps dates and ranges, such as 2024-01 or 0.5-10, from passing as numbers.
_BARE_EXPONENT = re.compile(r"([+-]?(?:\d+\.\d*|\.\d+))([+-]\d{3})", re.ASCII)


class WorkbookNumber(str):
    """A number that a workbook stores as a number, so that its spelling is not in doubt."""

    __slots__ = ()


def is_missing(cell: str) -> bool:
    return cell.lower() in _MISSING


def read_as(cell: str, mark: str) -> float | None:
    """The cell's value if `mark` is the decimal mark, or None if it is then no number."""
    if isinstance(cell, WorkbookNumber) or _INFINITE.fullmatch(cell):
        return float(cell)
    if grouped := _GROUPED[mark].fullmatch(cell):
        cell = cell.replace(grouped[1], "")
    elif not _PLAIN[mark].fullmatch(cell):
        return None
    with contextlib.suppress(ValueError):
        return parse_number(cell.replace(",", "."))
    return None


@lru_cache(maxsize=4096)
def is_number(cell: str) -> bool:
    return read_as(cell, ".") is not None or read_as(cell, ",") is not None


def is_text(cell: str) -> bool:
    return not is_missing(cell) and not is_number(cell)


def proven_marks(cells: Iterable[str]) -> set[str]:
    """The decimal marks that the cells prove: `0,5` proves the comma, and `1,234` neither."""
    marks = set()
    for cell in cells:
        if "." in cell or "," in cell:
            readable = [mark for mark in ".," if read_as(cell, mark) is not None]
            if len(readable) == 1:
                marks.add(readable[0])
    return marks


def points_may_group(cells: Iterable[str], separator: str) -> bool:
    """Whether a column looks like a European spreadsheet's whole numbers: 987 beside 1.234."""
    digits = {";": 1, "\t": 3}.get(separator)  # programs write tabs too, so those need more
    return digits is not None and any(cell.isdigit() and len(cell) >= digits for cell in cells)


class Ambiguous(ValueError):
    """A cell such as `1,234`, with nothing around it to say which number it is."""


class ColumnReader:
    """Reads a column's cells, settling `1,234` and `1.234` by the evidence around them."""

    def __init__(self, cells: list[str], table_marks: set[str], separator: str) -> None:
        own = proven_marks(cells)
        marks = own or table_marks
        self._settled = {
            ",": marks == {","},
            ".": marks == {"."} or (not marks and not points_may_group(cells, separator)),
        }
        # A mark is only taken to group thousands in a column that shows it beyond doubt.
        self._groups = {
            other
            for mark, other in (".,", ",.")
            if own == {mark} and any(other in c and proven_marks([c]) for c in cells)
        }

    def __call__(self, cell: str) -> float | None:
        point, comma = read_as(cell, "."), read_as(cell, ",")
        if point is None or comma is None or point == comma:
            return comma if point is None else point
        sign = "," if "," in cell else "."
        fraction, thousands = (comma, point) if sign == "," else (point, comma)
        if self._settled[sign]:
            return fraction
        if sign in self._groups:
            return thousands
        raise Ambiguous(cell)


def plain_floats(cells: list[str]) -> list[float] | None:
    """The quick way, for cells that are all finite numbers with a decimal point."""
    try:
        values = list(map(float, cells))
    except ValueError:
        return None
    joined = "".join(cells)
    strict = joined.isascii() and "_" not in joined and math.isfinite(sum(values))
    return values if strict else None


def guard_formula(text: str) -> str:
    """Spell `text` so that a spreadsheet will not run it."""
    return f"'{text}" if _FORMULA.match(text) else text


def unguard_formula(cell: str) -> str:
    return cell[1:] if cell.startswith("'") and _FORMULA.match(cell) else cell


def parse_number(text: str) -> float:
    """Read a finite number such as `12`, `-.5E+01`, `1.0D+03` or `1.0-100`.

    Raises ValueError for anything else, including `NaN`, `inf`, `****` and `1_000`.
    """
    bare = text.strip().replace("−", "-")
    match = _NUMBER.fullmatch(bare) or _BARE_EXPONENT.fullmatch(bare)
    if match is None:
        raise ValueError(f"{text!r} is not a number")
    value = float(f"{match[1]}e{match[2] or 0}")
    if math.isinf(value):
        raise ValueError(f"{text!r} is too large for a floating-point number")
    return value
