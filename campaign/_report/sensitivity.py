"""The section on Sobol' indices."""

from collections.abc import Iterator
from functools import partial

import campaign.plots as plots
from campaign._decide.assumptions import assumed_distribution
from campaign._decide.indices import indices
from campaign._decide.quantities import Quantity
from campaign._decide.sensitivity import CONSTRAINED, UNRESOLVED, tied_inputs
from campaign._decide.surrogates import Surrogates
from campaign._emulate.verdict import is_deterministic
from campaign._report.blocks import Block, Gallery, Table, Text, picture
from campaign._report.content import Content
from campaign.plots._effects import MAX_BARS

_EFFORT = 16_000  # low, to be quick; the intervals include the resulting error
_MAX_INPUTS = 30
_CONSTANT_SPREAD = 0.05
_NEGLIGIBLE = 0.02


def sensitivity(content: Content, output: str) -> Iterator[Block]:
    view = content.view
    if view.snapshot.manifest.constraint:
        yield Text(f"There are none for this design. {CONSTRAINED}")
        return
    emulator = view.emulator(output)
    fitted = {output: emulator}
    inputs = assumed_distribution(Surrogates(fitted), fitted)
    if len(inputs.free) > _MAX_INPUTS:
        yield Text("With so many inputs they take a while: use `campaign sensitivity`.")
        return
    if not inputs.free:
        return
    if caution := tied_inputs(inputs, view.columns):
        yield Text(caution, caution=True)
    if "distribution" in emulator.info:
        yield Table(["Input", "Assumed"], list(inputs.assumptions.items()))
    verdict = content.verdicts[output]
    if doubtful := verdict.tone != "good":
        yield Text(
            f"The verdict is “{verdict.headline}”, so take what follows as a rough guide only. It "
            "describes the emulator, which may differ from the simulator by more than the "
            "intervals show.",
            caution=True,
        )
    quantities = {"mean": Quantity(output), "spread": Quantity(output, "std")}
    if deterministic := is_deterministic(emulator):
        del quantities["spread"]
    found = indices(emulator, list(quantities.values()), inputs, _EFFORT)
    results, mean = dict(zip(quantities, found, strict=True)), found[0]
    if deterministic:
        yield Text(f"{output} is deterministic, so the inputs make all of its variance.")
    else:
        low, high = mean.noise_interval
        yield Text(
            f"The simulator's own noise {'may make' if doubtful else 'makes'} {mean.noise:.1%} of "
            f"the variance of {output} ({low:.1%} to {high:.1%}). The inputs make the rest, by "
            "moving its mean."
        )
    if len(inputs.free) == 1:  # it explains everything
        return
    # By the law of total variance, the mean variance of a run is mean.std² · noise / (1 − noise).
    variance = 0 if deterministic else results["spread"].std ** 2
    is_steady = 0 < variance * (1 - mean.noise) < _CONSTANT_SPREAD**2 * mean.std**2 * mean.noise
    if is_steady and results["spread"].is_resolved:
        yield Text(
            f"The spread varies by under {_CONSTANT_SPREAD:.0%}, so its indices mean little."
        )
    height, pictures, columns = 1.5 + 0.25 * min(len(inputs.marginals), MAX_BARS), [], {}
    for what, result in results.items():
        if not result.is_resolved:
            yield Text(f"The {what} {UNRESOLVED}")
        title = f"What {'may move' if doubtful else 'moves'} the {what}"
        draw = partial(plots.sensitivity, result)
        pictures.append(picture(draw, "half", f"Sobol' indices: {title}", title, height=height))
        columns[f"{what.capitalize()}: first order"] = result.first
        columns[f"{what.capitalize()}: total"] = result.total
        if result.shapley:
            columns[f"{what.capitalize()}: Shapley"] = result.shapley
    yield Gallery("half", pictures)
    weight = {name: max(column[name] for column in columns.values()) for name in inputs.free}
    negligible = [name for name in weight if weight[name] < _NEGLIGIBLE]
    rows = [
        [name, *(f"{column[name]:.2f}" for column in columns.values())]
        for name in sorted(weight, key=lambda name: -weight[name])
        if name not in negligible
    ]
    yield Table(["Input", *columns], rows, numeric=1)
    if negligible:
        verb = "seem to be" if doubtful else "are"
        yield Text(f"All total indices {verb} under {_NEGLIGIBLE} for {', '.join(negligible)}.")
