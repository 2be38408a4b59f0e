"""The parts of a section: text, tables and pictures."""

import base64
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Literal

from campaign.plots._style import canvas, rendered

Size = Literal["small", "third", "half", "full"]
_INCHES = {"small": (2.65, 2.05), "third": (3.5, 2.6), "half": (5.3, 3.5), "full": (10.6, 3.6)}


@dataclass(frozen=True)
class Text:
    text: str
    caution: bool = False


@dataclass(frozen=True)
class Heading:
    text: str


@dataclass(frozen=True)
class Picture:
    uri: str
    alt: str
    title: str = ""
    caption: str = ""


@dataclass(frozen=True)
class Gallery:
    """Pictures of one size in a grid. `key` pairs each colour with what it means."""

    size: Size
    pictures: Sequence[Picture]
    key: Sequence[tuple[str, str]] = ()


@dataclass(frozen=True)
class Table:
    """A table. Columns from `numeric` on hold numbers; `strong` has (row, column) pairs."""

    head: Sequence[str]
    rows: Sequence[Sequence[str]]
    numeric: int | None = None
    strong: frozenset[tuple[int, int]] = frozenset()


@dataclass(frozen=True)
class Log:
    """Verbatim text, folded away under its title."""

    title: str
    text: str


Block = Text | Heading | Gallery | Table | Log


def picture(
    draw: Callable[..., object],
    size: Size,
    alt: str,
    title: str = "",
    caption: str = "",
    height: float | None = None,
) -> Picture:
    """Call `draw(ax=ax)` on new axes, and return the result as an embedded SVG."""
    width, default_height = _INCHES[size]
    with canvas(width, height or default_height) as figure:
        draw(ax=figure.add_subplot())
        svg = rendered(figure, "svg").replace(b"'DejaVu Sans'", b"system-ui")
    return Picture(
        f"data:image/svg+xml;base64,{base64.b64encode(svg).decode()}", alt, title, caption
    )


def size_for(count: int) -> Size:
    """Return the picture size at which `count` pictures fill their rows best."""
    if count <= 2:
        return "full" if count == 1 else "half"
    return "third" if count in (3, 5, 6, 9) else "small"


def number(value: float, digits: int = 3) -> str:
    """Format a number to `digits` significant digits, with no exponent below ten million."""
    if value != value or abs(value) == float("inf"):
        return "–"
    return f"{value:,.0f}" if 10**digits - 0.5 <= abs(value) < 1e7 else f"{value:.{digits}g}"
