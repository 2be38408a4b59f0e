"""The picture that `predict --plot` saves."""

from collections.abc import Sequence
from pathlib import Path

from matplotlib.axes import Axes

from campaign._decide.predicting import Prediction
from campaign._exchange.files import saving
from campaign._util.errors import CampaignError
from campaign.plots._laws import law
from campaign.plots._style import MUTED, canvas, plain_label, point_text, rendered

_FORMATS = ("png", "svg", "pdf", "jpg", "jpeg")


def save_prediction(path: Path, predictions: Sequence[Prediction]) -> None:
    """Save one panel for each output. For a single point, mark the answers too."""
    if (kind := path.suffix.lower()[1:]) not in _FORMATS:
        raise CampaignError(f"{path}: end a plot's name with .png, .svg, .pdf or .jpg.")
    x = predictions[0].inputs
    labels = [point_text(dict(zip(x, row, strict=True))) for row in zip(*x.values(), strict=True)]
    with canvas(7, 0.4 + 3.2 * len(predictions)) as figure:
        for row, each in enumerate(predictions, 1):
            ax = law(each.law, labels=labels, ax=figure.add_subplot(len(predictions), 1, row))
            ax.set_xlabel(plain_label(each.output))
            if len(labels) == 1:
                ax.set_title(plain_label(f"{each.output} at {labels[0]}", 100), loc="left")
                _mark_answers(ax, each)
        content = rendered(figure, kind)
    with saving(path) as file:
        file.write(content)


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
