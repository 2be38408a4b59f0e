"""Design points that the user lists in a table."""

import logging
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from campaign._plan.space import Columns
from campaign._spec.reading import Spec
from campaign._tables import Table, read_table
from campaign._util.errors import CampaignError
from emulators import Input


def read_points(spec: Spec) -> Columns:
    design = spec.sections.design
    path = spec.base / str(design.file)
    table = read_table(
        path,
        expect=list(spec.sections.inputs),
        decimal=design.decimal,
        decimal_option='`decimal = "{}"` under [design]',
    )
    if not len(table):
        raise CampaignError(f"{path} has no rows. Add one for each point.")
    spec.check_size(len(table))
    columns = {}
    for name, kind in spec.sections.inputs.items():
        values, valid, wanted = _column(table, name, kind)
        if not valid.all():
            row = int(valid.argmin())
            raise CampaignError(
                f"{table.place(row, name)}: must be {wanted}, got "
                f"{values[row]}. Correct it, or change [inputs] in {Path(spec.origin).name}."
            )
        columns[name] = values.astype(np.array(kind.choices or [0 if kind.integer else 0.0]).dtype)
    for note in table.notes:
        logging.getLogger("campaign").warning("%s: %s", path.name, note)
    return columns


def _column(table: Table, name: str, kind: Input) -> tuple[NDArray[Any], NDArray[Any], str]:
    """A column's values, which of them are valid, and what a valid one is."""
    if kind.choices:
        textual = isinstance(kind.choices[0], str)
        labels = [str(choice) for choice in kind.choices]
        values = np.array(table.texts(name, labels).tolist()) if textual else table.numbers(name)
        return values, np.isin(values, kind.choices), f"one of {list(kind.choices)}"
    values, low, high = table.numbers(name), kind.low, kind.high
    valid = (low <= values) & (values <= high)
    if kind.integer:
        return values, valid & (values % 1 == 0), f"a whole number from {low:g} to {high:g}"
    return values, valid, f"a number from {low:g} to {high:g}"
