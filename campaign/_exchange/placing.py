"""Where in a folder's arrays each imported run goes, and which are there already."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from campaign._exchange.grouping import Ints, group, rank_within
from campaign._exchange.inputs import Points
from campaign._exchange.kinds import is_whole
from campaign._exchange.runs import Runs
from campaign._plan.plan import Plan
from campaign._store.results import PENDING
from campaign._store.snapshot import Snapshot

_NO_COINCIDENCE = 10  # this many equal whole numbers are the same runs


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


def place_among(stored: Snapshot, points: Points, runs: Runs, seen_before: bool) -> Placed:
    """Add to a campaign. The design's own points get no imported run: their seeds are fixed."""
    plan = stored.plan
    sites, _ = group(np.concatenate([old, points.columns[n]]) for n, old in plan.columns.items())
    old_sites, new_sites = sites[: len(plan)], sites[len(plan) :]
    finished = stored.outcomes.codes != PENDING
    new = ~_already_stored(stored, finished, old_sites, new_sites[points.of_run], runs, seen_before)
    runs, of_run = runs.take(new), points.of_run[new]

    home = np.full(len(sites), -1)
    home[old_sites[~plan.designed]] = np.flatnonzero(~plan.designed)
    homeless = np.flatnonzero((home[new_sites] < 0) & np.isin(np.arange(len(new_sites)), of_run))
    home[new_sites[homeless]] = len(plan) + np.arange(len(homeless))
    last = np.where(finished.any(axis=1), plan.width - finished[:, ::-1].argmax(axis=1), 0)
    taken = np.pad(np.maximum(last, plan.wanted), (0, len(homeless)))

    point = home[new_sites[of_run]]
    replicate = taken[point] + rank_within(point)
    plan = plan.with_points({name: values[homeless] for name, values in points.columns.items()})
    return Placed(plan.with_width(int(replicate.max(initial=0)) + 1), runs, point, replicate)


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
