"""The section on the answers of `calibrate`."""

from collections.abc import Iterator
from functools import partial

import campaign.plots as plots
from campaign._decide.answers import read_answers
from campaign._decide.calibration.posterior import Posterior, posterior_of_fields
from campaign._report.blocks import Block, Gallery, Heading, Table, Text, number, picture, size_for
from campaign._report.content import Content
from campaign._store.layout import Layout
from campaign._util.words import count
from campaign.plots._posterior import MOST_OUTPUTS, corner_inches

_MOST_SHOWN, _MOST_MODES = 3, 4


def posteriors(content: Content) -> Iterator[Block]:
    for answer in read_answers(Layout(content.study.folder), "posterior")[:_MOST_SHOWN]:
        posterior = posterior_of_fields(answer.fields)
        outputs = list(posterior.predictions)[:MOST_OUTPUTS]
        seen = count(len(posterior.predictions[outputs[0]]["observed"]), "observation")
        yield Heading(f"Given {', '.join(outputs)}")
        yield Text(f"From {seen} and {count(answer.runs, 'run')}.")
        if answer.runs != content.totals["done"]:
            yield Text("The runs have changed since. Use `campaign calibrate` again.", caution=True)
        yield from (Text(caution, caution=True) for caution in posterior.cautions)
        yield _table(posterior)
        for first, second in posterior.tied:
            yield Text(f"`{first}` and `{second}` trade off: one can make up for the other.")
        side, alt = corner_inches(posterior), "The posterior of each input and of each pair"
        size = size_for(1 if len(posterior.draws) > 3 else 2)
        draw = partial(plots.corner, posterior)
        yield Gallery(size, [picture(draw, size, alt, height=side, min_width=side)])
        size = size_for(max(len(outputs), 2))
        draws = {name: partial(plots.predictions, posterior, name) for name in outputs}
        yield Gallery(
            size, [picture(draws[name], size, f"The predictions of {name}") for name in outputs]
        )


def _table(posterior: Posterior) -> Table:
    modes = posterior.modes[:_MOST_MODES] if len(posterior.modes) > 1 else []
    head = ["Input", "Prior", "Pinned down", "Median", "90% interval"]
    rows = []
    for name, words in posterior.assumed.items():
        row = [name, words]
        if name in posterior.median:
            shares = (f"{c} {share:.0%}" for c, share in posterior.chances.get(name, {}).items())
            ends = " to ".join(map(_cell, posterior.interval.get(name, ())))
            row += ["no" if name in posterior.unpinned else "yes", _cell(posterior.median[name])]
            row += [ends or ", ".join(shares), *(_cell(mode.inputs[name]) for mode in modes)]
        rows.append(row + [""] * (len(head) + len(modes) - len(row)))
    return Table(head + [f"Mode with {mode.share:.0%}" for mode in modes], rows, numeric=3)


def _cell(value: object) -> str:
    return number(value, 4) if isinstance(value, float) else str(value)
