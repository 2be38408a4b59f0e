"""The plot of Sobol' indices."""

import numpy as np
from matplotlib.axes import Axes

from campaign._decide.indices import Sensitivity
from campaign.plots._style import (
    BLUE,
    GREY,
    INK,
    axes_or_new,
    legend_above,
    plain_label,
    show_message,
)

MAX_BARS = 12


def sensitivity(result: Sensitivity, *, ax: Axes | None = None) -> Axes:
    """Plot the Sobol' indices of the twelve most important inputs, with their intervals.

    Parameters
    ----------
    result : Sensitivity
        The result of `campaign.sensitivity`.
    ax : matplotlib.axes.Axes, optional
        The axes to draw on. By default, those of a new figure.

    Returns
    -------
    matplotlib.axes.Axes
        The axes that were drawn on.

    Examples
    --------
    >>> ax = campaign.plots.sensitivity(campaign.sensitivity("study.campaign"))
    """
    ax = axes_or_new(ax)
    if not result.std:
        return show_message(ax, "the same everywhere")
    names = sorted(result.total, key=lambda name: -result.total[name])[:MAX_BARS]
    rows = np.arange(len(names))
    for offset, label, colour, shares, intervals in (
        (-0.19, "first order", BLUE, result.first, result.first_interval),
        (0.19, "total", GREY, result.total, result.total_interval),
    ):
        ax.barh(rows + offset, [shares[name] for name in names], 0.36, color=colour, label=label)
        low, high = np.transpose([intervals[name] for name in names])
        ax.hlines(rows + offset, low, high, color=INK, lw=1)
    ax.set_yticks(rows, [plain_label(name, 20) for name in names])
    ax.set(xlim=(0, 1), ylim=(len(names) - 0.4, -0.6))
    ax.set_xlabel(f"share of the variance of {plain_label(result.quantity)}")
    legend_above(ax)
    return ax
