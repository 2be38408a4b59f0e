"""The rows of an xlsx workbook."""

import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import openpyxl

from campaign._tables.cells import WorkbookNumber
from campaign._tables.detect import Hints, TableFormat, find
from campaign._tables.names import matches
from campaign._tables.split import Row, is_comment, without_comment_mark
from campaign._util.errors import CampaignError

_SAMPLE_ROWS = 200


def read_sheet(path: Path, sheet: str | None, hints: Hints) -> tuple[TableFormat | None, list[Row]]:
    """The named sheet, or else the only one that holds the table."""
    sheets = _sheets(path)
    titles = list(sheets)
    if sheet is not None:
        if not (found := matches(sheet, titles)):
            raise CampaignError(f"{path} has no sheet {sheet!r}. It has {', '.join(titles)}.")
        titles = [titles[found[0]]]
    forms = {title: find(sheets[title][:_SAMPLE_ROWS], "xlsx", hints) for title in titles}
    scores = {title: form.score[:4] for title, form in forms.items() if form}
    best = [title for title in scores if scores[title] == max(scores.values())]
    if len(best) > 1:
        raise CampaignError(
            f"{path} has a table on each of the sheets {', '.join(best)}. "
            "Pick one with --sheet, or save it as a file of its own."
        )
    return (forms[best[0]], sheets[best[0]]) if best else (None, [])


def _sheets(path: Path) -> dict[str, list[Row]]:
    values, formulas = _load(path, data_only=True), None
    sheets = {}
    for title, rows in values.items():
        if any(None in row for row in rows):
            formulas = formulas or _load(path, data_only=False)
            rows = list(map(_with_uncomputed, rows, formulas[title]))
        sheets[title] = list(_rows(rows))
    return sheets


def _load(path: Path, data_only: bool) -> dict[str, list[list[Any]]]:
    try:
        with warnings.catch_warnings(), path.open("rb") as file:
            warnings.simplefilter("ignore")  # about styles and extensions, which hold no data
            book = openpyxl.load_workbook(file, read_only=True, data_only=data_only)
            return {s.title: _values(s) for s in book.worksheets if s.sheet_state == "visible"}
    except Exception as error:  # a damaged archive fails in the zip, XML or workbook layer
        raise CampaignError(
            f"{path} cannot be read as an xlsx workbook ({error}). Save it as xlsx or CSV."
        ) from None


def _values(sheet: Any) -> list[list[Any]]:
    sheet.reset_dimensions()  # some writers record a wrong size, which would cut the table
    return [
        ["" if cell.value is None and cell.data_type == "str" else cell.value for cell in row]
        for row in sheet.iter_rows()
    ]


def _with_uncomputed(values: list[Any], formulas: list[Any]) -> list[Any]:
    """A formula that was never computed must not pass as a missing value."""
    return [formula if v is None else v for v, formula in zip(values, formulas, strict=True)]


def _rows(values: list[list[Any]]) -> Iterator[Row]:
    width = max(map(len, values), default=0)
    table = [[_cell(value) for value in row] + [""] * (width - len(row)) for row in values]
    used = [index for index in range(width) if any(row[index] for row in table)]
    for line, row in enumerate(table, 1):
        cells = [row[index] for index in used]
        if cells and is_comment(cells[0]):
            yield Row(line, [without_comment_mark(cells[0]), *cells[1:]], comment=True)
        elif any(cells):
            yield Row(line, cells)


def _cell(value: Any) -> str:
    if isinstance(value, bool):
        return str(value).upper()
    if isinstance(value, int | float):
        return WorkbookNumber(repr(value))
    return "" if value is None else str(value).strip()
