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

from campaign._exchange.checked_table import Bounds, CheckedTable, check_table
from campaign._exchange.frame import as_table
from campaign._exchange.placing import Placed, Seeding, place_afresh, place_among, store
from campaign._exchange.roles import Request
from campaign._plan.planning import plan_for
from campaign._spec.inputs import input_tables
from campaign._spec.reading import read_spec
from campaign._spec.sections import MAX_POINTS, MAX_RUNS, MAX_SEED
from campaign._store.layout import Layout, folder_of
from campaign._store.manifest import Manifest, read_manifest
from campaign._store.snapshot import Snapshot
from campaign._store.writer import writing
from campaign._util.errors import CampaignError


@dataclass(frozen=True)
class Imported:
    """What `import_runs` returns: how it understood the table.

    Attributes
    ----------
    folder : Path
        The campaign folder.
    inputs : dict
        Each input as a campaign file would declare it, such as ``{"low": 0.0, "high": 1.0}``.
    outputs : dict of str to list of str
        The table's columns for each output.
    points : int
        The distinct points in the table.
    replicates : (int, int)
        The fewest and the most runs at a point.
    runs : int
        The runs in the table, including the `failed` and the `known` ones.
    failed : int
        The runs that are marked as failed, or have no value.
    known : int
        The runs that the folder already had, and that were not added again.
    warnings : list of str
        What was left out or guessed.
    """

    folder: Path
    inputs: dict[str, dict[str, Any]]
    outputs: dict[str, list[str]]
    points: int
    replicates: tuple[int, int]
    runs: int
    failed: int
    known: int
    warnings: list[str]


def import_runs(
    table: str | os.PathLike[str] | Any,
    outputs: str | Sequence[str],
    folder: str | os.PathLike[str],
    *,
    inputs: Sequence[str] = (),
    ignore: Sequence[str] = (),
    replicates: Sequence[str] = (),
    status: str | Sequence[str] = (),
    along: str | Mapping[str, str] | None = None,
    kinds: Mapping[str, str] | None = None,
    bounds: Bounds | None = None,
    valid: Bounds | None = None,
    decimal: str | None = None,
    sheet: str | None = None,
    encoding: str | None = None,
    replace: bool = False,
    dry_run: bool = False,
) -> Imported:
    """Turn a table of runs into a campaign folder, or add them to one.

    Rows with equal inputs are replicates of one point. Nothing is written unless the whole table is
    valid. In `inputs`, `ignore` and `replicates`, an item is a column's name, a list ``"a,b"``, a
    pattern ``"rep*"`` or a range ``"first:last"``.

    Parameters
    ----------
    table : path, DataFrame or dict
        A CSV, TSV, aligned text or xlsx file; or a data frame, or a dict of columns. A named index
        counts as a column, and an array in a cell as a column for each of its values.
    outputs : str or sequence of str
        Each output's column, or the stem of its numbered columns, such as ``"y"`` for y1, y2, …
    folder : path
        A new folder; or the folder or file of a campaign to add to.
    inputs : sequence of str, optional
        The input columns. By default, all others but those that look like seeds or remarks.
    ignore : sequence of str, optional
        Columns to leave out.
    replicates : sequence of str, optional
        The columns of the one output, if each replicate has its own.
    status : str or sequence of str, optional
        A column that says how each run ended: ``"COLUMN"``, or ``"COLUMN=A,B"`` to list the values
        of a good run. By default, columns such as ``state`` and ``failed`` are found by name.
    along : str or dict of str to str, optional
        Makes the outputs curves: the coordinate of all, or of each by name. It is a column if the
        table has a row for each step. Otherwise each step has a column, such as ``ill_7``.
    kinds : dict of str to str, optional
        "real", "log", "integer" or "categorical", by input. By default it is detected.
    bounds : dict of str to (float or None, float or None), optional
        The known lower and upper limits, by output.
    valid : dict of str to (float or None, float or None), optional
        The range of a sound value, by output. A run outside it is stored, and counts as failed.
    decimal : {"point", "comma"}, optional
        The decimal mark. By default it is detected.
    sheet : str, optional
        The name of a workbook's sheet.
    encoding : str, optional
        The text encoding, if it is neither Unicode nor Windows-1252.
    replace : bool, default False
        Set an earlier import aside and start afresh. A simulator's runs are never replaced.
    dry_run : bool, default False
        Read and check the table, but write nothing.

    Returns
    -------
    Imported
        The inputs, outputs and counts that were found, and any warnings.

    Raises
    ------
    CampaignError
        If the table is invalid or ambiguous, or does not fit the campaign.

    Examples
    --------
    >>> with open("runs.csv", "w") as file:
    ...     print("gap,wear", "0.5,1.2", "0.5,1.4", "1.5,3.1", "1.5,2.8", sep="\\n", file=file)
    >>> imported = campaign.import_runs("runs.csv", "wear", "wear.campaign")
    >>> imported.inputs, imported.points, imported.runs
    ({'gap': {'low': 0.5, 'high': 1.5}}, 2, 4)
    """
    if not isinstance(table, str | os.PathLike):
        arguments: dict[str, Any] = locals() | {"decimal": "point", "encoding": "utf-8"}
        with as_table(table) as (path, reworded):
            arguments["table"] = path
            imported = import_runs(**arguments)
        return dataclasses.replace(imported, warnings=[*map(reworded, imported.warnings)])
    request = Request(
        _listed(outputs),
        _listed(inputs),
        _listed(ignore),
        _listed(replicates),
        kinds or {},
        _listed(status),
        {"": along} if isinstance(along, str) else along or {},
    )
    layout = Layout(folder_of(Path(folder)))
    existing = _existing_campaign(Path(folder), layout, replace)
    read_options = {"decimal": decimal, "sheet": sheet, "encoding": encoding}
    checked = check_table(Path(table), request, existing, bounds or {}, valid or {}, read_options)
    joins = layout.has_campaign and not replace
    # Place the runs before making a new folder, so that an error leaves none behind.
    placed = _place(checked, layout if joins else None) if dry_run or not joins else None
    if not dry_run:
        with writing(layout.root) as writer:
            if writer.exists and not replace and not _is_same(writer.manifest, existing):
                raise CampaignError(f"{layout.root} has just changed. Import again.")
            placed = placed or _place(checked, layout)
            store(writer, _with_event(checked, placed), placed, afresh=not joins)
    assert placed is not None
    return _summary(layout, checked, placed)


def _is_same(now: Manifest, before: Manifest | None) -> bool:
    """Opening a folder may list more outputs under `parsers`, which is no change."""
    return before is not None and now == dataclasses.replace(before, parsers=now.parsers)


def _listed(names: str | Sequence[str]) -> Sequence[str]:
    return [names] if isinstance(names, str) else names


def _existing_campaign(given: Path, layout: Layout, afresh: bool) -> Manifest | None:
    """Return the campaign that the runs join: the folder's, or that of a file not yet run."""
    stored = read_manifest(layout) if layout.has_campaign else None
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


def _place(checked: CheckedTable, folder: Layout | None) -> Placed:
    """Give each run a point and a replicate, among the runs of `folder` if there is one."""
    runs, seeding = checked.runs, _seeding(checked)
    if folder is not None:
        stored = Snapshot(folder)
        seen = any(event.get("sha256") == checked.sha256 for event in checked.manifest.history)
        complete = set(stored.stored_outputs) <= runs.values.keys()
        placed = place_among(stored, checked.points, runs, seeding if complete else None, seen)
    else:
        placed = _place_in_design(checked, seeding) or place_afresh(checked.points, runs)
    points, width = placed.plan.shape
    if points > MAX_POINTS or points * width > MAX_RUNS:
        raise CampaignError(
            f"{checked.path} makes {points:,} points with up to {width:,} runs each. The limits "
            f"are {MAX_POINTS:,} points and {MAX_RUNS:,} for the product. If a column is no input, "
            "--ignore it; or else split the table."
        )
    return placed


def _seeding(checked: CheckedTable) -> Seeding | None:
    """Return how the campaign seeds its runs, if the table is a complete export."""
    file, source = checked.manifest.file, checked.manifest.source
    if not (file and checked.complete and "point" in checked.runs.records):
        return None
    source = source or (read_spec(Path(file)).source if Path(file).is_file() else {})
    seed = source.get("design", {}).get("seed", 0)
    return Seeding(seed, source.get("simulator", {}).get("max_seed", MAX_SEED))


def _place_in_design(checked: CheckedTable, seeding: Seeding | None) -> Placed | None:
    """Place the runs in the design of a campaign not yet run, if it plans any of them."""
    if not (seeding and seeding.matches(checked.runs).any()):
        return None
    plan = plan_for(read_spec(Path(str(checked.manifest.file))))
    placed = place_among(plan, checked.points, checked.runs, seeding, seen_before=False)
    return placed if placed.plan.designed[placed.point].any() else None


def _with_event(checked: CheckedTable, placed: Placed) -> Manifest:
    event = {
        "time": datetime.now(UTC).isoformat(timespec="seconds"),
        "event": "imported",
        "version": version("campaign-emulators"),
        "table": str(checked.path.absolute()),
        "runs": len(placed.runs),
        "sha256": checked.sha256,
    }
    return dataclasses.replace(checked.manifest, history=[*checked.manifest.history, event])


def _summary(layout: Layout, checked: CheckedTable, placed: Placed) -> Imported:
    per_point = np.bincount(checked.points.of_run)
    return Imported(
        folder=layout.root,
        inputs=input_tables(checked.points.declared),
        outputs=checked.columns,
        points=len(per_point),
        replicates=(int(per_point.min()), int(per_point.max())),
        runs=len(checked.runs),
        failed=int(np.count_nonzero(checked.runs.cause >= 0)),
        known=len(checked.runs) - len(placed.runs),
        warnings=checked.warnings,
    )
