"""The answer of `propagate`."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import NullLocator
from scipy.special import ndtr, ndtri

from campaign._decide.risk import Risk
from campaign.plots._style import AMBER, BLUE, FAINT, get_axes, legend_above, set_label


def risk(result: Risk, *, ax: Axes | None = None) -> Axes:
    """Plot the whole distribution of an output under uncertain inputs, with the answer on it.

    The chances are on a normal scale, which opens up both tails and makes a normal law straight.

    Parameters
    ----------
    result : Risk
        The result of `campaign.propagate`.
    ax : matplotlib.axes.Axes, optional
        The axes to draw on. By default, those of a new figure.

    Returns
    -------
    matplotlib.axes.Axes
        The axes that were drawn on.

    Examples
    --------
    >>> ax = campaign.plots.risk(campaign.propagate("study.campaign", "below:0"))
    """
    ax = get_axes(ax)
    ax.plot(result.quantiles, result.levels, color=BLUE, label="all runs, over the scatter")
    least = result.levels[0]
    output, kind, *numbers = (result.statistic or result.quantity).split(":")
    marks: dict[str, Any] = {
        "color": AMBER,
        "marker": "o",
        "markevery": [1],
        "label": "answer, 90% interval",
    }
    ends = np.array([result.interval[0], result.value, result.interval[1]])
    if kind in ("below", "above"):
        below = (ends if kind == "below" else 1 - ends).clip(least, 1 - least)
        ax.plot([float(numbers[0])] * 3, below, **marks)
    elif kind.startswith("q"):
        ax.plot(ends, [float(kind[1:])] * 3, **marks)
    for edge in numbers:
        ax.axvline(float(edge), color=AMBER, lw=0.8, ls=":")
    ax.set_yscale("function", functions=(lambda p: ndtri(p.clip(1e-15, 1 - 1e-15)), ndtr))
    powers = range(1, round(-np.log10(least)) + 1, 1 + (least < 1e-5))
    ticks = {0.5: "0.5"} | {10.0**-k: f"{10.0**-k:g}" for k in powers}
    ticks |= {1 - 10.0**-k: f"{1 - 10.0**-k:.{k}f}" for k in powers}
    ax.set_yticks([*ticks], [*ticks.values()])
    ax.yaxis.set_minor_locator(NullLocator())
    ax.set_ylim(least / 2, 1 - least / 2)
    ax.grid(axis="y", color=FAINT, lw=0.5)
    set_label(ax, output)
    set_label(ax, "chance of this value or less", "y")
    legend_above(ax)
    return ax
