"""Turn a table of runs into a campaign folder, or add it to one."""

import dataclasses
import os
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from datetime import UTC, datetime
from importlib.metadata import version
from pathlib import Path
from typing import Any

import numpy as np

from campaign._exchange.checked_table import Bounds, CheckedTable, read_batch
from campaign._exchange.placing import Placed, Seeding, place_afresh, place_among
from campaign._exchange.roles import Request
from campaign._exchange.storing import store
from campaign._plan.planning import plan_for
from campaign._spec.reading import read_spec
from campaign._spec.sections import MAX_POINTS, MAX_RUNS, MAX_SEED, input_tables
from campaign._store.layout import Layout, folder_of
from campaign._store.manifest import Manifest, read_manifest
from campaign._store.snapshot import Snapshot
from campaign._store.writer import writing
from campaign._util.errors import CampaignError


@dataclass(frozen=True)
class Imported:
    """What `import_runs` understood.

    `inputs` are declared as in a campaign file. `replicates` has the fewest and the most runs at a
    point. `runs` counts `failed` ones, and those that were `known` to the folder and so not added.
    """

    folder: Path
    inputs: dict[str, dict[str, Any]]
    outputs: dict[str, list[str]]  # each one's columns
    points: int
    replicates: tuple[int, int]
    runs: int
    failed: int
    known: int
    warnings: list[str]


def import_runs(
    table: str | os.PathLike[str],
    outputs: str | Sequence[str],
    folder: str | os.PathLike[str],
    *,
    inputs: Sequence[str] = (),
    ignore: Sequence[str] = (),
    replicates: Sequence[str] = (),
    kinds: Mapping[str, str] | None = None,
    bounds: Bounds | None = None,
    decimal: str | None = None,
    sheet: str | None = None,
    encoding: str | None = None,
    replace: bool = False,
    dry_run: bool = False,
) -> Imported:
    """Store a table's runs in `folder`, which may be new, a campaign's folder, or its file.

    The options are those of `campaign import`. Nothing is written unless the whole table is sound.
    """
    request = Request(
        _listed(outputs), _listed(inputs), _listed(ignore), _listed(replicates), kinds or {}
    )
    layout = Layout(folder_of(Path(folder)))
    host = _host(Path(folder), layout, replace)
    reading = {"decimal": decimal, "sheet": sheet, "encoding": encoding}
    batch = read_batch(Path(table), request, host, bounds or {}, reading)
    joins = layout.manifest.exists() and not replace
    # Placing comes first where it can, so that a refusal leaves no empty folder behind.
    placed = _place(batch, layout if joins else None) if dry_run or not joins else None
    if not dry_run:
        with writing(layout.root) as writer:
            if writer.exists and not replace and writer.manifest != host:
                raise CampaignError(f"{layout.root} has just changed. Import again.")
            placed = placed or _place(batch, layout)
            store(writer, _with_event(batch, placed), placed, afresh=not joins)
    assert placed is not None
    return _summary(layout, batch, placed)


def _listed(names: str | Sequence[str]) -> Sequence[str]:
    return [names] if isinstance(names, str) else names


def _host(given: Path, layout: Layout, afresh: bool) -> Manifest | None:
    """The campaign that the runs join: the folder's, or that of a file which has yet to run."""
    stored = read_manifest(layout) if layout.manifest.exists() else None
    if stored and stored.source and afresh:
        raise CampaignError(
            f"{layout.root} has a simulator's runs, which --replace will not touch."
        )
    if stored and not afresh:
        return stored
    named = given.absolute() != layout.root
    file = given if named else layout.root.with_suffix(".toml")
    if not named and not (layout.root.suffix == ".campaign" and file.is_file()):
        return None
    spec = read_spec(file)
    outputs = {
        name: output.model_dump(by_alias=True, exclude_defaults=True)
        for name, output in spec.sections.outputs.items()
    }
    return Manifest(spec.sections.inputs, outputs, spec.source.get("emulator", {}), str(file))


def _place(batch: CheckedTable, among: Layout | None) -> Placed:
    runs, seeding = batch.runs, _seeding(batch)
    if among is not None:
        stored = Snapshot(among)
        seen = any(event.get("sha256") == batch.sha256 for event in batch.manifest.history)
        whole = set(stored.outputs) <= runs.values.keys()
        placed = place_among(stored, batch.points, runs, seeding if whole else None, seen)
    else:
        placed = _in_design(batch, seeding) or place_afresh(batch.points, runs)
    points, width = placed.plan.shape
    if points > MAX_POINTS or points * width > MAX_RUNS:
        raise CampaignError(
            f"{batch.path} makes {points:,} points with up to {width:,} runs each. The limits are "
            f"{MAX_POINTS:,} points and {MAX_RUNS:,} for the product. If a column is no input, "
            "--ignore it; or else split the table."
        )
    return placed


def _seeding(batch: CheckedTable) -> Seeding | None:
    """The campaign's, if the table is an export that could stand in for its runs."""
    file, source = batch.manifest.file, batch.manifest.source
    if not (file and batch.complete and "point" in batch.runs.records):
        return None
    source = source or (read_spec(Path(file)).source if Path(file).is_file() else {})
    seed = source.get("design", {}).get("seed", 0)
    return Seeding(seed, source.get("simulator", {}).get("max_seed", MAX_SEED))


def _in_design(batch: CheckedTable, seeding: Seeding | None) -> Placed | None:
    """The runs in the design of a campaign that has yet to run, if it would do any of them."""
    if not (seeding and seeding.gave(batch.runs).any()):
        return None
    plan = plan_for(read_spec(Path(str(batch.manifest.file))))
    placed = place_among(plan, batch.points, batch.runs, seeding, seen_before=False)
    return placed if placed.plan.designed[placed.point].any() else None


def _with_event(batch: CheckedTable, placed: Placed) -> Manifest:
    event = {
        "time": datetime.now(UTC).isoformat(timespec="seconds"),
        "event": "imported",
        "version": version("campaign-emulators"),
        "table": str(batch.path.absolute()),
        "runs": len(placed.runs),
        "sha256": batch.sha256,
    }
    return dataclasses.replace(batch.manifest, history=[*batch.manifest.history, event])


def _summary(layout: Layout, batch: CheckedTable, placed: Placed) -> Imported:
    per_point = np.bincount(batch.points.of_run)
    return Imported(
        folder=layout.root,
        inputs=input_tables(batch.points.declared),
        outputs=batch.columns,
        points=len(per_point),
        replicates=(int(per_point.min()), int(per_point.max())),
        runs=len(batch.runs),
        failed=int(np.count_nonzero(batch.runs.cause >= 0)),
        known=len(batch.runs) - len(placed.runs),
        warnings=batch.warnings,
    )
