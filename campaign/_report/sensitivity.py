"""The section on Sobol' indices."""

from collections.abc import Iterator
from functools import partial

import campaign.plots as plots
from campaign._decide.domain import Domain
from campaign._decide.indices import indices
from campaign._decide.quantities import Quantity
from campaign._decide.sensitivity import CONSTRAINED, tied_inputs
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
    domain = Domain(emulator.inputs)
    if len(domain.free) > _MAX_INPUTS:
        yield Text("With so many inputs they take a while: use `campaign sensitivity`.")
        return
    if not domain.free:
        return
    if caution := tied_inputs(domain, view.columns):
        yield Text(caution, caution=True)
    results = indices(emulator, [Quantity(output), Quantity(output, "std")], domain, _EFFORT)
    mean, spread = results
    low, high = mean.noise_interval
    yield Text(
        f"The simulator's own noise makes {mean.noise:.1%} of the variance of {output} "
        f"({low:.1%} to {high:.1%}). The inputs make the rest, by moving its mean."
    )
    if len(domain.free) == 1:  # it explains everything
        return
    # By the law of total variance, the mean variance of a run is mean.std² · noise / (1 − noise).
    if 0 < spread.std**2 * (1 - mean.noise) < _CONSTANT_SPREAD**2 * mean.std**2 * mean.noise:
        yield Text(
            f"The spread varies by under {_CONSTANT_SPREAD:.0%}, so its indices mean little."
        )
    height = 1.5 + 0.25 * min(len(domain.inputs), MAX_BARS)
    titles = "What moves the mean", "What moves the spread"
    pictures = [
        picture(partial(plots.sensitivity, result), "half", f"Sobol' indices: {t}", t, "", height)
        for result, t in zip(results, titles, strict=True)
    ]
    yield Gallery("half", pictures)
    columns = mean.first, mean.total, spread.first, spread.total
    weight = {name: max(mean.total[name], spread.total[name]) for name in domain.free}
    negligible = [name for name in weight if weight[name] < _NEGLIGIBLE]
    yield Table(
        ["Input", "Mean: first order", "Mean: total", "Spread: first order", "Spread: total"],
        [
            [name, *(f"{column[name]:.2f}" for column in columns)]
            for name in sorted(weight, key=lambda name: -weight[name])
            if name not in negligible
        ],
        numeric=1,
    )
    if negligible:
        yield Text(f"Both total indices are under {_NEGLIGIBLE} for {', '.join(negligible)}.")
