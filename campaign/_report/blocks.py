"""The parts of a section: text, tables and pictures."""

import base64
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Literal

from matplotlib.axes import Axes

from campaign.plots._style import canvas, rendered

Size = Literal["small", "third", "half", "full"]
_INCHES = {"small": (2.65, 2.05), "third": (3.5, 2.6), "half": (5.3, 3.5), "full": (10.6, 3.6)}
_NARROW_INCHES = 3.5
_MIN_PIXELS_PER_INCH = 84  # so that the smallest text is over 9 pixels high
_USUAL_LABEL_INCHES = 0.5


@dataclass(frozen=True)
class Text:
    text: str
    caution: bool = False


@dataclass(frozen=True)
class Heading:
    text: str


@dataclass(frozen=True)
class Picture:
    """`narrow_uri` is the picture drawn again for a phone, at least `min_pixels` wide."""

    uri: str
    alt: str
    title: str = ""
    caption: str = ""
    narrow_uri: str = ""
    min_pixels: int = 0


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
    min_width: float = 0,
) -> Picture:
    """Call `draw(ax=ax)` on new axes, and return the result as an embedded SVG.

    Shrunk to a phone, a wide picture's text would be unreadable, so it is also drawn narrow. If it
    needs `min_width` inches, it scrolls there.
    """
    width, default_height = _INCHES[size]
    uri, narrow = _svg_uri(draw, width, height or default_height), ""
    if width > _NARROW_INCHES:
        narrow = _svg_uri(draw, min(max(_NARROW_INCHES, min_width), width), height or 3)
    pixels = _MIN_PIXELS_PER_INCH * min(min_width, width) if min_width > _NARROW_INCHES else 0
    return Picture(uri, alt, title, caption, narrow, round(pixels))


def _svg_uri(draw: Callable[..., object], width: float, height: float) -> str:
    with canvas(width, height) as figure:
        draw(ax=(ax := figure.add_subplot()))
        figure.set_figheight(_height_for_labels(ax, height))
        svg = rendered(figure, "svg").replace(b"'DejaVu Sans'", b"system-ui")
    return f"data:image/svg+xml;base64,{base64.b64encode(svg).decode()}"


def _height_for_labels(ax: Axes, height: float) -> float:
    """Grow a picture's height so that long names neither squash the axes nor overlap."""
    box, rows = ax.xaxis.get_tightbbox(), [label.get_text() for label in ax.get_yticklabels()]
    below = box.height / ax.figure.dpi if box else 0
    lines = max((len(row.splitlines()) for row in rows), default=0)
    needed = 0.9 + 0.15 * lines * len(rows) if lines > 1 else 0
    return float(max(height, needed) + max(below - _USUAL_LABEL_INCHES, 0))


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
