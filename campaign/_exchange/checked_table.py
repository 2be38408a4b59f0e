"""Read and check a whole table of runs, before any folder is changed."""

import hashlib
from collections.abc import Mapping
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

from campaign._exchange.curves import fold
from campaign._exchange.inputs import Points, find_points, match_points
from campaign._exchange.roles import Request, Roles, assign, select
from campaign._exchange.runs import Runs, read_runs
from campaign._exchange.status_columns import StatusColumn, declared_status, find_statuses
from campaign._spec.derived import curves_among, derived_outputs
from campaign._store.manifest import Manifest
from campaign._tables.names import matches
from campaign._tables.table import Table, read_table
from campaign._util.errors import CampaignError
from campaign._util.words import suggest

Bounds = Mapping[str, tuple[float | None, float | None]]


@dataclass(frozen=True)
class CheckedTable:
    """A table that is ready to store.

    `manifest` is what the folder's will be once it has these runs. `columns` lists each output's
    columns. `complete` means that no column of the table, nor output of the campaign, is left out.
    """

    path: Path
    sha256: str
    manifest: Manifest
    columns: dict[str, list[str]]
    points: Points
    runs: Runs
    warnings: list[str]
    complete: bool


def check_table(
    path: Path,
    request: Request,
    existing: Manifest | None,
    bounds: Bounds,
    valid: Bounds,
    read_options: dict[str, Any],
) -> CheckedTable:
    """Read a table for the `existing` campaign, if any. `read_options` go to `read_table`."""
    known = curves_among(existing.outputs) if existing else {}
    request = request if request.along else replace(request, along=known)
    table, roles = _read(path, request, existing, read_options)
    columns = [column for columns in roles.outputs.values() for column in columns]
    pool = ThreadPoolExecutor(1)  # hash the file while it is being read
    digest = pool.submit(_sha256, path)
    pool.shutdown(wait=False)
    table.load([*columns, *roles.inputs, *roles.records.values()])
    if not len(table):
        cure = " ".join(table.notes) or "Add one row for each run."
        raise CampaignError(f"{path} has a header and no rows. {cure}")
    warnings = list(table.notes)
    table, roles = _with_a_row_for_each_run(table, roles, request, existing)
    roles = _with_campaign_names(roles, existing)
    outputs = _declared_outputs(roles, existing, bounds, valid)
    statuses = _statuses(table, roles, request, existing, warnings)
    status_names = {status.column for status in statuses}
    roles = replace(roles, inputs=[name for name in roles.inputs if name not in status_names])
    runs = read_runs(table, roles, statuses, outputs, warnings)
    if not (runs.cause < 0).any():
        names = ", ".join(roles.outputs)
        cure = "Check --output" + "".join(f", or --ignore {name!r}" for name in status_names)
        raise CampaignError(f"{path} has no finished run: {names} has no value. {cure}.")
    if existing is None:
        points = find_points(table, roles, request, runs, warnings)
        manifest = Manifest(points.declared, outputs)
    else:
        points, manifest = _match_campaign(table, roles, request, existing, runs, warnings)
        manifest = replace(manifest, outputs=outputs) if not existing.source else manifest
    used = len(columns) + len(points.declared) + len(roles.records)
    used += len({steps.column for steps in roles.curves.values() if steps.column})
    derived = derived_outputs(outputs).keys()
    used += sum(name in table for name in derived)
    complete = used == len(table.names) and outputs.keys() - derived == roles.outputs.keys()
    return CheckedTable(
        path, digest.result(), manifest, roles.outputs, points, runs, warnings, complete
    )


def _read(
    path: Path, request: Request, existing: Manifest | None, read_options: dict[str, Any]
) -> tuple[Table, Roles]:
    expect = [*request.outputs, *request.inputs, *(existing.inputs if existing else ())]
    table = read_table(path, expect=expect, **read_options)
    if request.replicates or not all(name in table for name in request.outputs):
        # With replicates in columns, the row of a point with fewer may be short.
        table = read_table(path, expect=expect, ragged=True, **read_options)
        roles = assign(table, request)
        if roles.replicates > 1 and not _cells_could_shift(table, roles):
            return table, roles
        table = read_table(path, expect=expect, **read_options)
    return table, assign(table, request)


def _with_a_row_for_each_run(
    table: Table, roles: Roles, request: Request, existing: Manifest | None
) -> tuple[Table, Roles]:
    """Fold a long table. Beside a curve, an output that never changes in a run is a number."""
    long = {name: steps.column for name, steps in roles.curves.items() if steps.column}
    if not long:
        return table, roles
    keys = [name for name in existing.inputs if name in table] if existing else roles.inputs
    used = {*long.values(), *(column for columns in roles.outputs.values() for column in columns)}
    others = [name for name in table.names if name not in used]
    if "replicate" in roles.records:  # an export
        keys, others = [roles.records["point"], roles.records["replicate"]], []
    folded = fold(table, next(iter(long.values())), keys, others)
    constant = {name for name in long if folded.is_constant_in_runs(roles.outputs[name][0])}
    numbers = constant - {*request.along} if constant != long.keys() else set()
    curves = {name: steps for name, steps in roles.curves.items() if name not in numbers}
    return folded, replace(roles, curves=curves, streams=roles.streams - numbers)


def _statuses(
    table: Table, roles: Roles, request: Request, existing: Manifest | None, warnings: list[str]
) -> list[StatusColumn]:
    if request.status:
        return [declared_status(table, option) for option in request.status]
    if "status" in roles.records:  # an export, whose other columns are inputs and outputs
        return find_statuses(table, [roles.records["status"]], warnings)
    own = [*existing.inputs, *existing.outputs] if existing else []
    taken = select(table, [*request.kinds, *(name for name in own if name in table)])
    free = [name for name in roles.unclaimed if name not in taken and table.names.count(name) == 1]
    table.load(free)
    return find_statuses(table, free, warnings)


def _cells_could_shift(table: Table, roles: Roles) -> bool:
    """Whether a blank cell of aligned text could let later cells move into its column."""
    columns = next(iter(roles.outputs.values()))
    last = len(roles.outputs) == 1 and set(table.names[-len(columns) :]) == set(columns)
    return table.is_aligned and not last


def _sha256(path: Path) -> str:
    with path.open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()


def _with_campaign_names(roles: Roles, existing: Manifest | None) -> Roles:
    """Spell the table's outputs as the existing campaign does."""
    known, names = list(existing.outputs) if existing else [], {}
    for name in roles.outputs:
        found = matches(name, known)
        if existing and name in existing.inputs:
            raise CampaignError(f"{name!r} is an input of the campaign, so it cannot be an output.")
        if known and not found:
            raise CampaignError(
                f"The campaign has no output {name!r}. {suggest(name, known)} To import a column "
                "under another name, give --output NAME --replicates COLUMN; or use a new folder."
            )
        names[name] = known[found[0]] if found else name
        entry = existing.outputs[names[name]] if existing and found else {}
        if "expression" in entry:
            raise CampaignError(f"The campaign works {name!r} out by an expression. --ignore it.")
        if existing and ("along" in entry) != (name in roles.curves):
            places = ("campaign", "table") if "along" in entry else ("table", "campaign")
            raise CampaignError(
                f"{name!r} is a curve in the {places[0]}, but not in the {places[1]}. Check "
                "--along and [outputs], or use a new folder."
            )
    outputs = {names[name]: columns for name, columns in roles.outputs.items()}
    curves = {names[name]: steps for name, steps in roles.curves.items()}
    streams = frozenset(names[name] for name in roles.streams)
    return replace(roles, outputs=outputs, streams=streams, curves=curves)


def _declared_outputs(
    roles: Roles, existing: Manifest | None, bounds: Bounds, valid: Bounds
) -> dict[str, Any]:
    outputs: dict[str, Any] = {name: {} for name in roles.outputs}
    outputs |= {name: {"along": steps.along} for name, steps in roles.curves.items()}
    outputs |= existing.outputs if existing else {}
    if bounds and existing and existing.file:
        raise CampaignError(f"Give an output's bounds as `low` and `high` in {existing.file}.")
    if valid and existing and existing.file:
        raise CampaignError(f"Give an output's range as `valid` in {existing.file}.")
    for option, ranges in (("bounds", bounds), ("valid", valid)):
        for name, (low, high) in ranges.items():
            if not (found := matches(name, list(outputs))):
                raise CampaignError(f"--{option} {name}: no such output. {suggest(name, outputs)}")
            if low is not None and high is not None and not low < high:
                cure = f"{low:g} must be below {high:g}. Swap them."
                raise CampaignError(f"--{option} {name}: {cure}")
            keys: dict[str, Any] = {"low": low, "high": high}
            if option == "valid":
                keys = {"valid": None if low is None and high is None else [low, high]}
            output = list(outputs)[found[0]]
            outputs[output] = {k: v for k, v in (outputs[output] | keys).items() if v is not None}
    return outputs


def _match_campaign(
    table: Table,
    roles: Roles,
    request: Request,
    existing: Manifest,
    runs: Runs,
    warnings: list[str],
) -> tuple[Points, Manifest]:
    fixed = existing.file is not None
    declared = existing.inputs
    points = match_points(table, declared, runs, fixed, warnings)
    used = {table.spelling(name) for name in declared}
    if request.kinds or (request.inputs and set(roles.inputs) != used):
        raise CampaignError(
            f"The campaign already has its inputs, {', '.join(declared)}. Drop --input and "
            "--kind, or start afresh with --replace or a new folder."
        )
    if unused := [name for name in roles.inputs if name not in used]:
        warnings.append(f"Left out, since the campaign has no such input: {', '.join(unused)}.")
    return points, existing if fixed else replace(existing, inputs=points.declared)
