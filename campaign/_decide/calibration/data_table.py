"""Read observations from a table.

A row is one observation, with a curve in a column for each step, as `export` writes it. Or a column
holds the curves' coordinate, and a row is one step.
"""

import logging
import re
from collections.abc import Collection, Mapping
from pathlib import Path
from typing import Any

import numpy as np

from campaign._decide.calibration.observed import Steps
from campaign._plan.space import Floats
from campaign._tables.steps import coordinate_column, read_coordinates, wide_columns
from campaign._tables.table import Table, read_table
from campaign._util.errors import CampaignError
from emulators import Curve

_NOISE = "{}_noise"
_LABELS = re.compile("observation|run|replicate", re.IGNORECASE)

_log = logging.getLogger("campaign")


def read_observed(
    path: Path, steps: Steps, along: Mapping[str, str], inputs: Collection[str]
) -> tuple[dict[str, Any], dict[str, Any]]:
    """The arguments `observed` and `noise` that the table stands for."""
    table = read_table(path, expect=[*steps, *along.values()], decimal_option="a decimal {}")
    curves = [name for name in steps if steps[name] is not None and name in table]
    axes = {name: _axis(table, name, along.get(name, "")) for name in curves}
    labels = [name for name in table.names if _LABELS.fullmatch(name)][: bool(curves)]
    known = [name for name in inputs if name in table and name not in steps]
    rows = _observation_of_rows(table, [*labels, *known]) if curves else np.arange(len(table))
    observed, noise = dict[str, Any](), dict[str, Any]()
    used = {*labels, *axes.values(), *map(table.spelling, known)}
    for name in steps:
        if name in table:
            columns = [name, *[_NOISE.format(name)] * (_NOISE.format(name) in table)]
            used |= {*map(table.spelling, columns)}
            at = np.zeros(len(table))
            if name in curves:
                at = read_coordinates(table, axes[name], along.get(name, ""))
            coordinates, values, *errors = _spread(table, columns, rows, at)
            observed[name] = Curve(coordinates, values) if name in curves else values[:, 0]
            if errors:
                noise[name] = errors[0] if name in curves else errors[0][:, 0]
        elif steps[name] is not None and (
            wide := wide_columns(name, along.get(name, ""), table.names)
        ):
            used |= {*wide.columns}
            values = np.transpose([table.numbers(column) for column in wide.columns])
            observed[name] = Curve(wide.coordinates, values)
    if not observed:
        raise CampaignError(
            f"{path} has no column for any of the outputs {', '.join(steps)}. Rename its columns."
        )
    firsts = np.unique(rows, return_index=True)[1]
    for name in known:
        observed[name] = (table.texts if table.holds_text(name) else table.numbers)(name)[firsts]
    if unused := [name for name in table.names if name not in used]:
        _log.warning("%s: no output is named %s, so that is left out.", path, ", ".join(unused[:8]))
    return observed, noise


def _axis(table: Table, name: str, along: str) -> str:
    if column := coordinate_column(table, along):
        return column
    raise CampaignError(
        f"{table.path}: `{name}` is a curve. Add a column `{along or 'time'}` with the coordinate "
        "of each row."
    )


def _observation_of_rows(table: Table, keys: list[str]) -> Any:
    codes = np.transpose([np.zeros(len(table), int), *(table.labels(key).codes for key in keys)])
    return np.unique(codes, axis=0, return_inverse=True)[1].ravel()


def _spread(table: Table, columns: list[str], rows: Any, at: Floats) -> list[Floats]:
    """The distinct coordinates (L,), and each column by observation and coordinate (S, L)."""
    values = table.numbers(columns[0])
    seen = np.flatnonzero(~np.isnan(values))
    if not len(seen):
        raise CampaignError(f"{table.path}: `{columns[0]}` has no values. Fill it in, or drop it.")
    if (unplaced := seen[~np.isfinite(at[seen])]).size:
        place = table.place(int(unplaced[0]), columns[0])
        raise CampaignError(f"{place}: the value has no coordinate. Fill it in, or delete the row.")
    coordinates, places = np.unique(at[seen], return_inverse=True)
    found = np.full((len(columns), rows.max() + 1, len(coordinates)), np.nan)
    found[:, rows[seen], places] = [table.numbers(column)[seen] for column in columns]
    if (lost := seen[found[0, rows[seen], places] != values[seen]]).size:
        raise CampaignError(
            f"{table.place(int(lost[0]), columns[0])}: a later row gives this another value. If "
            "there are several observations, number them in a column `observation`."
        )
    return [coordinates, *found]
