"""The picture that `predict --plot` saves."""

import warnings
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

from matplotlib.axes import Axes

from campaign._emulate.answers import Questions
from campaign._exchange.files import saving
from campaign._util.errors import CampaignError
from campaign.plots._laws import law
from campaign.plots._style import MUTED, canvas, literal, point_text, rendered
from emulators import Emulator, ExtrapolationWarning, Law

_FORMATS = ("png", "svg", "pdf", "jpg", "jpeg")


def save_prediction(
    path: Path,
    emulators: Mapping[str, Emulator],
    x: Mapping[str, Sequence[Any]],
    questions: Questions,
    *,
    widen: bool,
) -> None:
    """One panel per output. A lone point has its answers marked."""
    if (kind := path.suffix.lower()[1:]) not in _FORMATS:
        raise CampaignError(f"{path}: end a plot's name with .png, .svg, .pdf or .jpg.")
    labels = [point_text(dict(zip(x, row, strict=True))) for row in zip(*x.values(), strict=True)]
    with canvas(7, 0.4 + 3.2 * len(emulators)) as figure:
        warnings.simplefilter("ignore", ExtrapolationWarning)  # the answers themselves will warn
        for row, (output, emulator) in enumerate(emulators.items(), 1):
            predicted = emulator.predict(x, widen=widen)
            ax = law(predicted, labels=labels, ax=figure.add_subplot(len(emulators), 1, row))
            ax.set_xlabel(literal(output))
            if len(labels) == 1:
                ax.set_title(literal(f"{output} at {labels[0]}", 100), loc="left")
                _mark_answers(ax, predicted[0], questions)
        content = rendered(figure, kind)
    with saving(path) as file:
        file.write(content)


def _mark_answers(ax: Axes, one: Law, questions: Questions) -> None:
    marks = [(one.ppf(p), f"{100 * p:g}%: {one.ppf(p):.4g}") for p in questions.quantiles]
    marks += [(y, f"P(≤ {y:g}) = {one.cdf(y):.3g}") for y in questions.below]
    marks += [(y, f"P(> {y:g}) = {one.sf(y):.3g}") for y in questions.above]
    left, right = ax.get_xlim()
    ax.set_ylim(top=ax.get_ylim()[1] * 1.2)
    for index, (value, text) in enumerate(sorted(marks)):
        if 2 * left - right < value < 2 * right - left:  # one further off would squash the law
            height = 0.99 - 0.065 * (index % 3)
            ax.axvline(value, ymax=height, color=MUTED, lw=0.9, ls=":")
            side = "left" if value < left + 0.8 * (right - left) else "right"
            place = ax.get_xaxis_transform()
            ax.text(value, height, f" {text} ", transform=place, size=8, ha=side, va="top")
