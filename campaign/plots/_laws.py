"""Plots of a predicted distribution and its point masses (atoms), also for `predict --plot`."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from numpy.typing import NDArray

from campaign._decide.predicting import Prediction
from campaign._decide.quantities import FAN_LEVELS
from campaign._util.durable import saving
from campaign._util.errors import CampaignError
from campaign.plots._style import (
    GREY,
    MUTED,
    SERIES,
    canvas,
    get_axes,
    legend_above,
    picture_format,
    plain_label,
    point_text,
    rendered,
    set_label,
    wrapped_label,
)
from campaign.plots._whole_runs import draw_fan
from emulators import Law

Floats = NDArray[np.float64]

MAX_LAWS = 12
_CELLS = 120
_MAX_BARS = 60  # a whole-number law with more values than this is drawn as a curve
_MIN_ATOM = 0.02
_MIN_HISTOGRAM = 25


def law(
    law: Law, samples: Any = None, *, labels: Sequence[str] = (), ax: Axes | None = None
) -> Axes:
    """Plot the density of a predicted distribution, over a histogram of any samples.

    A value that has a probability of its own, such as an exact zero, is drawn as a labelled spike.

    Parameters
    ----------
    law : Law
        The result of `Emulator.predict`, at 1 to 12 points.
    samples : array_like, optional
        Values to compare it with, such as the runs at that point.
    labels : sequence of str, optional
        A label for each point, for the legend.
    ax : matplotlib.axes.Axes, optional
        The axes to draw on. By default, those of a new figure.

    Returns
    -------
    matplotlib.axes.Axes
        The axes that were drawn on.

    Examples
    --------
    >>> emulator = campaign.open("study.campaign").emulator()
    >>> ax = campaign.plots.law(emulator.predict({"width": 30, "span": 500}))
    """
    count = np.size(law.mean())
    if not 1 <= count <= MAX_LAWS:
        raise CampaignError(f"A plot can show 1 to {MAX_LAWS} laws, got {count}. Pick some.")
    laws = [law[index] for index in range(count)] if np.ndim(law.mean()) else [law]
    runs = np.asarray([] if samples is None else samples, float).ravel()
    runs = runs[np.isfinite(runs)]
    ax = get_axes(ax)
    edges, bars = _edges(law, runs)
    atoms = [np.empty(0) if law.integer else _atoms(one) for one in laws]
    if runs.size:
        _draw_samples(ax, runs, edges, law.integer, np.concatenate(atoms))
    for index, one in enumerate(laws):
        name = wrapped_label(labels[index], 60) if labels else f"point {index + 1}"
        style = {"color": SERIES[index % len(SERIES)], "ls": "-" if index < len(SERIES) else "--"}
        _draw_law(ax, one, edges, bars, atoms[index], name if count > 1 else "predicted", style)
    ax.set(ylim=(0, ax.get_ylim()[1] * 1.08), ylabel="probability" if bars else "density")
    ax.locator_params(axis="x", nbins=4, integer=law.integer)
    if count > 1:
        ax.legend()
    return ax


def _edges(law: Law, runs: Floats) -> tuple[Floats, bool]:
    """Return the edges of the cells to draw, and whether each cell holds one whole number."""
    ends = np.ravel(law.ppf([0.002, 0.5, 0.998]))  # the tails alone would warn of their reach
    if runs.size:
        ends = np.append(ends, np.quantile(runs, [0.002, 0.998], method="nearest"))
    low, high = ends.min(), ends.max()
    if law.integer:
        step = 1 if high - low < _MAX_BARS else np.ceil((high - low) / _CELLS)
        first = max(low - step, 0) if low >= 0 else low - step  # a count is never negative
        return np.arange(first, high + 2 * step + 1, step) - 0.5, high - low < _MAX_BARS
    margin = 0.04 * (high - low) if high - low > 1e-12 * abs(high) else 0.1 * abs(high) or 1
    return np.linspace(low - margin, high + margin, _CELLS + 1), False


def _atoms(law: Law) -> Floats:
    values = np.unique(law.ppf(np.arange(0.005, 1, 0.01)))
    return np.asarray(values[law.pmf(values) >= _MIN_ATOM])


def _draw_law(
    ax: Axes, law: Law, edges: Floats, bars: bool, atoms: Floats, label: str, style: dict[str, Any]
) -> None:
    masses = law.pmf(atoms) if atoms.size else atoms
    below = law.cdf(edges) - (edges[:, None] >= atoms) @ masses
    density = np.diff(below).clip(0) / np.diff(edges)
    density[density * np.diff(edges) < 1e-12] = 0  # what rounding leaves of an atom
    if not bars:
        density = _smoothed(density)
    centres = (edges[1:] + edges[:-1]) / 2
    ax.plot(centres, density, lw=1.6, label=label, drawstyle="steps-mid" if bars else None, **style)
    step: Any = "mid" if bars else None
    ax.fill_between(centres, density, step=step, color=style["color"], alpha=0.1, lw=0)
    for atom, mass in zip(atoms, masses, strict=True):
        top = 0.15 + 0.7 * mass
        ax.axvline(atom, ymax=top, color=style["color"], lw=2, marker="o", markevery=[1], ms=5)
        ax.annotate(
            f"{mass:.0%}",
            (atom, top),
            (7, 3),
            xycoords=("data", "axes fraction"),
            textcoords="offset points",
            color=style["color"],
            bbox={"facecolor": "white", "alpha": 0.8, "lw": 0, "pad": 1},
        )


def _smoothed(density: Floats) -> Floats:
    """Smooth away the ripple that a law's knots leave, but keep edges and narrow peaks sharp."""
    inside = density > 0
    if np.count_nonzero(density > density.max() / 2) < 8:
        return density
    window = np.array([1, 2, 3, 4, 3, 2, 1])
    total, weight = (np.convolve(values, window, "same") for values in (density, inside * 1.0))
    return np.asarray(inside * total / np.maximum(weight, 1))


def _draw_samples(ax: Axes, runs: Floats, edges: Floats, whole: bool, atoms: Floats) -> None:
    for atom in atoms:
        if share := np.mean(runs == atom):
            ax.axvline(atom, ymax=0.15 + 0.7 * share, color=GREY, lw=7, solid_capstyle="butt")
    rest = runs[~np.isin(runs, atoms)]
    each_value = whole and len(edges) < 30
    if rest.size < _MIN_HISTOGRAM and not each_value:
        place = ax.get_xaxis_transform()
        ax.vlines(rest, 0, 0.14, color=MUTED, lw=1.4, transform=place, label="runs", zorder=3)
        return
    filled = np.count_nonzero((edges >= rest.min()) & (edges <= rest.max()))
    merged = max(1, round(filled / min(1.6 * np.sqrt(rest.size), 45)))
    step = (edges[1] - edges[0]) * (1 if each_value else merged)
    bins = np.arange(edges[0], edges[-1] + step, step)
    heights = np.histogram(rest, bins)[0] / (runs.size * step)
    ax.stairs(heights, bins, fill=True, color=GREY, alpha=0.6, label="runs")


def save_prediction(path: Path, predictions: Sequence[Prediction]) -> None:
    """Save one panel for each output. For a single point, mark the answers too."""
    kind, x = picture_format(path), predictions[0].inputs
    labels = [point_text(dict(zip(x, row, strict=True))) for row in zip(*x.values(), strict=True)]
    with canvas(7, 0.4 + 3.2 * len(predictions)) as figure:
        for row, each in enumerate(predictions, 1):
            ax = figure.add_subplot(len(predictions), 1, row)
            if each.along:
                _draw_curves(ax, each, labels)
                continue
            law(each.law, labels=labels, ax=ax)
            set_label(ax, each.output)
            if len(labels) == 1:
                ax.set_title(wrapped_label(f"{each.output} at {labels[0]}", 90), loc="left")
                _mark_answers(ax, each)
        content = rendered(figure, kind)
    with saving(path) as file:
        file.write(content)


def _draw_curves(ax: Axes, prediction: Prediction, labels: list[str]) -> None:
    """The fan of a single point, or the medians of the first few."""
    steps, quantiles = prediction.law.coordinates, prediction.law.ppf(FAN_LEVELS)
    if len(labels) == 1:
        draw_fan(ax, steps, quantiles[0])
        ax.set_title(wrapped_label(f"{prediction.output} at {labels[0]}", 90), loc="left", pad=18)
    else:
        for label, colour, own in zip(labels, SERIES, quantiles, strict=False):
            ax.plot(steps, own[2], color=colour, label=plain_label(f"median at {label}", 50))
    set_label(ax, str(prediction.along))
    set_label(ax, prediction.output, "y")
    legend_above(ax)


def _mark_answers(ax: Axes, prediction: Prediction) -> None:
    marks = []
    for quantity in prediction.quantities:
        value, numbers = prediction.values[quantity.key][0], quantity.numbers
        if quantity.kind == "q":
            marks.append((value, f"{100 * numbers[0]:g}%: {value:.4g}"))
        elif quantity.is_chance:
            label = quantity.label.replace(f"P({prediction.output} ", "P(", 1)
            marks.append((numbers[0], plain_label(f"{label} = {value:.3g}", 100)))
            marks += [(end, "") for end in numbers[1:]]
    left, right = ax.get_xlim()
    ax.set_ylim(top=ax.get_ylim()[1] * 1.2)
    for index, (value, text) in enumerate(sorted(marks)):
        if 2 * left - right < value < 2 * right - left:  # one further off would squash the law
            height = 0.99 - 0.065 * (index % 3)
            ax.axvline(value, ymax=height, color=MUTED, lw=0.9, ls=":")
            side = "left" if value < left + 0.8 * (right - left) else "right"
            place = ax.get_xaxis_transform()
            ax.text(value, height, f" {text} ", transform=place, size=8, ha=side, va="top")
