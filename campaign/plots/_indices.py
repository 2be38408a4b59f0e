"""Which inputs matter."""

from typing import TYPE_CHECKING

import numpy as np
from matplotlib.axes import Axes

from campaign.plots._style import BLUE, GREY, INK, axes, legend_above, literal, note

if TYPE_CHECKING:
    from campaign._decide.indices import Sensitivity

MOST_BARS = 12


def sensitivity(result: "Sensitivity", *, ax: Axes | None = None) -> Axes:
    """The indices that `campaign.sensitivity` gave, with their intervals; the twelve largest."""
    ax = axes(ax)
    if not result.std:
        return note(ax, "the same everywhere")
    names = sorted(result.total, key=lambda name: -result.total[name])[:MOST_BARS]
    rows = np.arange(len(names))
    for offset, label, colour, shares, intervals in (
        (-0.19, "first order", BLUE, result.first, result.first_interval),
        (0.19, "total", GREY, result.total, result.total_interval),
    ):
        ax.barh(rows + offset, [shares[name] for name in names], 0.36, color=colour, label=label)
        low, high = np.transpose([intervals[name] for name in names])
        ax.hlines(rows + offset, low, high, color=INK, lw=1)
    ax.set_yticks(rows, [literal(name, 20) for name in names])
    ax.set(xlim=(0, 1), ylim=(len(names) - 0.4, -0.6))
    ax.set_xlabel(f"share of the variance of {literal(result.quantity)}")
    legend_above(ax)
    return ax
