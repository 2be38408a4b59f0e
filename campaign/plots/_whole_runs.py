"""Plots of whole runs: a curve's fan, and pairs of outputs, beside real runs that were held out."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from matplotlib.axes import Axes

from campaign._decide.quantities import FAN_LEVELS
from campaign._emulate.current import choose_output
from campaign._plan.space import Floats
from campaign._util.errors import CampaignError
from campaign.plots._style import (
    AMBER,
    BLUE,
    INK,
    get_axes,
    legend_above,
    set_label,
)
from campaign.plots._view import Source, View, view_of
from emulators import Curve, Expression, InputError, JointLaw

_DRAWN_PAIRS, _REAL_PAIRS = 600, 300
_JITTER = 0.25  # of whole numbers, so that equal runs do not hide each other


def curve(
    study: Source,
    output: str | None = None,
    *,
    point: int | None = None,
    at: Mapping[str, Any] | None = None,
    runs: int = 5,
    ax: Axes | None = None,
) -> Axes:
    """Plot a curve's predicted fan and a few drawn runs, beside real runs that were held out.

    Parameters
    ----------
    study : Study, str or path
        The campaign. Its joint emulator is fitted if need be.
    output : str, optional
        A curve, or an expression that gives one. It may be left out if there is only one.
    point : int, optional
        The design point, which is predicted without its own runs. By default, a central one.
    at : dict, optional
        Any other inputs, in place of `point`. There are then no real runs to show.
    runs : int, default 5
        How many drawn runs to show, and as many real ones.
    ax : matplotlib.axes.Axes, optional
        The axes to draw on. By default, those of a new figure.

    Returns
    -------
    matplotlib.axes.Axes
        The axes that were drawn on.

    Examples
    --------
    >>> with open("heat.csv", "w") as file:
    ...     rows = (f"{p},20,{25 + p + r / 3},{30 + p + r}" for p in range(4) for r in range(5))
    ...     print("power,T_0,T_30,T_60", *rows, sep="\\n", file=file)
    >>> heat = campaign.import_runs("heat.csv", "T", "heat.campaign", along="time")
    >>> ax = campaign.plots.curve(heat.folder)
    """
    view = view_of(study)
    curves = view.snapshot.curves
    if not curves:
        raise CampaignError("The campaign has no curve. A curve has `along` under [outputs].")
    text = output or choose_output(view.snapshot.layout.root, list(curves), None)
    law, real = _law_and_runs(view, point, at)
    expression, found = values_in(view, text, real)
    steps = expression.coordinates(view.joint().coordinates)
    if steps is None:
        raise CampaignError(f"`{text}` is no curve. Choose from: {', '.join(curves)}.")
    ax, predicted = get_axes(ax), law.of(expression)
    draw_fan(ax, steps, predicted.ppf(FAN_LEVELS))
    shown = [("drawn runs", BLUE, predicted.rvs(runs, random_state=0))]
    shown += [("real runs, held out", AMBER, found[:runs])] if found is not None else []
    for label, colour, values in shown:
        for line in ax.plot(steps, values.T, color=colour, lw=0.8)[:1] if len(values) else ():
            line.set_label(label)
    set_label(ax, next(curves[name] for name in expression.names if name in curves))
    set_label(ax, text, "y")
    legend_above(ax)
    return ax


def draw_fan(ax: Axes, steps: Floats, quantiles: Floats) -> None:
    """`quantiles` has a row for each of `FAN_LEVELS`."""
    least, lower, median, upper, most = quantiles
    ax.fill_between(steps, least, most, color=BLUE, alpha=0.14, lw=0, label="50% and 90% of runs")
    ax.fill_between(steps, lower, upper, color=BLUE, alpha=0.2, lw=0)
    ax.plot(steps, median, color=INK, lw=1.2, label="median", zorder=3)
    ax.margins(x=0)
    if steps[0] > 0 and np.median(steps) < steps[-1] / 10:
        ax.set_xscale("log")


def pair(
    study: Source,
    x: str,
    y: str,
    *,
    point: int | None = None,
    at: Mapping[str, Any] | None = None,
    ax: Axes | None = None,
) -> Axes:
    """Plot one output against another in drawn runs, and in real runs that were held out.

    Parameters
    ----------
    study : Study, str or path
        The campaign. Its joint emulator is fitted if need be.
    x, y : str
        Two outputs, or expressions such as ``"max(ill)"``.
    point : int, optional
        The design point, which is predicted without its own runs. By default, a central one.
    at : dict, optional
        Any other inputs, in place of `point`. There are then no real runs to show.
    ax : matplotlib.axes.Axes, optional
        The axes to draw on. By default, those of a new figure.

    Returns
    -------
    matplotlib.axes.Axes
        The axes that were drawn on. Whole numbers are scattered a little, so that all show.

    Examples
    --------
    >>> ax = campaign.plots.pair("study.campaign", "margin", "abs(margin - 300)")
    """
    view, rng = view_of(study), np.random.default_rng(0)
    law, real = _law_and_runs(view, point, at)
    inputs = at or view.snapshot.plan.point(view.nearest_point({}) if point is None else point)
    drawn = {**inputs, **law.rvs(_DRAWN_PAIRS, random_state=0)}
    columns = [[values_in(view, text, runs)[1] for runs in (drawn, real)] for text in (x, y)]
    for text, (ours, _) in zip((x, y), columns, strict=True):
        if ours.ndim != 1:
            raise CampaignError(f"`{text}` is not one number for each run. Try `max({text})`.")
    widths = [_JITTER * np.array_equal(ours, ours.round()) for ours, _ in columns]
    ax = get_axes(ax)
    styles = [("drawn runs", BLUE, 7, 0.3), ("real runs, held out", AMBER, 13, 0.9)]
    for (label, colour, size, alpha), *both in zip(styles, *columns, strict=True):
        if both[0] is not None:
            places = [
                values + rng.uniform(-width, width, len(values))
                for values, width in zip(both, widths, strict=True)
            ]
            most = _DRAWN_PAIRS if colour == BLUE else _REAL_PAIRS
            ax.scatter(
                places[0][:most], places[1][:most], size, colour, alpha=alpha, lw=0, label=label
            )
    set_label(ax, x)
    set_label(ax, y, "y")
    legend_above(ax)
    return ax


def _law_and_runs(
    view: View, point: int | None, at: Mapping[str, Any] | None
) -> tuple[JointLaw, dict[str, Any] | None]:
    if at is not None:
        if point is not None:
            raise CampaignError("Give either `point` or `at`.")
        return view.joint().predict(dict(at)), None
    point = view.nearest_point({}) if point is None else point
    if point not in view.joint_points:
        raise CampaignError(f"Point {point} has no run that was fitted. Choose another.")
    inputs = view.snapshot.plan.point(point)
    return view.joint().held_out(inputs), inputs | view.whole_runs(point)


def values_in(view: View, text: str, runs: dict[str, Any] | None) -> tuple[Expression, Any]:
    """The expression, and its value in each of the runs."""
    joint = view.joint()
    try:
        expression = Expression(text, [*joint.outputs, *joint.inputs])
        if runs is None:
            return expression, None
        steps = joint.coordinates
        found = expression.evaluate(
            {n: Curve(steps[n], v) if n in steps else v for n, v in runs.items()}
        )
    except InputError as error:
        raise CampaignError(str(error)) from None
    return expression, found.values if isinstance(found, Curve) else np.asarray(found)
