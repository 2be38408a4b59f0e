"""Where a table has a curve's coordinates: in the names of its columns, or in a column.

Dates count as days. A curve of them runs along "days since 2020-03-02", as in NetCDF files.
"""

import re
from collections.abc import Sequence
from dataclasses import dataclass
from datetime import datetime, timedelta

import numpy as np
from numpy.typing import NDArray

from campaign._tables.table import Table
from campaign._util.errors import CampaignError

_NUMBER = r"(?P<at>-?(?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d+)?)"
_DATE = r"(?P<date>\d{4}-\d\d-\d\d)"
_SINCE = "days since "


@dataclass(frozen=True)
class WideCurve:
    """The columns of a curve's steps, in order."""

    columns: list[str]
    coordinates: tuple[float, ...]
    along: str


def wide_columns(output: str, along: str | None, columns: Sequence[str]) -> WideCurve | None:
    """Find `ill[day=7]`, or if `along` is not None, `ill_7`, `7` or `ill_2020-03-09`."""
    stem = re.escape(output)
    patterns = [rf"{stem}\[(?P<along>[^=\]]+)={_NUMBER}\]"]
    if along is not None:
        label = rf"(?:{re.escape(along)}[\s_=]*)?"
        for place in (_NUMBER, _DATE):
            patterns += [rf"{stem}(?:[\s_.#@]+|-)?[(\[]?{label}{place}[)\]]?", f"{label}{place}"]
    for pattern in patterns:
        matched = (re.fullmatch(pattern, column, re.IGNORECASE) for column in columns)
        if found := list(filter(None, matched)):
            along = along or found[0].groupdict().get("along", "")
            if "date" in found[0].groupdict():
                along = along if _origin(along) else _SINCE + min(match["date"] for match in found)
                places = [_days(match["date"], along, f"Column {match[0]!r}") for match in found]
            else:
                places = [float(match["at"]) for match in found]
            if len(set(places)) < len(places):
                raise CampaignError(f"Two columns of {output} have one coordinate. Rename one.")
            ordered = [found[k][0] for k in np.argsort(places)]
            return WideCurve(ordered, tuple(sorted(places)), along)
    return None


def coordinate_column(table: Table, along: str) -> str | None:
    """The column that has the coordinates of a curve that runs `along` this."""
    names = [along, *["date", "day", "time"] * (not along or bool(_origin(along)))]
    return next((table.spelling(name) for name in names if name and name in table), None)


def read_coordinates(table: Table, column: str, along: str) -> NDArray[np.float64]:
    if not (_origin(along) and table.holds_text(column)):
        return table.numbers(column)
    texts = enumerate(table.texts(column).tolist())
    return np.array(
        [_days(t, along, table.place(row, column)) if t else np.nan for row, t in texts]
    )


def _origin(along: str) -> str | None:
    return match["date"] if (match := re.fullmatch(_SINCE + _DATE, along)) else None


def _days(text: str, along: str, place: str) -> float:
    try:
        moment, origin = datetime.fromisoformat(text), datetime.fromisoformat(_origin(along) or "")
    except ValueError:
        raise CampaignError(f"{place}: {text!r} is no date. Write it as 2020-03-27.") from None
    return (moment.replace(tzinfo=None) - origin) / timedelta(days=1)
