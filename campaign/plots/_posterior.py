"""The answer of `calibrate`."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import to_rgba
from matplotlib.ticker import MaxNLocator
from scipy.ndimage import gaussian_filter

from campaign._decide.calibration.posterior import Posterior
from campaign._util.durable import saving
from campaign._util.errors import CampaignError
from campaign._util.words import suggest
from campaign.plots._style import (
    BLUE,
    GREY,
    INK,
    RED,
    canvas,
    get_axes,
    input_axis,
    legend_above,
    picture_format,
    positions,
    rendered,
    set_label,
)
from emulators import Input

MOST_INPUTS, MOST_OUTPUTS = 8, 12
_BINS = 48


def corner(
    posterior: Posterior, inputs: Sequence[str] | None = None, *, ax: Axes | None = None
) -> Axes:
    """Plot the posterior of each input over its prior, and that of each pair.

    The shades of a pair hold 50% and 90% of the posterior.

    Parameters
    ----------
    posterior : Posterior
        The result of `campaign.calibrate`.
    inputs : list of str, optional
        The inputs to show. By default up to eight, those that the data pin down first.
    ax : matplotlib.axes.Axes, optional
        The axes whose place the panels take. By default, those of a new figure.

    Returns
    -------
    matplotlib.axes.Axes
        Those axes. The panels are their `child_axes`.

    Examples
    --------
    >>> ax = campaign.plots.corner(campaign.calibrate("study.campaign", {"margin": 60}))
    """
    for name in {*(inputs or ())} - posterior.draws.keys():
        raise CampaignError(f"The posterior has no `{name}`. {suggest(name, posterior.draws)}")
    first = sorted(posterior.draws, key=lambda name: name in posterior.unpinned)[:MOST_INPUTS]
    names = inputs or [name for name in posterior.draws if name in first]
    ax, side = get_axes(ax), 1 / len(names)
    ax.set_axis_off()
    kinds = {name: _shown_range(posterior, name) for name in names}
    values = {name: positions(kinds[name], posterior.draws[name].ravel()) for name in names}
    edges = {name: _edges(kind) for name, kind in kinds.items()}
    panels = []
    for row, up in enumerate(names):
        for column, across in enumerate(names[: row + 1]):
            panel = ax.inset_axes((column * side, 1 - (row + 1) * side, 0.9 * side, 0.9 * side))
            panels.append(panel)
            if row == column:
                _margin(panel, values[up], edges[up], posterior.prior.get(up), kinds[up])
            else:
                _pair(panel, values[across], values[up], edges[across], edges[up])
                _axis(panel, up, kinds[up], edges[up], "y", is_labelled=column == 0)
            _axis(panel, across, kinds[across], edges[across], "x", is_labelled=up == names[-1])
    ax.legend(*panels[0].get_legend_handles_labels(), loc="upper right")
    return ax


def predictions(posterior: Posterior, output: str | None = None, *, ax: Axes | None = None) -> Axes:
    """Plot the data over what the posterior predicts for them, with their errors included.

    Parameters
    ----------
    posterior : Posterior
        The result of `campaign.calibrate`.
    output : str, optional
        The observed output. By default, the first.
    ax : matplotlib.axes.Axes, optional
        The axes to draw on. By default, those of a new figure.

    Returns
    -------
    matplotlib.axes.Axes
        The axes that were drawn on.

    Examples
    --------
    >>> ax = campaign.plots.predictions(campaign.calibrate("study.campaign", {"margin": 60}))
    """
    output = output or next(iter(posterior.predictions))
    if output not in posterior.predictions:
        raise CampaignError(f"`{output}` is not observed. {suggest(output, posterior.predictions)}")
    ax, found = get_axes(ax), posterior.predictions[output]
    seen, quantiles = np.array(found["observed"], float), np.array(found["quantiles"])
    if found["coordinates"] is not None and seen.shape[1] > 1:
        at = np.array(found["coordinates"])
        # Observations under the same conditions differ only by sampling error, and share a band.
        is_varied = "as observed" in posterior.assumed.values()
        bands = quantiles.swapaxes(0, 1) if is_varied else [quantiles.mean(axis=1)]
        for index, band in enumerate(bands):
            label = None if index else "predicted: 50%, 90%"
            ax.fill_between(at, band[0], band[4], color=BLUE, alpha=0.18, lw=0, label=label)
            ax.fill_between(at, band[1], band[3], color=BLUE, alpha=0.3, lw=0)
            ax.plot(at, band[2], color=BLUE, lw=1)
        set_label(ax, found["along"] or "coordinate")
        at, size = np.tile(at, len(seen)), 3
    else:
        at, band, size = 1 + np.arange(len(seen)), quantiles[..., 0], 5
        ax.vlines(at, band[0], band[4], color=BLUE, alpha=0.3, lw=5, label="predicted: 50%, 90%")
        ax.vlines(at, band[1], band[3], color=BLUE, alpha=0.6, lw=5)
        ax.set_xlim(0.3, len(seen) + 0.7)
        ax.xaxis.set_major_locator(MaxNLocator(integer=True, min_n_ticks=1))
        set_label(ax, "observation")
    colour, label = (RED, "not explained") if output in posterior.unexplained else (INK, "observed")
    ax.plot(at, seen.ravel(), "o", color=colour, ms=size, mew=0, label=label)
    set_label(ax, output, "y")
    legend_above(ax)
    return ax


def save_posterior(path: Path, posterior: Posterior) -> None:
    """Save one picture with the corner plot, and the predictions beside it."""
    outputs = list(posterior.predictions)[:MOST_OUTPUTS]
    side = corner_inches(posterior)
    columns = -(-len(outputs) // 3)
    rows = -(-len(outputs) // columns)
    with canvas(side + 4.5 * columns, max(side, 2.2 * rows)) as figure:
        halves = figure.add_gridspec(1, 2, width_ratios=[side, 4.5 * columns])
        left, right = figure.add_subfigure(halves[0]), figure.add_subfigure(halves[1])
        corner(posterior, ax=left.add_subplot())
        for index, output in enumerate(outputs, 1):
            predictions(posterior, output, ax=right.add_subplot(rows, columns, index))
        content = rendered(figure, picture_format(path))
    with saving(path) as file:
        file.write(content)


def corner_inches(posterior: Posterior) -> float:
    return 2.5 + 1.1 * min(len(posterior.draws), MOST_INPUTS)


def _shown_range(posterior: Posterior, name: str) -> Input:
    values = posterior.draws[name]
    if name in posterior.chances:
        choices = np.array([*posterior.chances[name]]).astype(values.dtype)  # JSON's keys are text
        return Input(choices=tuple(choices.tolist()))
    low, high = np.quantile(values, [0.001, 0.999], method="nearest").tolist()
    return Input(low, high, name in posterior.log and low > 0, values.dtype.kind == "i")


def _edges(kind: Input) -> Any:
    if kind.choices:
        return np.arange(len(kind.choices) + 1) - 0.5
    if kind.integer and kind.high - kind.low < 2 * _BINS:
        return np.arange(kind.low, kind.high + 2) - 0.5
    low, high = np.log([kind.low, kind.high]) if kind.log else (kind.low, kind.high)
    margin = 0.04 * (high - low) or 1e-6 * abs(low) or 1
    edges = np.linspace(low - margin, high + margin, _BINS + 1)
    return np.exp(edges) if kind.log else edges


def _margin(ax: Axes, values: Any, edges: Any, prior: list[float] | None, kind: Input) -> None:
    shares = np.histogram(values, edges)[0] / len(values)
    ax.stairs(shares, edges, fill=True, color=to_rgba(BLUE, 0.65), label="posterior")
    if prior:
        below = np.interp(edges, prior, (np.arange(len(prior)) + 0.5) / len(prior))
        if kind.integer:
            below = np.searchsorted(prior, edges) / len(prior)
        ax.stairs(np.diff(below), edges, baseline=None, color=GREY, lw=1.2, label="prior")
    ax.set_yticks([])
    ax.spines["left"].set_visible(False)


def _pair(ax: Axes, x: Any, y: Any, across: Any, up: Any) -> None:
    counts = np.histogram2d(y, x, [up, across])[0]
    blur = np.clip(4.5 * np.sqrt(np.count_nonzero(counts) / len(x)), 0.7, 3)  # less for a ridge
    density = gaussian_filter(counts, [blur * (len(edges) > 20) for edges in (up, across)])
    ranked = np.sort(density.ravel())[::-1]
    levels = ranked[ranked.cumsum().searchsorted(np.array([0.9, 0.5]) * ranked.sum())]
    # A border of zeros closes the contours at the panel's edge.
    middles = [np.r_[edges[0], (edges[1:] + edges[:-1]) / 2, edges[-1]] for edges in (across, up)]
    levels = np.array([0.998 * levels[0], 0.999 * levels[1], 1.001 * ranked[0]])
    ax.plot(x[:: len(x) // 500 or 1], y[:: len(x) // 500 or 1], ".", color=GREY, ms=1.5, zorder=0)
    shades = [to_rgba(BLUE, 0.35), to_rgba(BLUE, 0.8)]
    ax.contourf(*middles, np.pad(density, 1), levels, colors=shades)


def _axis(ax: Axes, name: str, kind: Input, edges: Any, side: str, is_labelled: bool) -> None:
    input_axis(ax, name if is_labelled else "", kind, side)
    axis = ax.xaxis if side == "x" else ax.yaxis
    if not (kind.choices or kind.log):
        axis.set_major_locator(MaxNLocator(3, steps=[1, 2, 5, 10], integer=kind.integer))
    ax.set(**{f"{side}lim": (edges[0], edges[-1])})
    axis.set_tick_params(label1On=is_labelled, labelrotation=40 * (side == "x"))
    axis.get_offset_text().set_visible(is_labelled)
