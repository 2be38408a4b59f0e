"""A whole table, understood and checked, before any folder is touched."""

import hashlib
from collections.abc import Mapping
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

from campaign._exchange.inputs import Points, find_points, match_points
from campaign._exchange.roles import Request, Roles, assign
from campaign._exchange.runs import Runs, read_runs
from campaign._store.manifest import Manifest
from campaign._tables import Table, read_table
from campaign._tables.names import matches
from campaign._util.errors import CampaignError
from campaign._util.words import suggest

Bounds = Mapping[str, tuple[float | None, float | None]]


@dataclass(frozen=True)
class CheckedTable:
    """`manifest` is the folder's once it has these runs. `columns` are those of each output.

    It is `complete` if it leaves out no column of the table and no output of the campaign.
    """

    path: Path
    sha256: str
    manifest: Manifest
    columns: dict[str, list[str]]
    points: Points
    runs: Runs
    warnings: list[str]
    complete: bool


def read_batch(
    path: Path, request: Request, host: Manifest | None, bounds: Bounds, reading: dict[str, Any]
) -> CheckedTable:
    """`host` is the campaign that the runs join, if any. `reading` goes to `read_table`."""
    table, roles = _open(path, request, host, reading)
    columns = [column for columns in roles.outputs.values() for column in columns]
    pool = ThreadPoolExecutor(1)  # the hash fills the time that reading leaves a core idle
    digest = pool.submit(_sha256, path)
    pool.shutdown(wait=False)
    table.load([*columns, *roles.inputs, *roles.records.values()])
    if not len(table):
        cure = " ".join(table.notes) or "Add one row for each run."
        raise CampaignError(f"{path} has a header and no rows. {cure}")
    warnings = list(table.notes)
    roles = _as_host_names(roles, host)
    outputs = _declared_outputs(roles, host, bounds)
    runs = read_runs(table, roles, outputs, warnings)
    if not (runs.cause < 0).any():
        names = ", ".join(roles.outputs)
        raise CampaignError(f"{path} has no finished run: {names} has no value. Check --output.")
    if host is None:
        points = find_points(table, roles, request, runs, warnings)
        manifest = Manifest(points.declared, outputs)
    else:
        points, manifest = _joined(table, roles, request, host, runs, warnings)
        manifest = replace(manifest, outputs=outputs) if not host.source else manifest
    used = len(columns) + len(points.declared) + len(roles.records)
    complete = used == len(table.names) and outputs.keys() == roles.outputs.keys()
    return CheckedTable(
        path, digest.result(), manifest, roles.outputs, points, runs, warnings, complete
    )


def _open(
    path: Path, request: Request, host: Manifest | None, reading: dict[str, Any]
) -> tuple[Table, Roles]:
    expect = [*request.outputs, *request.inputs, *(host.inputs if host else ())]
    table = read_table(path, expect=expect, **reading)
    if request.replicates or not all(name in table for name in request.outputs):
        # With replicates in columns, a point that has fewer may stop short.
        table = read_table(path, expect=expect, ragged=True, **reading)
        roles = assign(table, request)
        if roles.replicates > 1 and not _could_slip(table, roles):
            return table, roles
        table = read_table(path, expect=expect, **reading)
    return table, assign(table, request)


def _could_slip(table: Table, roles: Roles) -> bool:
    """In aligned text a blank cell leaves no trace, so what follows would move into its place."""
    columns = next(iter(roles.outputs.values()))
    last = len(roles.outputs) == 1 and set(table.names[-len(columns) :]) == set(columns)
    return table.is_aligned and not last


def _sha256(path: Path) -> str:
    with path.open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()


def _as_host_names(roles: Roles, host: Manifest | None) -> Roles:
    known, names = list(host.outputs) if host else [], {}
    for name in roles.outputs:
        found = matches(name, known)
        if host and name in host.inputs:
            raise CampaignError(f"{name!r} is an input of the campaign, so it cannot be an output.")
        if known and not found:
            raise CampaignError(
                f"The campaign has no output {name!r}. {suggest(name, known)} To import a column "
                "under another name, give --output NAME --replicates COLUMN; or use a new folder."
            )
        names[name] = known[found[0]] if found else name
    outputs = {names[name]: columns for name, columns in roles.outputs.items()}
    return replace(roles, outputs=outputs, streams=frozenset(names[n] for n in roles.streams))


def _declared_outputs(roles: Roles, host: Manifest | None, bounds: Bounds) -> dict[str, Any]:
    outputs: dict[str, Any] = {name: {} for name in roles.outputs} | (host.outputs if host else {})
    if bounds and host and host.file:
        raise CampaignError(f"Give an output's bounds as `low` and `high` in {host.file}.")
    for name, (low, high) in bounds.items():
        if not (found := matches(name, list(outputs))):
            raise CampaignError(f"--bounds {name}: no such output. {suggest(name, outputs)}")
        if low is not None and high is not None and low >= high:
            raise CampaignError(f"--bounds {name}: {low:g} must be below {high:g}. Swap them.")
        limits = {key: value for key, value in (("low", low), ("high", high)) if value is not None}
        outputs[list(outputs)[found[0]]] = limits
    return outputs


def _joined(
    table: Table, roles: Roles, request: Request, host: Manifest, runs: Runs, warnings: list[str]
) -> tuple[Points, Manifest]:
    fixed = host.file is not None
    declared = host.inputs
    points = match_points(table, declared, runs, fixed, warnings)
    used = {table.spelling(name) for name in declared}
    if request.kinds or (request.inputs and set(roles.inputs) != used):
        raise CampaignError(
            f"The campaign already has its inputs, {', '.join(declared)}. Drop --input and "
            "--kind, or start afresh with --replace or a new folder."
        )
    if unused := [name for name in roles.inputs if name not in used]:
        warnings.append(f"Left out, since the campaign has no such input: {', '.join(unused)}.")
    return points, host if fixed else replace(host, inputs=points.declared)
