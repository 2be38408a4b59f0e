"""Plots of the runs themselves: their progress, their design and their densities."""

import warnings
from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.collections import LineCollection
from matplotlib.colors import Normalize

import emulators
from campaign._exchange.kinds import is_whole
from campaign.plots._style import (
    BLUE,
    FAINT,
    GREY,
    MUTED,
    RED,
    SHADES,
    evenly_spaced,
    get_axes,
    input_axis,
    legend_above,
    positions,
    room,
    set_label,
    set_names,
    show_message,
    wrapped_label,
)
from campaign.plots._view import Source, View, view_of
from emulators import Input

_BINS = 10
MAX_LINES = 150
_MAX_DOTS = 4000
_MAX_RIDGES = 18
_MIN_DENSITY_RUNS = 5
_MAX_COUNTS = 30


def progress(study: Source, along: str, *, ax: Axes | None = None) -> Axes:
    """Plot how many runs are done, failed and pending, over the range of one input.

    Parameters
    ----------
    study : Study, str or path
        The campaign, or its folder or file.
    along : str
        The input on the horizontal axis.
    ax : matplotlib.axes.Axes, optional
        The axes to draw on. By default, those of a new figure.

    Returns
    -------
    matplotlib.axes.Axes
        The axes that were drawn on.

    Examples
    --------
    >>> ax = campaign.plots.progress("study.campaign", "width")
    """
    view, ax = view_of(study), get_axes(ax)
    variable = view.input(along)
    x = positions(variable, view.columns[along])
    edges = _bins(variable, x)
    gap = np.diff(edges) * 0.05
    bottom = np.zeros(len(gap))
    for name, colour in (("failed", RED), ("done", BLUE), ("pending", FAINT)):
        runs = np.histogram(x, edges, weights=view.counts[name])[0]
        left, width = edges[:-1] + gap, np.diff(edges) - 2 * gap
        if runs.any():
            ax.bar(left, runs, width, bottom, align="edge", color=colour, label=name)
        bottom = bottom + runs
    input_axis(ax, along, variable)
    ax.set_ylabel("runs")
    ax.locator_params(axis="y", nbins=4, integer=True)
    return ax


def _bins(variable: Input, x: Any) -> Any:
    if variable.choices:
        return np.arange(len(variable.choices) + 1) - 0.5
    low, high = min(variable.low, x.min()), max(variable.high, x.max())
    if low == high or (variable.integer and not variable.log):
        step = np.ceil((high - low + 1) / (2 * _BINS))
        return np.arange(low, high + step + 1, step) - 0.5
    edges = (np.geomspace if variable.log else np.linspace)(low, high, _BINS + 1)
    return np.concatenate([[low], edges[1:-1], [high]])


def design(
    study: Source, inputs: Sequence[str] = (), *, output: str | None = None, ax: Axes | None = None
) -> Axes:
    """Plot the design's points, coloured by the median of an output.

    One input gives a plot of each run, two give a scatter plot of the points, and more give
    parallel axes with a line for each point.

    Parameters
    ----------
    study : Study, str or path
        The campaign, or its folder or file.
    inputs : sequence of str, optional
        The inputs to show. By default, all that vary.
    output : str, optional
        The output that sets the colour. By default, the first.
    ax : matplotlib.axes.Axes, optional
        The axes to draw on. By default, those of a new figure.

    Returns
    -------
    matplotlib.axes.Axes
        The axes that were drawn on.

    Examples
    --------
    >>> ax = campaign.plots.design("study.campaign")
    """
    view, ax = view_of(study), get_axes(ax)
    names = [inputs] if isinstance(inputs, str) else list(inputs) or view.varying
    output = view.output(output or view.outputs[0]) if view.outputs else None
    if len(names) == 1:
        _runs_along(ax, view, names[0], output)
        return ax
    medians = view.medians(output) if output else np.full(len(view), np.nan)
    known = medians[np.isfinite(medians)]
    colours = ScalarMappable(Normalize(*(np.quantile(known, [0, 1]) if known.size else ())), SHADES)
    (_scatter if len(names) == 2 else _parallel_axes)(ax, view, names, medians, colours)
    if known.size:
        bar = ax.figure.colorbar(colours, ax=ax, aspect=30, pad=0.02, fraction=0.03)
        bar.set_label(wrapped_label(f"median {output}", room(ax, "y")))
        bar.outline.set_visible(False)
    return ax


def _runs_along(ax: Axes, view: View, name: str, output: str | None) -> None:
    variable = view.input(name)
    x = positions(variable, view.columns[name])
    points = evenly_spaced(np.flatnonzero(view.counts["done"]), _MAX_DOTS) if output else []
    if output and len(points):
        runs = [
            evenly_spaced(view.samples(output, p), 1 + _MAX_DOTS // len(points)) for p in points
        ]
        across = np.repeat(x[points], [len(values) for values in runs])
        if variable.choices:
            across += np.random.default_rng(0).uniform(-0.2, 0.2, across.size)
        ax.scatter(across, np.concatenate(runs), 9, BLUE, alpha=0.35, lw=0, rasterized=True)
        set_label(ax, output, "y")
    else:
        ax.set_yticks([])
    waiting = evenly_spaced(x[view.counts["done"] == 0], MAX_LINES)
    ax.vlines(waiting, 0, 0.04, color=GREY, transform=ax.get_xaxis_transform())
    input_axis(ax, name, variable)


def _scatter(ax: Axes, view: View, names: list[str], medians: Any, colours: ScalarMappable) -> None:
    shown = evenly_spaced(np.arange(len(view)), _MAX_DOTS)
    x, y = (positions(view.input(name), view.columns[name][shown]) for name in names)
    known, failed = np.isfinite(medians[shown]), view.counts["failed"][shown] > 0
    size, many = min(60, 6 + 5000 / len(shown)), len(shown) > 300
    ax.scatter(x[known], y[known], size, colours.to_rgba(medians[shown][known]), rasterized=many)
    if not known.all():
        ax.scatter(x[~known], y[~known], size / 2, GREY, label="no result", rasterized=many)
    if failed.any():
        ring: Any = {"facecolor": "none", "edgecolor": RED, "rasterized": many}
        ax.scatter(x[failed], y[failed], 2.2 * size, label="has failures", **ring)
    if failed.any() or not known.all():
        legend_above(ax)
    for name, side in zip(names, "xy", strict=True):
        input_axis(ax, name, view.input(name), side)


def _parallel_axes(
    ax: Axes, view: View, names: list[str], medians: Any, colours: ScalarMappable
) -> None:
    shown = evenly_spaced(np.argsort(np.nan_to_num(medians, nan=-np.inf)), MAX_LINES)
    heights = np.column_stack(
        [_to_unit_interval(view.input(n), view.columns[n][shown]) for n in names]
    )
    lines = np.stack(np.broadcast_arrays(np.arange(len(names)), heights), axis=-1)
    known = np.isfinite(medians[shown])
    ax.add_collection(LineCollection(list(lines[~known]), colors=FAINT, lw=0.8))
    shades, alpha = colours.to_rgba(medians[shown][known]), min(0.8, 0.3 + 20 / len(shown))
    ax.add_collection(LineCollection(list(lines[known]), colors=shades, lw=0.9, alpha=alpha))
    ax.vlines(range(len(names)), 0, 1, color=MUTED, lw=0.8)
    width, most_lines = max(room(ax) // len(names), 9), 1
    for place, name in enumerate(names):
        variable = view.input(name)
        ends = variable.choices or [f"{end:.3g}" for end in (variable.low, variable.high)]
        low, high = wrapped_label(ends[0], width), wrapped_label(ends[-1], width)
        ax.text(place, -0.02, low, ha="center", va="top", size=8, color=MUTED)
        ax.text(place, 1.02, high, ha="center", va="bottom", size=8, color=MUTED)
        most_lines = max(most_lines, len(low.splitlines()))
    set_names(ax, names)
    ax.set(xlim=(-0.25, len(names) - 0.75), ylim=(-0.08, 1.08), yticks=[])
    ax.tick_params(length=0, pad=10 * most_lines - 6)
    ax.spines[:].set_visible(False)


def _to_unit_interval(variable: Input, values: Any) -> Any:
    scale = np.log if variable.log else np.asarray
    ends = (0, len(variable.choices) - 1) if variable.choices else (variable.low, variable.high)
    low, high = scale(ends)
    return (scale(positions(variable, values)) - low) / ((high - low) or 1)


def densities(study: Source, output: str | None = None, *, ax: Axes | None = None) -> Axes:
    """Plot the density of the runs at up to 18 points, from the lowest median to the highest.

    Each density is scaled to its own peak. A point with under five runs shows them as ticks, and
    small counts are drawn as bars.

    Parameters
    ----------
    study : Study, str or path
        The campaign, or its folder or file.
    output : str, optional
        The output's name. It is needed if there are several.
    ax : matplotlib.axes.Axes, optional
        The axes to draw on. By default, those of a new figure.

    Returns
    -------
    matplotlib.axes.Axes
        The axes that were drawn on.

    Examples
    --------
    >>> ax = campaign.plots.densities("study.campaign")
    """
    view, ax = view_of(study), get_axes(ax)
    output = view.output(output)
    medians = view.medians(output)
    points = evenly_spaced(np.argsort(medians)[: np.isfinite(medians).sum()], _MAX_RIDGES)
    if not len(points):
        return show_message(ax, "No run has finished.")
    shade = Normalize(medians[points[0]], medians[points[-1]])
    everything = view.samples(output, points)
    low, high = everything.min(), everything.max()
    counts = 0 < high - low < _MAX_COUNTS and is_whole(everything)
    # An extreme that runs reach again and again is a bound, which smoothing must not cross.
    bounds = [
        float(end) if np.count_nonzero(everything == end) >= _MIN_DENSITY_RUNS else declared
        for end, declared in zip((low, high), view.bounds(output), strict=True)
    ]
    if bounds[0] is None and low >= 0:
        bounds[0] = 0.0  # or a count or a time would show negative values
    for level, point in enumerate(points):
        runs, colour = view.samples(output, point), SHADES(float(shade(medians[point])))
        ax.axhline(level, color=FAINT, lw=0.6, zorder=0)
        if counts:
            values, times = np.unique(runs, return_counts=True)
            ax.bar(values, 0.85 * times / times.max(), 0.8, level, color=colour)
            continue
        if runs.size < _MIN_DENSITY_RUNS or np.ptp(runs) == 0:
            ax.vlines(np.unique(runs), level, level + 0.8, color=colour, lw=1.4)
            continue
        y, height = _ridge(runs, bounds)
        style: Any = {"facecolor": (colour, 0.8), "edgecolor": "white", "lw": 0.6}
        ax.fill_between(y, level, level + 1.7 * height, zorder=2 - level / 100, **style)
    long_labels = high - low < 1e-3 * abs(high)
    ax.locator_params(axis="x", integer=bool(counts), nbins=3 if long_labels else "auto")
    ax.set_yticks(range(len(points)), map(str, points))
    set_label(ax, output)
    ax.set(ylabel="point", ylim=(-0.3, len(points) + 0.9))
    ax.tick_params(axis="y", length=0)
    ax.spines["left"].set_visible(False)
    return ax


def _ridge(runs: Any, bounds: list[float | None]) -> tuple[Any, Any]:
    with warnings.catch_warnings(action="ignore", category=emulators.ResolutionWarning):
        estimate = emulators.densities([runs], grid=256, bounds=(bounds[0], bounds[1]))
    height = estimate.values[0] / estimate.values.max()
    visible = np.flatnonzero(height > 0.01)
    shown = slice(visible[0], visible[-1] + 1)
    return estimate.grid[shown], height[shown]
