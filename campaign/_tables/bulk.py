"""The quick reader for large files: pandas, on blocks that hold nothing unusual.

pandas forgives too much, such as short rows. So each block's result is checked, and a block in
any doubt is left to the careful reader, which accepts it or names the line.
"""

import io
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from campaign._tables.body import Cells, Coded, Piece
from campaign._tables.cells import MISSING, is_text
from campaign._tables.detect import TableFormat
from campaign._tables.split import DELIMITERS, NOTHING, SPACES, is_comment

_MISSING = [*MISSING, "nan"]
# Before 3.1, pandas' default parser could be off in the last bit.
_VERSION = tuple(int(part) for part in pd.__version__.split(".")[:2])
_EXACT = {} if _VERSION >= (3, 1) else {"float_precision": "round_trip"}


def read_block(
    block: bytes, form: TableFormat, wanted: Sequence[int], floats: frozenset[int], mark: str
) -> Piece | None:
    """Read whole lines, numbered from 0, with the columns in `floats` as numbers."""
    if not floats or form.separator not in (*DELIMITERS, SPACES, NOTHING) or b"\0" in block:
        return None
    if b"D" in block and floats.issuperset(wanted):
        block = block.replace(b"D+", b"E+").replace(b"D-", b"E-")
    try:
        frame = _parse(block, form, wanted, floats, mark)
    except ValueError:
        return None
    if b'"' in block and len(frame) != _count(block, "\n"):  # a cell spans lines
        return None
    if not _is_regular(frame, block, form, floats):
        return None
    columns = {index: _cells(frame[index]) for index in wanted}
    return Piece(range(len(frame)), columns)


def _parse(
    block: bytes, form: TableFormat, wanted: Sequence[int], floats: frozenset[int], mark: str
) -> Any:
    delimited = form.separator in DELIMITERS
    kinds = dict.fromkeys(range(len(form.names)), "S8")
    kinds |= {index: _text_kind(form, index) for index in wanted if index not in floats}
    kinds |= dict.fromkeys(floats, "float64")
    return pd.read_csv(
        io.BytesIO(block),
        sep=form.separator if delimited else r"\s+",
        header=None,
        dtype=kinds,
        decimal=mark,
        keep_default_na=False,
        na_values=dict.fromkeys(floats, _MISSING if delimited else _MISSING[1:]),
        skipinitialspace=delimited and b'"' in block and form.separator != "\t",
        skip_blank_lines=False,
        low_memory=False,
        **_EXACT,
    )


def _text_kind(form: TableFormat, index: int) -> str:
    """Categories need no Python object for each cell, but are slow if most cells differ."""
    cells = [row[index] for row in form.sample if index < len(row)]
    return "category" if 2 * len(set(cells)) <= len(cells) else "object"


def _count(block: bytes, character: str) -> int:
    return int(np.count_nonzero(np.frombuffer(block, np.uint8) == ord(character)))


def _is_regular(frame: Any, block: bytes, form: TableFormat, floats: frozenset[int]) -> bool:
    """Whether each line was a full row: not short, long, empty, or a comment."""
    width = len(form.names)
    if frame.shape[1] < width or any(frame[i].notna().any() for i in range(width, frame.shape[1])):
        return False
    if 0 not in floats and any(
        is_comment(_text(cell)) for cell in _possible_comments(frame[0], block)
    ):
        return False
    if 0 in form.numeric - floats and is_text(_text(frame[0].iloc[-1])):  # a row of totals
        return False
    values = [frame[index].to_numpy() for index in sorted(floats)]
    if np.isnan(values[0]).any() and np.isnan(values).all(axis=0).any():
        return False
    if any(np.isinf(column).any() for column in values):
        return False
    if width - 1 in floats and not np.isnan(values[-1]).any():
        return True
    if form.separator in DELIMITERS:
        return bool(_count(block, form.separator) == len(frame) * (frame.shape[1] - 1))
    return len(block.split()) == len(frame) * width


def _possible_comments(column: Any, block: bytes) -> Any:
    return column.unique() if any(mark in block for mark in (b"#", b"%", b"!", b"/")) else ()


def _text(cell: str | bytes) -> str:
    return (cell.decode("latin-1") if isinstance(cell, bytes) else str(cell)).strip()


def _cells(column: Any) -> Cells:
    if column.dtype == np.float64:
        return np.asarray(column)
    codes, labels = pd.factorize(column, use_na_sentinel=False)
    return Coded([label.strip() if isinstance(label, str) else "" for label in labels], codes)
