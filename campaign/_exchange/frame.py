"""Import a data frame as the table that it would be saved as, so that both are read alike."""

import contextlib
import re
import tempfile
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import numpy as np

from campaign._util.errors import CampaignError

NAME = "the data frame"


@contextlib.contextmanager
def as_table(frame: Any) -> Iterator[tuple[Path, Callable[[str], str]]]:
    """Give a file, and a function that rewords a message about it. Errors are reworded too."""
    with tempfile.TemporaryDirectory(prefix="campaign-") as folder:
        path = Path(folder) / "frame.csv"
        _flat(frame).to_csv(path, index=False)

        def reworded(message: str) -> str:
            message = message.replace(str(path), NAME).replace(path.name, NAME)
            return re.sub(r"\bline (\d[\d,]*\d|\d)", _row, message)

        try:
            yield path, reworded
        except CampaignError as error:
            raise type(error)(reworded(str(error))) from None


def _row(line: re.Match[str]) -> str:
    return f"row {int(line[1].replace(',', '')) - 2}"  # from 0, as for `iloc`


def _flat(given: Any) -> Any:
    """A pandas frame whose named index is a column, and whose cells each hold one value."""
    import pandas

    try:
        is_own = isinstance(given, pandas.DataFrame)
        frame = (
            given
            if is_own
            else pandas.DataFrame({n: given[n] for n in getattr(given, "columns", given)})
        )
    except (TypeError, ValueError, IndexError):
        raise CampaignError(
            f"Give a table's path, a data frame or a dict of columns; got {type(given).__name__}."
        ) from None
    if frame.columns.nlevels > 1:
        raise CampaignError("The data frame has several rows of names. Give each column one name.")
    named = [name for name in frame.index.names if name is not None and name not in frame]
    frame = (frame.reset_index(named) if named else frame).reset_index(drop=True)
    parts = []
    for name, column in frame.items():
        if column.dtype == object and any(np.ndim(cell) for cell in column):
            cells = (enumerate(np.ravel(cell).tolist()) for cell in column)
            parts.append(pandas.DataFrame([{f"{name}[{k}]": v for k, v in row} for row in cells]))
        else:  # single precision would otherwise be written in too few digits
            parts.append(column.astype(float) if column.dtype.kind == "f" else column)
    return pandas.concat(parts, axis=1) if parts else frame
