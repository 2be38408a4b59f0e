"""Lines of text into rows of cells."""

import re
from collections.abc import Iterator, Sequence
from functools import cache
from typing import NamedTuple

SPACES = " "  # any run of blanks
WIDE_SPACES = "  "  # two blanks or more, which lets names hold single ones
NOTHING = ""  # a lone column
DELIMITERS = ("\t", ";", "|", ",")
SEPARATORS = (*DELIMITERS, SPACES, WIDE_SPACES, NOTHING)  # the earlier wins a tie

# A spreadsheet's error values, such as #N/A and #DIV/0!, are cells and not comments.
_COMMENT = re.compile(r"(?!#N/?A\b|#[A-Z/0]+[!?])(?:#+|%+|!+|//+)")
_RULE = re.compile(r"[\s|+:,;]*[-=_]{3}[-=_\s|+:,;]*")
_WARNING = re.compile(
    r"[\s*\[<(>=-]*(?:\S+:\d+: )?"  # Python puts the file and the line first
    r"(?:\w*warn(?:ing)?(?: *[:\]>)!*-]| +[a-z])|(?:note|notice|info|caution|error) *[:\]])",
    re.IGNORECASE,
)
_GAP = {SPACES: r"[ \t]+", WIDE_SPACES: r"[ \t]{2,}|\t", NOTHING: r"(?!)"}
_MOST_LINES_IN_A_CELL = 50


class Row(NamedTuple):
    line: int
    cells: list[str]
    comment: bool = False
    labelled: bool = False  # the first cell is quoted, and some other is not


def rows(lines: Sequence[str], separator: str, first: int = 1) -> Iterator[Row]:
    """Split `lines`, of which the first has the number `first`. Empty rows are left out."""
    index = 0
    while index < len(lines):
        line, number = lines[index].lstrip("\ufeff"), first + index
        index += 1
        bare = line.strip()
        if not bare or _RULE.fullmatch(bare):
            continue
        if mark := _COMMENT.match(bare):
            yield Row(number, split(bare[mark.end() :], separator), comment=True)
            continue
        if '"' in line:
            more = _continuation(line, lines[index : index + _MOST_LINES_IN_A_CELL], separator)
            line = "\n".join([line, *more])
            index += len(more)
        cells = split(line, separator)
        if any(cells):
            labelled = bare.startswith('"') and line.count('"') < 2 * len(cells)
            yield Row(number, cells, labelled=labelled)


def is_comment(cell: str) -> bool:
    return _COMMENT.match(cell) is not None


def is_warning(line: str) -> bool:
    """Whether a line starts as a program's message does: `WARNING: …`, `[warn] …`, `Note: …`."""
    return _WARNING.match(line) is not None


def without_comment_mark(cell: str) -> str:
    return _COMMENT.sub("", cell, count=1).strip()


def split(line: str, separator: str) -> list[str]:
    if separator not in DELIMITERS:
        line = line.strip()
        if '"' not in line:
            line = re.split(r"\s#\s", line, maxsplit=1)[0].rstrip() if "#" in line else line
            return [cell.strip() for cell in re.split(_GAP[separator], line)]
    elif '"' not in line:
        return [cell.strip() for cell in line.split(separator)]
    return [
        (match["bare"] if match["quoted"] is None else match["quoted"].replace('""', '"')).strip()
        for match in _fields(line, separator)
    ]


def _fields(line: str, separator: str) -> Iterator[re.Match[str]]:
    for match in _field(separator).finditer(line):
        yield match
        if not match["end"]:
            return


@cache
def _field(separator: str) -> re.Pattern[str]:
    end = rf"(?:{_GAP.get(separator) or re.escape(separator)}|\Z)"
    pad = "" if separator in (SPACES, WIDE_SPACES) else " *" if separator == "\t" else r"[ \t]*"
    quoted = rf'{pad}"(?P<quoted>(?:[^"]|"")*+)"{pad}'
    return re.compile(rf"(?:{quoted}|(?P<bare>.*?))(?P<end>{end})", re.DOTALL)


def _continuation(line: str, following: Sequence[str], separator: str) -> Sequence[str]:
    """The further lines that a quoted cell takes up. A quote that never closes is plain text."""

    def is_open(text: str) -> bool:
        bare = (match["bare"] or "" for match in _fields(text, separator))
        return any(cell.lstrip().startswith('"') for cell in bare)

    if line.count('"') % 2 and is_open(line):
        for count, extra in enumerate(following, 1):
            line = f"{line}\n{extra}"
            if '"' in extra and not is_open(line):
                return following[:count]
    return ()


def trimmed(cells: list[str]) -> list[str]:
    """Without the empty cells that trailing separators leave."""
    end = len(cells)
    while end and not cells[end - 1]:
        end -= 1
    return cells[:end]
