"""Plots of how the inputs affect an output: quantile fans and Sobol' indices."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from numpy.typing import NDArray

from campaign._decide.indices import Sensitivity
from campaign._decide.predicting import middle
from campaign._util.errors import CampaignError
from campaign._util.words import suggest
from campaign.plots._style import (
    AMBER,
    BLUE,
    GREY,
    INK,
    MUTED,
    SERIES,
    get_axes,
    input_axis,
    legend_above,
    plain_label,
    positions,
    set_label,
    set_names,
    show_message,
)
from emulators import Emulator, Input, Law

LEVELS = (0.05, 0.25, 0.5, 0.75, 0.95)
_BANDED = (0, 2, 4)
_STEPS = 33
MAX_BARS = 12


@dataclass(frozen=True)
class Sweep:
    """The quantiles (K, 5) or the mean (K, 1) at K values of an input, with their 90% bands.

    `far` (K,) marks the values that lie far from every run.
    """

    name: str
    variable: Input
    values: NDArray[Any]
    quantiles: NDArray[np.float64]
    low: NDArray[np.float64]
    high: NDArray[np.float64]
    far: NDArray[np.bool_]


def fan(
    emulator: Emulator, along: str, *, at: Mapping[str, Any] | None = None, ax: Axes | None = None
) -> Axes:
    """Plot the predicted 5, 25, 50, 75 and 95% quantiles along one input.

    The 5, 50 and 95% quantiles each have a 90% band for the emulator's own error.

    Parameters
    ----------
    emulator : Emulator
        The emulator to plot.
    along : str
        The input to vary over its range.
    at : mapping, optional
        Values of the other inputs, by name. By default, the middle of each range.
    ax : matplotlib.axes.Axes, optional
        The axes to draw on. By default, those of a new figure.

    Returns
    -------
    matplotlib.axes.Axes
        The axes that were drawn on.

    Examples
    --------
    >>> emulator = campaign.open("study.campaign").emulator()
    >>> ax = campaign.plots.fan(emulator, "width")
    """
    return draw_fan(sweeps(emulator, [along], at or {})[0], get_axes(ax))


def sweeps(
    emulator: Emulator, names: Sequence[str], at: Mapping[str, Any], *, mean: bool = False
) -> list[Sweep]:
    """Vary each named input in turn. It makes one query, since a band has a high fixed cost."""

    def statistic(law: Law) -> Any:
        return law.mean()[..., None] if mean else law.ppf(LEVELS)

    inputs = emulator.inputs
    for name in (*names, *at):
        if name not in inputs:
            raise CampaignError(f"There is no input {name!r}. {suggest(name, inputs)}")
    centre = middle(emulator) | dict(at)
    steps = [_steps(inputs[name]) for name in names]
    x = [
        centre | {name: value}
        for name, values in zip(names, steps, strict=True)
        for value in values.tolist()
    ]
    far = np.array([bool(emulator.outside(point)) for point in x])
    answers = (statistic(emulator.predict(x)), *emulator.band(x, statistic), far)
    cuts = np.cumsum([len(values) for values in steps])[:-1]
    parts = zip(names, steps, *(np.split(answer, cuts) for answer in answers), strict=True)
    return [Sweep(name, inputs[name], *rest) for name, *rest in parts]


def _steps(variable: Input) -> NDArray[Any]:
    if variable.choices:
        return np.array(variable.choices)
    values = (np.geomspace if variable.log else np.linspace)(variable.low, variable.high, _STEPS)
    return np.unique(values.round() if variable.integer else values)


def draw_fan(sweep: Sweep, ax: Axes) -> Axes:
    x = positions(sweep.variable, sweep.values)
    if sweep.variable.choices or len(x) == 1:  # nothing lies between choices, so each gets a block
        for index, place in enumerate(x):
            _draw(ax, sweep, place + np.array([-0.3, 0.3]), [index, index])
    else:
        _draw(ax, sweep, x, slice(None))
        ax.margins(x=0)
    input_axis(ax, sweep.name, sweep.variable)
    _hatch_far(ax, sweep, x)
    return ax


def _hatch_far(ax: Axes, sweep: Sweep, x: NDArray[Any]) -> None:
    """Hatch the stretches that are far from the runs. Their bands may run off the plot."""
    if not sweep.far.any():
        return
    ends = x[[0, -1]] + np.array([-0.3, 0.3]) * bool(sweep.variable.choices)
    edges = np.concatenate([ends[:1], (x[1:] + x[:-1]) / 2, ends[1:]])
    stretches = np.flatnonzero(np.diff(sweep.far, prepend=False, append=False)).reshape(-1, 2)
    for index, (start, stop) in enumerate(edges[stretches]):
        label = None if index else "far from the runs"
        ax.axvspan(start, stop, fc="none", ec=GREY, hatch="//", lw=0, label=label)
    if not sweep.far.all():
        shown = np.vstack([sweep.quantiles, sweep.low[~sweep.far], sweep.high[~sweep.far]])
        margin = 0.3 * np.ptp(shown) or 1.0
        ax.set_ylim(shown.min() - margin, shown.max() + margin)


def _draw(ax: Axes, sweep: Sweep, x: Any, rows: Any) -> None:
    q, low, high = (array[rows].T for array in (sweep.quantiles, sweep.low, sweep.high))
    if len(q) == 1:
        ax.fill_between(x, low[0], high[0], color=AMBER, alpha=0.42, lw=0)
        ax.plot(x, q[0], color=BLUE, lw=1.8)
        return
    first = not ax.get_legend_handles_labels()[0]

    def label(text: str, wanted: bool = True) -> str | None:
        return text if first and wanted else None

    ax.fill_between(x, q[0], q[4], color=BLUE, alpha=0.13, lw=0, label=label("90% of runs"))
    ax.fill_between(x, q[1], q[3], color=BLUE, alpha=0.24, lw=0, label=label("50% of runs"))
    for k in _BANDED:
        band = label("90% band of a quantile", k == 2)
        ax.fill_between(x, low[k], high[k], color=AMBER, alpha=0.42, lw=0, label=band)
        ax.plot(x, q[k], color=BLUE, lw=1.8 if k == 2 else 0.8, label=label("median", k == 2))


def sensitivity(result: Sensitivity, *, ax: Axes | None = None) -> Axes:
    """Plot the Sobol' indices of the twelve most important inputs, with their intervals.

    For a curve, plot the total indices of the five most important along its coordinate.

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
    ax = get_axes(ax)
    if not result.std:
        return show_message(ax, "the same everywhere")
    ranking = result.shapley or result.total
    names = sorted(ranking, key=lambda name: -ranking[name])[:MAX_BARS]
    if result.steps:
        return _along_curve(ax, result, names[: len(SERIES) - 1])
    rows = np.arange(len(names))
    bars = [
        ("first order", BLUE, result.first, result.first_interval),
        ("total", GREY, result.total, result.total_interval),
    ]
    if result.shapley and result.shapley_interval:
        bars.append(("Shapley", AMBER, result.shapley, result.shapley_interval))
    step = 0.76 / len(bars)
    for k, (label, colour, shares, intervals) in enumerate(bars):
        offset = step * (k - (len(bars) - 1) / 2)
        ax.barh(
            rows + offset, [shares[name] for name in names], step - 0.02, color=colour, label=label
        )
        low, high = np.transpose([intervals[name] for name in names])
        ax.hlines(rows + offset, low, high, color=INK, lw=1)
    set_names(ax, names, "y")
    ax.set(xlim=(0, 1), ylim=(len(names) - 0.4, -0.6))
    set_label(ax, f"share of the variance of {result.quantity}")
    legend_above(ax)
    return ax


def _along_curve(ax: Axes, result: Sensitivity, names: list[str]) -> Axes:
    """A step at which the quantity is the same everywhere has no indices, and is left out."""
    pairs = zip(result.coordinates or (), result.steps or (), strict=True)
    places, steps = zip(*((place, step) for place, step in pairs if step.std), strict=True)
    for name, colour in zip(names, SERIES, strict=False):
        low, high = np.transpose([step.total_interval[name] for step in steps])
        ax.fill_between(places, low, high, color=colour, alpha=0.15, lw=0)
        totals = [step.total[name] for step in steps]
        ax.plot(places, totals, ".-", color=colour, ms=4, label=f" {plain_label(name)}")
    ax.plot(
        places, [step.noise for step in steps], ":", color=MUTED, label=" noise, of all variance"
    )
    ax.set_ylim(0, 1.02)
    set_label(ax, str(result.along))
    set_label(ax, f"total index, {result.quantity}", "y")
    legend_above(ax, 3)
    return ax
