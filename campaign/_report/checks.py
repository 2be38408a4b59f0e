"""Sections on each emulator: held-out predictions, calibration and quantile fans."""

from collections.abc import Iterator
from functools import partial
from typing import Any

import numpy as np
from matplotlib.axes import Axes

import campaign.plots as plots
from campaign._emulate.verdict import is_deterministic
from campaign._report.blocks import Block, Gallery, Table, Text, picture, size_for
from campaign._report.content import MAX_PANELS, Content
from campaign.plots._checks import shares_below
from campaign.plots._effects import Sweep, draw_fan, sweeps
from campaign.plots._style import BLUE, GREY, point_text, set_label
from emulators import Input

_RANKS = {
    "Best": 0.0,
    "25th percentile": 0.25,
    "Median": 0.5,
    "75th percentile": 0.75,
    "90th percentile": 0.9,
    "Worst": 1.0,
}
_FEW_INPUTS = 6
_RANGES = (0.5, 0.8, 0.9, 0.98)
_FAN_KEY = (
    (BLUE, "median"),
    ("#b5cae4", "50% of runs"),
    ("#e3ebf5", "90% of runs"),
    ("#f3cf8e", "90% band of the 5%, 50% and 95% quantiles"),
)
_CHANCE_KEY = ((BLUE, "chance of a 1"), ("#f3cf8e", "its 90% band"))


def held_out(content: Content, output: str) -> Iterator[Block]:
    view = content.view
    if not view.has_held_out(output):
        is_exhaustive = view.emulator(output).info.get("exhaustive")
        reason = "there is no new input to predict" if is_exhaustive else "they need more points"
        yield Text(f"This emulator has no held-out predictions; {reason}.")
        return
    held = view.held_out(output)
    names = {held.at_rank(rank): name for name, rank in _RANKS.items()}
    names[0] = "Best"  # with few points, several ranks fall on one
    pictures = []
    for index, name in names.items():
        point = int(held.points[index])
        draw = partial(plots.held_out, view, output, rank=_RANKS[name])
        alt = f"The held-out law and the runs at point {point}"
        title = f"{name} · error {held.errors[index]:.2f}"
        caption = f"Point {point}: {point_text(view.snapshot.plan.point(point))}"
        pictures.append(picture(draw, "third", alt, title, caption, height=2.2))
    yield Gallery("third", pictures, [(BLUE, "predicted without the point"), (GREY, "its runs")])


def calibration(content: Content, output: str) -> Iterator[Block]:
    view = content.view
    if not view.has_held_out(output):
        return
    parity = picture(partial(plots.parity, view, output), "half", "Medians, held out")
    if is_deterministic(view.emulator(output)):
        yield Text(f"{output} is deterministic, so there are no ranges for runs to fall inside.")
        yield Gallery("half", [parity])
        return
    curve = picture(partial(plots.calibration, view, output), "half", "Calibration curve")
    yield Gallery("half", [curve, parity])
    tails = (1 - np.array(_RANGES)) / 2
    below = shares_below(view.held_out(output), np.concatenate([tails, 1 - tails])).mean(axis=0)
    low, high = np.split(below, 2)
    yield Table(
        ["Predicted central range", *(f"{share:.0%}" for share in _RANGES)],
        [["Runs that fell inside it", *(f"{share:.1%}" for share in high - low)]],
        numeric=1,
    )


def fans(content: Content, output: str) -> Iterator[Block]:
    view = content.view
    emulator = view.emulator(output)
    centre = {
        name: _typical(view.columns[name], variable) for name, variable in emulator.inputs.items()
    }
    # The quantiles of a binary output only jump from 0 to 1, so draw its mean.
    is_binary = bool(np.isin(view.samples(output, slice(None)), (0, 1)).all())
    found = sweeps(emulator, view.varying, centre, mean=is_binary)
    if len(found) > _FEW_INPUTS:
        found.sort(key=lambda sweep: -np.ptp(sweep.quantiles, axis=0).sum())
        rest = f" The other {len(found) - MAX_PANELS} are left out." * (len(found) > MAX_PANELS)
        found = found[:MAX_PANELS]
        yield Text(f"The inputs that move the quantiles most come first.{rest}")
    low = min(min(sweep.low.min(), sweep.quantiles.min()) for sweep in found)
    high = max(max(sweep.high.max(), sweep.quantiles.max()) for sweep in found)
    margin = 0.04 * (high - low) or 0.1 * abs(high) or 1

    def draw(sweep: Sweep, ax: Axes) -> None:
        draw_fan(sweep, ax).set_ylim(low - margin, high + margin)
        set_label(ax, output, "y")

    size = size_for(len(found))
    pictures = [picture(partial(draw, s), size, f"{output} along {s.name}") for s in found]
    yield Gallery(size, pictures, _CHANCE_KEY if is_binary else _FAN_KEY)
    if len(centre) > 1:
        yield Text(f"The other inputs stay at the design's middle: {point_text(centre)}.")


def _typical(values: np.ndarray, variable: Input) -> Any:
    if variable.choices:
        return max(variable.choices, key=lambda choice: np.count_nonzero(values == choice))
    return min(max(np.sort(values)[len(values) // 2].item(), variable.low), variable.high)
