"""Small tables for a notebook, with no need of pandas."""

from collections.abc import Iterable, Mapping
from html import escape
from typing import Any

from emulators._core.inputs import Input


def html_table(remarks: Iterable[str], rows: Iterable[Iterable[Any]]) -> str:
    """Lines of text, above a table whose first row is its head."""
    head, *body = (
        [escape(f"{cell:.4g}" if isinstance(cell, float) else str(cell)) for cell in row]
        for row in rows
    )
    lines = ["<tr><th>" + "</th><th>".join(head), *("<tr><td>" + "</td><td>".join(r) for r in body)]
    return f"<p>{'<br>'.join(map(escape, remarks))}</p><table>{''.join(lines)}</table>"


def emulator_html(title: str, inputs: Mapping[str, Input], info: Mapping[str, Any]) -> str:
    rows = [
        (name, ", ".join(map(str, kind.choices)) or f"{kind.low:.4g} to {kind.high:.4g}")
        for name, kind in inputs.items()
    ]
    return html_table([title.strip("<>"), *info.get("cautions", ())], [("input", "range"), *rows])
