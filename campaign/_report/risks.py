"""The section on the answers of `propagate`."""

from collections.abc import Iterator
from functools import partial

import campaign.plots as plots
from campaign._decide.answers import read_answers
from campaign._decide.risk import risk_of_fields
from campaign._report.blocks import Block, Gallery, Heading, Table, Text, number, picture
from campaign._report.content import Content
from campaign._store.layout import Layout
from campaign._util.words import count


def risks(content: Content) -> Iterator[Block]:
    for answer in read_answers(Layout(content.study.folder), "risk"):
        risk = risk_of_fields(answer.fields)
        low, high = map(number, risk.interval)
        yield Heading(risk.label)
        yield Text(
            f"{risk.label} is {number(risk.value)}, with a 90% interval from {low} to {high}, "
            f"from {count(answer.runs, 'run')}."
        )
        if answer.runs != content.totals["done"]:
            yield Text("The runs have changed since. Use `campaign propagate` again.", caution=True)
        yield from (Text(caution, caution=True) for caution in risk.cautions)
        alt = f"The distribution behind {risk.label}"
        yield Gallery("half", [picture(partial(plots.risk, risk), "half", alt)])
        head = ["Input", "Assumed", *["Importance"] * bool(risk.regions)]
        head += [f"Region with {region.share:.0%}" for region in risk.regions]
        rows = [
            [name, words, *[_cell(risk.importance.get(name), "{:.0%}")] * bool(risk.regions)]
            + [_cell(region.inputs.get(name), "{:.4g}") for region in risk.regions]
            for name, words in risk.assumed.items()
        ]
        yield Table(head, rows, numeric=2)


def _cell(value: float | str | None, form: str) -> str:
    return form.format(value) if isinstance(value, float) else "" if value is None else str(value)
