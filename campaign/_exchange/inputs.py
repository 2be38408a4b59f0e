"""Find a table's inputs and points, from the table alone or by matching a campaign's inputs."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from campaign._exchange.grouping import Ints, group
from campaign._exchange.kinds import (
    KINDS,
    Column,
    declare,
    is_whole,
    merge_spellings,
    read_column,
    typed,
)
from campaign._exchange.non_inputs import drop_non_inputs, is_remark, summarises
from campaign._exchange.roles import Request, Roles, select, stored_name
from campaign._exchange.runs import Runs
from campaign._spec.sections import MAX_INPUTS
from campaign._tables.names import as_choice
from campaign._tables.table import Table
from campaign._util.errors import CampaignError
from campaign._util.words import count, suggest
from emulators import Input


@dataclass(frozen=True)
class Points:
    """The inputs as a campaign file declares them, the distinct points, and each run's point."""

    declared: dict[str, Input]
    columns: dict[str, NDArray[Any]]
    of_run: Ints


def find_points(
    table: Table, roles: Roles, request: Request, runs: Runs, warnings: list[str]
) -> Points:
    """Work out the inputs and the points of a new campaign from the table alone."""
    kinds = _kinds(table, request.kinds, roles.inputs)
    user_chose = bool(request.inputs)
    remarks = [n for n in roles.inputs if is_remark(n) and not user_chose and n not in kinds]
    warnings += [f"The column {name!r} looks like remarks, so it is left out." for name in remarks]
    if table.row_names in roles.inputs and not user_chose and table.row_names not in kinds:
        remarks.append(table.row_names)
        warnings.append("The first column holds the names of the rows, so it is left out.")
    if "point" in runs.records:  # an export's choices are as the campaign declared them
        kinds = {name: "categorical" for name in roles.inputs if table.holds_text(name)} | kinds
    columns = [read_column(table, n, kinds.get(n)) for n in roles.inputs if n not in remarks]
    if not user_chose and roles.replicates > 1:
        columns = _without_summaries(table, roles, columns, warnings)
    if not user_chose:
        guessed = [column for column in columns if column.name not in kinds]
        kept, notes = drop_non_inputs(guessed, _output_by_row(table, roles, runs))
        columns = [column for column in columns if column in kept or column.name in kinds]
        warnings += notes
    if not 1 <= len(columns) <= MAX_INPUTS:
        raise CampaignError(
            f"{table.path} has {count(len(columns), 'input')}, and a campaign needs 1 to "
            f"{MAX_INPUTS}. Name them with --input. {' '.join(warnings)}".strip()
        )
    columns = [c if c.name in kinds else merge_spellings(c, warnings) for c in columns]
    names = _stored_names(table, columns, roles, warnings)
    of_run, rows = _grouped(table, columns, runs, runs.records.get("point"))
    values = {name: column.values(rows) for name, column in zip(names, columns, strict=True)}
    declared = {
        name: declare(name, values[name], kinds.get(column.name))
        for name, column in zip(names, columns, strict=True)
    }
    return Points(declared, {n: typed(values[n], declared[n]) for n in names}, of_run)


def match_points(
    table: Table, declared: dict[str, Input], runs: Runs, fixed: bool, warnings: list[str]
) -> Points:
    """Read the points for a campaign's inputs. Unless `fixed`, the ranges widen to fit them."""
    try:
        columns = [
            read_column(table, table.spelling(name), "text" if _is_text(kind) else "real")
            for name, kind in declared.items()
        ]
    except CampaignError as error:
        cure = "" if fixed else " To start the folder afresh, give --replace."
        names = ", ".join(declared)
        raise CampaignError(f"{error} The campaign's inputs are {names}.{cure}") from None
    of_run, rows = _grouped(table, columns, runs, None)
    kinds, values = {}, {}
    for (name, kind), column in zip(declared.items(), columns, strict=True):
        found = _with_campaign_spelling(column.values(rows), kind)
        kinds[name] = kind if fixed else _widened(kind, found)
        valid, wanted = _allowed(kinds[name], found)
        if not valid.all():
            raise CampaignError(
                f"{table.place(int(rows[valid.argmin()]), column.name)}: must be {wanted}, got "
                f"{found[valid.argmin()]}. Correct it, or delete the row."
            )
        if fixed and not kind.choices and _widened(kind, found) != kind:
            warnings.append(
                f"Some runs lie outside the campaign's range of {name}, {kind.low:g} to "
                f"{kind.high:g}. They are kept, and fits use them."
            )
        values[name] = typed(found, kinds[name])
    return Points(kinds, values, of_run)


def _output_by_row(table: Table, roles: Roles, runs: Runs) -> NDArray[np.float64] | None:
    """The first output, unless rows hold several runs or the table numbers its own replicates."""
    values = next(iter(runs.values.values()))
    if roles.replicates > 1 or values.ndim > 1 or "point" in runs.records:
        return None
    by_row = np.full(len(table), np.nan)
    by_row[runs.rows] = values
    return by_row


def _without_summaries(
    table: Table, roles: Roles, columns: list[Column], warnings: list[str]
) -> list[Column]:
    for output, names in roles.outputs.items():
        replicates = np.column_stack([table.numbers(name) for name in names])
        found = [column for column in columns if summarises(column, replicates)]
        warnings += [f"The column {c.name!r} sums up {output}, so it is left out." for c in found]
        columns = [column for column in columns if column not in found]
    return columns


def _kinds(table: Table, given: Mapping[str, str], inputs: list[str]) -> dict[str, str]:
    for name, kind in given.items():
        if kind not in KINDS:
            raise CampaignError(f"--kind {name}={kind}: no such kind. {suggest(kind, KINDS)}")
        if set(select(table, [name])).isdisjoint(inputs):
            raise CampaignError(
                f"--kind {name}={kind}: only an input has a kind. Remove it, or name every input "
                "with --input."
            )
    return {column: kind for name, kind in given.items() for column in select(table, [name])}


def _stored_names(
    table: Table, columns: list[Column], roles: Roles, warnings: list[str]
) -> list[str]:
    names = [stored_name(column.name) for column in columns]
    for column, name in zip(columns, names, strict=True):
        if [*names, *roles.outputs].count(name) > 1:
            raise CampaignError(f"{table.path}: two columns would be called {name!r}. Rename one.")
        if name != column.name:
            warnings.append(f"A campaign cannot use the name {column.name!r}: it becomes {name!r}.")
    return names


def _grouped(
    table: Table, columns: list[Column], runs: Runs, numbers: NDArray[Any] | None
) -> tuple[Ints, Ints]:
    """Return each run's point and each point's first row. Different `numbers` split a point."""
    every_row = len(runs) == len(table) and (np.diff(runs.rows) == 1).all()
    used = slice(None) if every_row else runs.rows
    for column in columns:
        if (blank := column.blank[used]).any():
            raise CampaignError(
                f"{table.place(int(runs.rows[blank.argmax()]), column.name)}: an input has no "
                "finite value. Fill it in, delete the row, or --ignore the column. If that is "
                f"the name of a choice, give --kind '{column.name}=categorical'."
            )
    keys = [column.keys[used] for column in columns]
    of_run, firsts = group(keys if numbers is None else [numbers, *keys])
    return of_run, runs.rows[firsts]


def _is_text(kind: Input) -> bool:
    return bool(kind.choices) and isinstance(kind.choices[0], str)


def _with_campaign_spelling(values: NDArray[Any], kind: Input) -> NDArray[Any]:
    """Labels as the campaign spells them, where only their case differs."""
    if not _is_text(kind):
        return values
    labels, codes = np.unique(values, return_inverse=True)
    choices = [str(choice) for choice in kind.choices]
    return np.array([as_choice(label, choices) for label in labels.tolist()])[codes]


def _widened(kind: Input, values: NDArray[Any]) -> Input:
    if kind.choices:
        new = values.astype(int) if not _is_text(kind) and is_whole(values) else values
        return Input(choices=tuple(np.union1d(kind.choices, new)))
    low, high = min(kind.low, float(values.min())), max(kind.high, float(values.max()))
    return Input(low, high, kind.log and low > 0, kind.integer and is_whole(values))


def _allowed(kind: Input, values: NDArray[Any]) -> tuple[NDArray[np.bool_], str]:
    if choices := kind.choices:
        return np.isin(values, choices), f"one of {', '.join(map(str, choices))}"
    valid, wanted = np.ones(len(values), bool), "a number"
    if kind.integer:
        valid, wanted = values == np.rint(values), "a whole number"
    return (valid & (values > 0), f"{wanted} above 0") if kind.log else (valid, wanted)
