"""Give each imported run a point and a replicate number, and skip those already stored."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from campaign._exchange.grouping import Ints, group, rank_within
from campaign._exchange.inputs import Points
from campaign._exchange.kinds import is_whole
from campaign._exchange.runs import Runs
from campaign._plan.plan import Plan
from campaign._plan.seeds import run_seeds
from campaign._store.results import PENDING
from campaign._store.snapshot import Snapshot

_FEWEST_MATCHES = 10  # so many equal whole-number outputs are not chance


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
        new = ~_already_stored(stored, finished, old_locs, new_locs[of_run], runs, seen_before)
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
    finished: NDArray[np.bool_],
    old_locs: Ints,
    locations: Ints,
    runs: Runs,
    seen_before: bool,
) -> NDArray[np.bool_]:
    """Which runs the folder has, so that importing a table again, or a longer one, doubles none.

    Runs with equal inputs, outputs and seed are the same. Without seeds, outputs may be equal by
    chance. They then count only if one set of runs contains the other, and chance is implausible.
    """
    old = old_locs[np.nonzero(finished)[0]]
    shared = [name for name in runs.values if name in stored.outputs]
    if not shared or not len(old):
        return np.zeros(len(runs), bool)
    pairs = [(stored.values(name)[finished], runs.values[name]) for name in shared]
    outputs = [np.concatenate([_first_sample(a), _first_sample(b)]) for a, b in pairs]
    keys = [np.concatenate([old, locations]), *outputs]
    seeded = "seed" in runs.records and runs.records["seed"].any()
    if seeded:
        keys.append(np.concatenate([stored.record("seed")[finished], runs.records["seed"]]))
    identities, firsts = group(keys)
    old_ids, new_ids = np.split(identities, [len(old)])
    known = rank_within(new_ids) < np.bincount(old_ids, minlength=len(firsts))[new_ids]
    if seeded:
        return known
    size = int(keys[0].max()) + 1
    overlap = np.minimum(np.bincount(old, minlength=size), np.bincount(locations, minlength=size))
    varied = 2 * len(np.unique(old_ids)) > len(old)
    beyond_chance = varied and (known.sum() >= _FEWEST_MATCHES or not is_whole(outputs[0]))
    return known & bool(known.sum() == overlap.sum() and (seen_before or beyond_chance))


def _first_sample(values: NDArray[np.float64]) -> NDArray[np.float64]:
    """One comparable number per run: NaN equals nothing, so a missing value becomes infinite."""
    return np.nan_to_num(values.reshape(len(values), -1)[:, 0], nan=np.inf)
