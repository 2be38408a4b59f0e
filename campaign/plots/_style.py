"""What the plots share: colours, labels, and axes that show an input."""

import contextlib
import io
import re
import threading
import warnings
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

import matplotlib
import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import LinearSegmentedColormap
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator, NullFormatter

from campaign._util.errors import CampaignError
from emulators import Input

INK, MUTED, FAINT = "#1b2733", "#66737f", "#d9dee4"
BLUE, AMBER, RED, GREY = "#2563b0", "#e8980c", "#cf3a3a", "#aab4be"
SERIES = (BLUE, AMBER, "#1f9480", RED, "#8257b8", MUTED)
SHADES = LinearSegmentedColormap.from_list("campaign", ["#27336e", BLUE, "#2fa8a0", "#e9c13c"])

_FORMATS = ("png", "svg", "pdf", "jpg", "jpeg")
_STYLE: dict[Any, Any] = {
    "font.size": 9,
    "text.color": INK,
    "axes.labelcolor": INK,
    "axes.edgecolor": GREY,
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.formatter.limits": (-3, 5),
    "axes.formatter.offset_threshold": 7,  # an offset is easily overlooked
    "axes.titlesize": 9,
    "xtick.color": GREY,
    "ytick.color": GREY,
    "xtick.labelcolor": MUTED,
    "ytick.labelcolor": MUTED,
    "xtick.labelsize": 8,
    "ytick.labelsize": 8,
    "legend.fontsize": 8,
    "legend.frameon": False,
    "svg.fonttype": "none",  # the viewer's fonts then show any script
    "svg.hashsalt": "campaign",
    "text.usetex": False,
}
_CHARACTERS_PER_INCH = 14
_MAX_LINES = 8
_drawing = threading.RLock()  # Matplotlib's settings belong to the whole process


def get_axes(ax: Axes | None) -> Axes:
    if ax is None:
        from matplotlib import pyplot

        ax = pyplot.subplots(layout="constrained")[1]
    return ax


@contextlib.contextmanager
def canvas(width: float, height: float) -> Iterator[Figure]:
    """A figure in Campaign's own style, which needs no display and leaves pyplot alone."""
    with _drawing, matplotlib.rc_context(_STYLE), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing|.*constrained_layout not applied")
        yield Figure((width, height), layout="constrained")


def rendered(figure: Figure, kind: str) -> bytes:
    """Return the bytes of a `canvas` figure, in a format such as "svg" or "png"."""
    content = io.BytesIO()
    figure.savefig(
        content, format=kind, dpi=170, metadata={"Date": None} if kind == "svg" else None
    )
    return content.getvalue()


def picture_format(path: Path) -> str:
    """The format that a plot's file name asks for. Refuse a file that could not be written."""
    if (kind := path.suffix.lower()[1:]) not in _FORMATS:
        raise CampaignError(f"{path}: end a plot's name with .png, .svg, .pdf or .jpg.")
    if not path.absolute().parent.is_dir():
        raise CampaignError(f"There is no folder {path.parent}. Make it first.")
    return kind


def plain_label(text: object, limit: int = 40) -> str:
    """Make users' text a label that is never read as a formula, cut in the middle if long."""
    shown = "".join(c if c.isprintable() else " " for c in str(text))
    if len(shown) > limit:  # names tend to differ at their ends
        shown = f"{shown[: limit // 2]}…{shown[-((limit - 1) // 2) :]}"
    return shown.replace("$", r"\$")


def wrapped_label(text: object, width: int) -> str:
    """Like `plain_label`, but in lines of `width` characters, broken between words if possible."""
    lines = [""]
    words = rf"(?:\\\$|[^ _/-]){{1,{width}}}[ _/-]?|."  # an escaped dollar sign stays in one piece
    for word in re.findall(words, plain_label(text, _MAX_LINES * width)):
        if lines[-1] and len(lines[-1] + word.rstrip()) > width:
            lines.append("")
        lines[-1] += word
    return "\n".join(line.strip() for line in lines)


def room(ax: Axes, side: str = "x") -> int:
    """About how many characters fit along a side of the axes."""
    inches = (ax.bbox.width if side == "x" else ax.bbox.height) / ax.figure.dpi
    return max(int(_CHARACTERS_PER_INCH * inches), 12)


def set_label(ax: Axes, text: str, side: str = "x") -> None:
    (ax.xaxis if side == "x" else ax.yaxis).set_label_text(wrapped_label(text, room(ax, side)))


def set_names(ax: Axes, names: Sequence[object], side: str = "x", step: int = 1) -> None:
    """Name the positions 0, 1, … of an axis. Long names wrap, and slant if they are crowded."""
    names, axis = names[::step], ax.xaxis if side == "x" else ax.yaxis
    width = room(ax) // (len(names) if side == "x" else 2) - 1
    slant = side == "x" and width < min(max(len(str(name)) for name in names), 9)
    labels = [wrapped_label(name, 32 if slant else max(min(width, 32), 9)) for name in names]
    style: Any = {"rotation": 50, "ha": "right", "rotation_mode": "anchor"} if slant else {}
    axis.set_ticks(range(0, step * len(names), step), labels, **style)


def point_text(point: dict[str, object]) -> str:
    shown = (f"{float(f'{v:.4g}'):g}" if isinstance(v, float) else str(v) for v in point.values())
    return ", ".join(f"{name}\u00a0=\u00a0{v}" for name, v in zip(point, shown, strict=True))


def positions(variable: Input, values: Any) -> Any:
    """Where values lie on an axis that `input_axis` has set up."""
    if not variable.choices:
        return np.asarray(values, float)
    places = {choice: index for index, choice in enumerate(variable.choices)}
    return np.array([places[value] for value in np.asarray(values).tolist()], float)


def input_axis(ax: Axes, name: str, variable: Input, side: str = "x") -> None:
    axis = ax.xaxis if side == "x" else ax.yaxis
    set_label(ax, name, side)
    if variable.choices:
        set_names(ax, variable.choices, side, 1 + (len(variable.choices) - 1) // 16)
        ax.set(**{f"{side}lim": (-0.6, len(variable.choices) - 0.4)})
    elif variable.log:
        ax.set(**{f"{side}scale": "log"})
        axis.set_minor_formatter(NullFormatter())
        if variable.high < 20 * variable.low:  # too few powers of ten to read by
            axis.set_major_locator(MaxNLocator(4, steps=[1, 2, 5, 10], integer=variable.integer))
            axis.set_major_formatter("{x:g}")
    else:
        axis.set_major_locator(MaxNLocator("auto", steps=[1, 2, 5, 10], integer=variable.integer))


def legend_above(ax: Axes, columns: int = 2) -> None:
    """Put the legend above the axes, where it hides no data."""
    ax.legend(loc="lower right", bbox_to_anchor=(1, 1), ncols=columns, borderaxespad=0)


def show_message(ax: Axes, text: str) -> Axes:
    """Show a message in place of an empty plot."""
    ax.text(0.5, 0.5, text, ha="center", va="center", color=MUTED, transform=ax.transAxes)
    ax.set(xticks=[], yticks=[])
    return ax


def evenly_spaced(items: Sequence[Any] | np.ndarray, limit: int) -> Any:
    """Pick at most `limit` evenly spaced items, with the first and the last."""
    picks = np.linspace(0, len(items) - 1, min(len(items), limit)).round().astype(int)
    return np.asarray(items)[picks]
