"""Where in a folder's arrays each imported run goes, and which are there already."""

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

_NO_COINCIDENCE = 10  # this many equal whole numbers are the same runs


@dataclass(frozen=True)
class Seeding:
    """What a campaign's seeds depend on, besides the point and the replicate."""

    seed: int
    max_seed: int

    def gave(self, runs: Runs) -> NDArray[np.bool_]:
        """Which runs have the seed that the campaign gives to their point and replicate."""
        if not {"point", "replicate", "seed"} <= runs.records.keys():
            return np.zeros(len(runs), bool)
        point, replicate = runs.records["point"], runs.records["replicate"]
        possible = (point >= 0) & (replicate >= 0) & (replicate < self.max_seed)
        seeds = run_seeds(self.seed, point * possible, replicate * possible, self.max_seed)
        return np.asarray(possible & (seeds == runs.records["seed"]))


@dataclass(frozen=True)
class Placed:
    plan: Plan
    runs: Runs
    point: Ints
    replicate: Ints


def place_afresh(points: Points, runs: Runs) -> Placed:
    """Runs of an export keep their replicate numbers; others are numbered in the table's order."""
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
    """Add to a campaign, or to the plan of one that has yet to run.

    The design's seeds are fixed, so its points only take the very runs that it would do itself.
    """
    plan = stored.plan if isinstance(stored, Snapshot) else stored
    sites, _ = group(np.concatenate([old, points.columns[n]]) for n, old in plan.columns.items())
    old_sites, new_sites = sites[: len(plan)], sites[len(plan) :]
    finished, of_run = np.zeros(plan.shape, bool), points.of_run
    if isinstance(stored, Snapshot):
        finished = stored.outcomes.codes != PENDING
        new = ~_already_stored(stored, finished, old_sites, new_sites[of_run], runs, seen_before)
        runs, of_run = runs.take(new), of_run[new]
    own = seeding.gave(runs) if seeding else np.zeros(len(runs), bool)
    if own.any():
        cells = runs.records["point"][own], runs.records["replicate"][own]
        own[own] = _are_open(plan, finished, old_sites, new_sites[of_run[own]], *cells)

    home = np.full(len(sites), -1)
    home[old_sites[~plan.designed]] = np.flatnonzero(~plan.designed)
    needed = np.isin(np.arange(len(new_sites)), of_run[~own])
    homeless = np.flatnonzero((home[new_sites] < 0) & needed)
    home[new_sites[homeless]] = len(plan) + np.arange(len(homeless))
    last = np.where(finished.any(axis=1), plan.width - finished[:, ::-1].argmax(axis=1), 0)
    taken = np.pad(np.maximum(last, plan.wanted), (0, len(homeless)))

    point, replicate = home[new_sites[of_run]], np.zeros(len(runs), np.intp)
    replicate[~own] = taken[point[~own]] + rank_within(point[~own])
    if own.any():
        point[own], replicate[own] = runs.records["point"][own], runs.records["replicate"][own]
    plan = plan.with_points({name: values[homeless] for name, values in points.columns.items()})
    return Placed(plan.with_width(int(replicate.max(initial=0)) + 1), runs, point, replicate)


def _are_open(
    plan: Plan,
    finished: NDArray[np.bool_],
    old_sites: Ints,
    sites: Ints,
    point: Ints,
    replicate: Ints,
) -> NDArray[np.bool_]:
    """Which runs name a cell of the design that has their inputs, and that no run has taken."""
    row, column = np.minimum(point, len(plan) - 1), np.minimum(replicate, plan.width - 1)
    same = (point == row) & plan.designed[row] & (old_sites[row] == sites)
    first = rank_within(group([point, replicate, sites])[0]) == 0
    return np.asarray(same & first & ~(finished[row, column] & (replicate == column)))


def _already_stored(
    stored: Snapshot,
    finished: NDArray[np.bool_],
    old_sites: Ints,
    sites: Ints,
    runs: Runs,
    seen_before: bool,
) -> NDArray[np.bool_]:
    """Which runs the folder has, so that importing a table again, or a longer one, doubles none.

    Equal inputs, outputs and seed make the same run. With no seeds, equal outputs may be chance,
    so they only count if one set of runs holds the other, and chance cannot explain that.
    """
    old = old_sites[np.nonzero(finished)[0]]
    shared = [name for name in runs.values if name in stored.outputs]
    if not shared or not len(old):
        return np.zeros(len(runs), bool)
    pairs = [(stored.values(name)[finished], runs.values[name]) for name in shared]
    outputs = [np.concatenate([_first(a), _first(b)]) for a, b in pairs]
    keys = [np.concatenate([old, sites]), *outputs]
    seeded = "seed" in runs.records and runs.records["seed"].any()
    if seeded:
        keys.append(np.concatenate([stored.record("seed")[finished], runs.records["seed"]]))
    twins, firsts = group(keys)
    old_twins, new_twins = np.split(twins, [len(old)])
    known = rank_within(new_twins) < np.bincount(old_twins, minlength=len(firsts))[new_twins]
    if seeded:
        return known
    size = int(keys[0].max()) + 1
    overlap = np.minimum(np.bincount(old, minlength=size), np.bincount(sites, minlength=size))
    varied = 2 * len(np.unique(old_twins)) > len(old)
    telling = varied and (known.sum() >= _NO_COINCIDENCE or not is_whole(outputs[0]))
    return known & bool(known.sum() == overlap.sum() and (seen_before or telling))


def _first(values: NDArray[np.float64]) -> NDArray[np.float64]:
    """One comparable number per run: NaN equals nothing, so a missing value becomes infinite."""
    return np.nan_to_num(values if values.ndim == 1 else values[:, 0], nan=np.inf)
