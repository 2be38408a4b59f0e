"""The sections on curves, and on outputs together."""

from collections.abc import Iterator
from functools import partial
from itertools import combinations

import numpy as np
from scipy.stats import rankdata

import campaign.plots as plots
from campaign._decide.along_curve import curve_indices
from campaign._decide.assumptions import assumed_distribution
from campaign._decide.quantities import Quantity
from campaign._decide.surrogates import Surrogates
from campaign._decide.whole_runs import ExpressionEmulator, JointOutputs
from campaign._report.blocks import Block, Gallery, Heading, Text, picture, size_for
from campaign._report.content import Content
from campaign.plots._style import evenly_spaced, point_text
from campaign.plots._view import View
from campaign.plots._whole_runs import values_in

_MOST_PAIRS, _MOST_INPUTS = 6, 6
# These bound the time that a report spends on the sensitivity of curves.
_MOST_INDEXED, _MOST_STEPS, _POINTS, _DRAWS = 2, 2000, 256, 2
_PLACES = ("low", "middling", "high")


def curves(content: Content) -> Iterator[Block]:
    view = content.view
    for output in (name for name in content.curves if name not in content.unfitted):
        content.on_step(f"Drawing `{output}`: curves.")
        yield Heading(output)
        points, pictures = _spread_points(view, output), []
        for point, place in zip(points, _PLACES, strict=False):
            title = f"Where it is {place}" if len(points) == len(_PLACES) else ""
            draw = partial(plots.curve, view, output, point=point)
            inputs = point_text(view.snapshot.plan.point(point))
            pictures.append(
                picture(
                    draw, size_for(len(points)), f"{output} at {inputs}", title, inputs, height=3
                )
            )
        yield Gallery(size_for(len(points)), pictures)
        if content.may_fit and output in content.curves[:_MOST_INDEXED]:
            yield from _sensitivity(content, output)


def _spread_points(view: View, output: str) -> list[int]:
    """Points at which the curve is low, middling and high."""
    medians = view.medians(output)
    points = [point for point in view.joint_points.tolist() if np.isfinite(medians[point])]
    ranked = sorted(points, key=lambda point: view.samples(output, point).mean())
    margin = len(ranked) // 10
    return [int(p) for p in evenly_spaced(ranked[margin : len(ranked) - margin], len(_PLACES))]


def _sensitivity(content: Content, output: str) -> Iterator[Block]:
    view, fitted = content.view, JointOutputs(content.view.joint())
    inputs = assumed_distribution(Surrogates(fitted), fitted)
    if view.snapshot.manifest.constraint or not 1 < len(inputs.free) <= _MOST_INPUTS:
        return
    if len(view.joint().coordinates[output]) > _MOST_STEPS:
        yield Text("This curve is long, so its Sobol indices are left to `campaign sensitivity`.")
        return
    content.on_step(f"Drawing `{output}`: sensitivity.")
    result = curve_indices(
        ExpressionEmulator(view.joint(), output), Quantity(output), inputs, _POINTS, _DRAWS
    )
    title = f"What {'moves' if content.verdicts[output].tone == 'good' else 'may move'} the mean"
    drawn = picture(
        partial(plots.sensitivity, result), "full", f"{title} of {output}", title, height=2.8
    )
    yield Gallery("full", [drawn])


def pairs(content: Content) -> Iterator[Block]:
    view = content.view
    if view.joint_emulator is None:
        return
    joint = view.joint()
    numbers = [name for name in content.varying if name in joint.emulators]
    shown = [name for name in content.curves if name in joint.outputs]
    quoted = {name: name if name.isidentifier() else f"`{name}`" for name in shown}
    if len(numbers) < 2:
        numbers += [f"{form}({quoted[name]})" for name in shown for form in ("max", "argmax")]
    point = int(view.joint_points[view.counts["done"][view.joint_points].argmax()])
    if view.counts["done"][point] <= view.counts["done"][middle := view.nearest_point({})]:
        point = middle
    inputs = view.snapshot.plan.point(point)
    if not (chosen := _most_dependent(view, inputs, numbers)):
        return
    content.on_step("Drawing pairs of outputs.")
    if together := joint.info.get("together"):
        yield Text(
            f"The verdict on how the outputs go together is “{together['verdict']}”: the held-out "
            f"error is {together['error']:.2f}, and noise alone would give {together['noise']:.2f}."
        )
    yield Text(f"These are at {point_text(inputs)}, the most dependent pair first.")
    size = size_for(max(len(chosen), 2))
    draw = partial(plots.pair, view, point=point)
    yield Gallery(size, [picture(partial(draw, x, y), size, f"{y} against {x}") for x, y in chosen])


def _most_dependent(
    view: View, inputs: dict[str, object], texts: list[str]
) -> list[tuple[str, str]]:
    """The pairs with the largest rank correlation, of those that vary between runs."""
    law = view.joint().predict(inputs)
    runs = law.rvs(500, random_state=0)
    ranks = {text: rankdata(values_in(view, text, runs)[1]) for text in texts}
    varied = [text for text in texts if ranks[text].std() > 0]
    found = sorted(
        combinations(varied, 2),
        key=lambda two: -abs(np.corrcoef(ranks[two[0]], ranks[two[1]])[0, 1]),
    )
    return found[:_MOST_PAIRS]
