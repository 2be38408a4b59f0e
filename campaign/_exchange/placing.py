"""Give each imported run a point and a replicate, and store all of them or none."""

from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import NDArray

from campaign._exchange.grouping import Ints, group, rank_within
from campaign._exchange.inputs import Points
from campaign._exchange.kinds import is_whole
from campaign._exchange.runs import Runs
from campaign._plan.plan import Plan
from campaign._plan.seeds import run_seeds
from campaign._store.entries import cells_between
from campaign._store.flush import GroupWriter
from campaign._store.imports import keep_imported
from campaign._store.journal import read_folder
from campaign._store.layout import Layout
from campaign._store.manifest import Manifest, with_new_identity, write_manifest, write_plan
from campaign._store.outcomes import Outcomes, write_causes
from campaign._store.ragged import Column, Ragged
from campaign._store.results import DONE, PENDING, OutputKind, Results
from campaign._store.snapshot import Snapshot
from campaign._store.spare import write_spare
from campaign._store.tally import Tally
from campaign._store.views import has_views, write_views
from campaign._store.writer import Writer
from campaign._util.durable import entries
from campaign._util.errors import CampaignError

_FEWEST_MATCHES = 10  # so many equal whole-number outputs are not chance
_THREADS = 2  # most of the time goes in waiting for the disk to sync


@dataclass(frozen=True)
class Seeding:
    """What a campaign's seeds depend on, besides the point and the replicate."""

    seed: int
    max_seed: int

    def matches(self, runs: Runs) -> NDArray[np.bool_]:
        """Which runs have the seed that the campaign gives to their point and replicate."""
        if not {"point", "replicate", "seed"} <= runs.records.keys():
            return np.zeros(len(runs), bool)
        point, replicate = runs.records["point"], runs.records["replicate"]
        possible = (point >= 0) & (replicate >= 0) & (replicate < self.max_seed)
        seeds = run_seeds(self.seed, point * possible, replicate * possible, self.max_seed)
        return np.asarray(possible & (seeds == runs.records["seed"]))


@dataclass(frozen=True)
class Placed:
    """The runs to store, the point and replicate of each, and the plan that has room for them."""

    plan: Plan
    runs: Runs
    point: Ints
    replicate: Ints


def place_afresh(points: Points, runs: Runs) -> Placed:
    """Place runs in a new folder, in the table's order. An export keeps its replicate numbers."""
    replicate = runs.records.get("replicate")
    if replicate is None or not _are_distinct_places(points.of_run, replicate):
        replicate = rank_within(points.of_run)
    plan = Plan.empty(points.columns).with_points(points.columns)
    return Placed(plan.with_width(int(replicate.max()) + 1), runs, points.of_run, replicate)


def _are_distinct_places(point: Ints, replicate: Ints) -> bool:
    step, next_point = np.diff(replicate), np.diff(point)
    in_order = ((next_point > 0) | ((next_point == 0) & (step > 0))).all()
    return bool(in_order and replicate.min() >= 0)


def place_among(
    stored: Snapshot | Plan, points: Points, runs: Runs, seeding: Seeding | None, seen_before: bool
) -> Placed:
    """Place runs in a campaign, or in the plan of one that has not run yet.

    The design's seeds are fixed, so a designed point takes only runs with its own inputs and seeds.
    """
    plan = stored.plan if isinstance(stored, Snapshot) else stored
    # A location is a distinct set of input values. Several points may share one.
    locations, _ = group(
        np.concatenate([old, points.columns[n]]) for n, old in plan.columns.items()
    )
    old_locs, new_locs = locations[: len(plan)], locations[len(plan) :]
    finished, of_run = np.zeros(plan.shape, bool), points.of_run
    if isinstance(stored, Snapshot):
        finished = stored.outcomes.codes != PENDING
        new = ~_already_stored(stored, old_locs, new_locs[of_run], runs, seen_before)
        runs, of_run = runs.take(new), of_run[new]
    planned = seeding.matches(runs) if seeding else np.zeros(len(runs), bool)
    if planned.any():
        cells = runs.records["point"][planned], runs.records["replicate"][planned]
        planned[planned] = _are_free_cells(
            plan, finished, old_locs, new_locs[of_run[planned]], *cells
        )

    # Other runs go to a point outside the design that has their inputs, made if need be.
    point_at = np.full(len(locations), -1)
    point_at[old_locs[~plan.designed]] = np.flatnonzero(~plan.designed)
    needed = np.isin(np.arange(len(new_locs)), of_run[~planned])
    added = np.flatnonzero((point_at[new_locs] < 0) & needed)
    point_at[new_locs[added]] = len(plan) + np.arange(len(added))
    last = np.where(finished.any(axis=1), plan.width - finished[:, ::-1].argmax(axis=1), 0)
    taken = np.pad(np.maximum(last, plan.wanted), (0, len(added)))

    point, replicate = point_at[new_locs[of_run]], np.zeros(len(runs), np.intp)
    replicate[~planned] = taken[point[~planned]] + rank_within(point[~planned])
    if planned.any():
        point[planned], replicate[planned] = cells
    plan = plan.with_points({name: values[added] for name, values in points.columns.items()})
    return Placed(plan.with_width(int(replicate.max(initial=0)) + 1), runs, point, replicate)


def _are_free_cells(
    plan: Plan,
    finished: NDArray[np.bool_],
    old_locs: Ints,
    locations: Ints,
    point: Ints,
    replicate: Ints,
) -> NDArray[np.bool_]:
    """Which runs name a cell of the design that has their inputs, and that no run has taken."""
    row, column = np.minimum(point, len(plan) - 1), np.minimum(replicate, plan.width - 1)
    same = (point == row) & plan.designed[row] & (old_locs[row] == locations)
    first = rank_within(group([point, replicate, locations])[0]) == 0
    return np.asarray(same & first & ~(finished[row, column] & (replicate == column)))


def _already_stored(
    stored: Snapshot,
    old_locs: Ints,
    locations: Ints,
    runs: Runs,
    seen_before: bool,
) -> NDArray[np.bool_]:
    """Which runs the folder has, so that importing a table again, or a longer one, doubles none.

    Runs with equal inputs, outputs and seed are the same. Without seeds, outputs may be equal by
    chance. They then count only if one set of runs contains the other, and chance is implausible.
    """
    finished = cells_between(stored.outcomes.codes, DONE)
    old = old_locs[finished // stored.plan.width]
    shared = [name for name in runs.values if name in stored.outputs]
    if not shared or not len(old):
        return np.zeros(len(runs), bool)

    def stored_values(name: str, fill: float) -> NDArray[np.float64]:
        found = stored.stored_entries(name)
        values = np.full(len(finished), fill)
        values[np.searchsorted(finished, found.cells(stored.plan.shape))] = _summed(found.values)
        return values

    pairs = [(stored_values(name, np.nan), _summed(runs.values[name])) for name in shared]
    outputs = [np.nan_to_num(np.concatenate(pair), nan=np.inf) for pair in pairs]  # NaN ≠ NaN
    keys = [np.concatenate([old, locations]), *outputs]
    seeded = "seed" in runs.records and runs.records["seed"].any()
    if seeded:
        keys.append(np.concatenate([stored_values("seed", 0), runs.records["seed"]]))
    identities, firsts = group(keys)
    old_ids, new_ids = np.split(identities, [len(old)])
    known = rank_within(new_ids) < np.bincount(old_ids, minlength=len(firsts))[new_ids]
    if seeded:
        return known
    size = int(keys[0].max()) + 1
    overlap = np.minimum(np.bincount(old, minlength=size), np.bincount(locations, minlength=size))
    varied = 2 * len(np.unique(old_ids)) > len(old)
    beyond_chance = varied and (known.sum() >= _FEWEST_MATCHES or not is_whole(outputs[0]))
    if known.all() and not (seen_before or beyond_chance):
        # A copy of the folder may have the runs of an import, but not the manifest's note of it.
        imports = read_folder(stored.layout.imports)
        copies = (r.point * stored.plan.width + r.replicate for r in imports)
        earlier = (np.sort(old_ids[np.isin(finished, cells)]) for cells in copies)
        seen_before = any(np.array_equal(ids, np.sort(new_ids)) for ids in earlier)
    return known & bool(known.sum() == overlap.sum() and (seen_before or beyond_chance))


def _summed(values: Column) -> NDArray[np.float64]:
    """One number for each run. The first of a curve would not do: runs often start alike."""
    if not isinstance(values, Ragged):
        if values.ndim == 1:
            return values
        values = Ragged.from_padded(values)
    run = np.repeat(np.arange(len(values)), values.sizes)
    return np.where(values.sizes, np.bincount(run, np.nan_to_num(values.flat), len(values)), np.nan)


def store(writer: Writer, manifest: Manifest, placed: Placed, *, afresh: bool) -> None:
    layout = writer.layout
    if afresh and set(entries(layout.root)) <= {layout.lease}:
        _fill_empty(layout, manifest, placed)
    elif afresh:
        writer.create(manifest, placed.plan)
        writer.add([_results(placed)])
        keep_imported(layout, placed.plan, _results(placed))
    elif len(placed.runs):
        _check_kinds(writer, _results(placed))
        writer.set_manifest(manifest)
        writer.set_plan(placed.plan)
        writer.add([_results(placed)])
        keep_imported(layout, placed.plan, _results(placed))
    elif manifest.outputs != writer.manifest.outputs:  # no new run, but new bounds
        writer.set_manifest(manifest)


def _results(placed: Placed) -> Results:
    runs = placed.runs
    return Results(
        point=placed.point,
        replicate=placed.replicate,
        seed=runs.records.get("seed", np.zeros(len(runs), np.int64)),
        duration=runs.records.get("duration", np.full(len(runs), np.nan)),
        cause=runs.cause.astype(np.int32),
        values=runs.values,
        causes=tuple(runs.causes),
    )


def _check_kinds(writer: Writer, results: Results) -> None:
    for name in results.values:
        if (writer.kinds.get(name), results.kind(name)) == (OutputKind.SCALAR, OutputKind.STREAM):
            raise CampaignError(f"{name} is a stream in the table, but not in the campaign.")


def _fill_empty(layout: Layout, manifest: Manifest, placed: Placed) -> None:
    """Write whole arrays into an empty folder, which is several times faster than the journal.

    The manifest comes last, since without it the folder is not a campaign.
    """
    plan, results = placed.plan, _results(placed)
    manifest = with_new_identity(manifest)
    stored = [name for name, entry in manifest.outputs.items() if "expression" not in entry]
    manifest = replace(manifest, parsers=dict.fromkeys([*stored, *results.values], ""))
    group = GroupWriter(layout, manifest, plan)
    outcomes = Outcomes(np.zeros(plan.shape, np.uint8), [])
    outcomes.codes[results.point, results.replicate] = outcomes.codes_of(results)
    with ThreadPoolExecutor(_THREADS) as pool:
        writes = [
            pool.submit(write_plan, layout, plan),
            pool.submit(keep_imported, layout, plan, results),
        ]
        group.flush(outcomes, [results])
        tally = Tally.count(outcomes, plan.wanted)
    for write in writes:
        write.result()
    write_causes(layout, outcomes.causes)
    tally.add_durations(results.duration, results.good)
    tally.final = True
    tally.write(layout)
    write_manifest(layout, manifest)
    write_spare(layout)
    if has_views(manifest):
        write_views(Snapshot(layout))
