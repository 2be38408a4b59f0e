"""Results that are tables: they convert to a data frame, and a notebook shows them as one."""

from collections.abc import Mapping
from html import escape
from typing import Any

_MOST_ROWS = 20


class Tabular:
    def to_dataframe(self) -> Any:
        """Give the result as a table.

        Returns
        -------
        pandas.DataFrame
            A row for each input, finding, step, point or draw.
        """
        import pandas

        return pandas.DataFrame(self._columns())

    def _columns(self) -> Mapping[str, Any]:
        raise NotImplementedError

    def _remarks(self) -> list[str]:
        """The lines above the table."""
        raise NotImplementedError

    def _repr_html_(self) -> str:
        return html_table(self._remarks(), self._columns())


def html_table(remarks: list[str], columns: Any) -> str:
    import pandas

    options = {"max_rows": _MOST_ROWS, "max_cols": _MOST_ROWS, "float_format": "{:.4g}".format}
    table = pandas.DataFrame(columns).to_html(index=False, na_rep="", border=0, **options)
    return f"<p>{'<br>'.join(map(escape, remarks))}</p>{table}"


def with_ends(name: str, values: Any, ends: Any) -> dict[str, list[Any]]:
    """A column, and two more for the ends of its intervals."""
    low, high = zip(*ends, strict=True) if len(ends) else ((), ())
    return {name: [*values], f"{name}_low": [*low], f"{name}_high": [*high]}
