"""The one reader of users' tables: CSV, TSV, aligned text and xlsx, as people save them.

A file goes bytes (`source`, `workbook`) → cells (`split`) → a header and its rows (`detect`,
`body`, `bulk`) → numbers (`cells`). What could mean two things is refused, never guessed.
"""

from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from campaign._tables.table import NotNumberError, Table, read_table

__all__ = ["NotNumberError", "Table", "read_table"]


def __getattr__(name: str) -> Any:
    # Lazy, so that `campaign._tables.numbers` can be imported without NumPy.
    if name not in __all__:
        raise AttributeError(name)
    from campaign._tables import table

    return getattr(table, name)
