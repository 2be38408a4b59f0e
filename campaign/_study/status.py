"""How far a campaign has come, and why and where its runs fail."""

from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from campaign._store.layout import Layout
from campaign._store.manifest import read_plan
from campaign._store.outcomes import OTHER
from campaign._store.results import FAILED
from campaign._store.tally import Tally, current_tally
from campaign._store.validity import judged_snapshot, valid_ranges
from campaign._study.activity import Activity

_EVIDENCE = 8.0  # the log-likelihood ratio above which a split is unlikely to be chance
_RUNS_PER_POINT = 10  # a point's runs tend to fail together, so more of them add little evidence


@dataclass(frozen=True)
class Status:
    """How far a campaign has come, as `Study.status` reports it.

    Attributes
    ----------
    planned : int
        All the runs: `done + failed + pending`.
    done, failed, pending : int
        The runs that succeeded, that failed, and that are still to do.
    points : int
        The number of design points.
    driver : str or None
        The process that is running the campaign, if there is one.
    runs_per_second, seconds_left : float or None
        The recent rate and the estimated time to finish, while a driver is running.
    seconds_per_run : float or None
        The mean duration of a run.
    failures : dict of str to int
        The number of failed runs for each cause, most common first.
    hot_spots : list of str
        Up to two sentences that say in which ranges of the inputs the failures gather.
    running, queued : int
        Of the pending runs, those in progress, and those that the present driver or batch jobs
        will start. For runs of under a second, `running` is worked out from the rate.
    core_hours, core_hours_lost : float
        The running time of all attempts so far, times their cores; and the part of that which
        went into failed runs, or had to be done again.
    jobs : int or None
        With `mode = "jobs"`, the batch jobs that are queued or running. None if the batch system
        does not answer.
    fault : str or None
        Why those jobs stopped, if they could not go on.
    """

    planned: int
    done: int
    failed: int
    pending: int
    points: int
    driver: str | None
    runs_per_second: float | None
    seconds_left: float | None
    seconds_per_run: float | None
    failures: dict[str, int]
    hot_spots: list[str]
    running: int = 0
    queued: int = 0
    core_hours: float = 0.0
    core_hours_lost: float = 0.0
    jobs: int | None = 0
    fault: str | None = None


def read_status(layout: Layout, file: Path | None = None) -> Status:
    """`file` is a campaign file whose `valid` ranges override those in the folder."""
    is_judged, tally = bool(valid_ranges(layout, file)), current_tally(layout)
    if is_judged or tally is None:
        tally = replace(judged_snapshot(layout, file).recount(), rate=tally.rate if tally else None)
    activity = Activity(layout)
    holder, (running, queued) = activity.driver, activity.counts(tally)
    spent, lost = activity.core_hours(tally)
    done, failed = int(tally.done.sum()), int(tally.failed.sum())
    rate = tally.rate if holder else None
    return Status(
        planned=done + failed + tally.pending,
        done=done,
        failed=failed,
        pending=tally.pending,
        points=len(tally.done),
        driver=str(holder) if holder else None,
        runs_per_second=rate,
        seconds_left=tally.pending / rate if rate else None,
        seconds_per_run=tally.seconds / tally.timed if tally.timed else None,
        failures=_by_cause(tally),
        hot_spots=_hot_spots(read_plan(layout).columns, tally) if done and failed else [],
        running=running,
        queued=queued,
        core_hours=spent,
        core_hours_lost=lost,
        jobs=activity.jobs.jobs,
        fault=activity.jobs.fault,
    )


def _by_cause(tally: Tally) -> dict[str, int]:
    counts = tally.by_code[FAILED:].tolist()
    causes = dict(zip(tally.causes, counts, strict=False)) | {
        OTHER: sum(counts[len(tally.causes) :])
    }
    return {cause: n for cause, n in sorted(causes.items(), key=lambda item: -item[1]) if n}


def _hot_spots(columns: dict[str, NDArray[Any]], tally: Tally) -> list[str]:
    """The one or two splits along an input that best separate the failed runs from the good."""
    runs = tally.done + tally.failed
    tried = np.flatnonzero(runs)
    counts = np.column_stack([tally.failed[tried], runs[tried]]).astype(float)
    spots: list[str] = []
    while len(spots) < 2 and counts[:, 0].any():
        splits = [_best_split(name, column[tried], counts) for name, column in columns.items()]
        evidence, text, inside = max(splits, key=lambda split: split[0])
        if evidence < _EVIDENCE:
            break
        spots.append("Of the rest, " * bool(spots) + text)
        tried, counts = tried[~inside], counts[~inside]
    return spots


def _best_split(
    name: str, column: NDArray[Any], counts: NDArray[Any]
) -> tuple[float, str, NDArray[np.bool_]]:
    """The evidence for the split, its description, and the points on its failing side."""
    values, group = np.unique(column, return_inverse=True)
    if len(values) < 2:
        return 0.0, "", group < 0
    weights = np.minimum(_RUNS_PER_POINT / counts[:, 1:], 1)
    sums = np.zeros((len(values), 4))
    np.add.at(sums, group, np.hstack([counts, counts * weights]))
    textual = column.dtype.kind == "U"
    inside = sums if textual else np.vstack([sums.cumsum(0)[:-1], sums[::-1].cumsum(0)[-2::-1]])
    outside = sums.sum(0) - inside
    evidence = _likelihood(inside) + _likelihood(outside) - _likelihood(sums.sum(0)[None])
    rates = [side[:, 0] / side[:, 1] for side in (inside, outside)]
    best = int(np.where(rates[0] > 1.5 * rates[1], evidence, 0).argmax())
    if rates[0][best] <= 1.5 * rates[1][best]:
        return 0.0, "", group < 0
    if textual:
        where, region = f"{name} = {values[best]}", group == best
    elif best < len(values) - 1:
        where, region = f"{name} ≤ {values[best]:.4g}", group <= best
    else:
        first = best - len(values) + 2
        where, region = f"{name} ≥ {values[first]:.4g}", group >= first
    text = f"{rates[0][best]:.0%} of runs fail where {where}, and {rates[1][best]:.0%} elsewhere"
    return float(evidence[best]), text, region


def _likelihood(sums: NDArray[Any]) -> NDArray[Any]:
    failed, runs = sums[:, 2], sums[:, 3]
    rate = np.clip(failed / runs, 1e-12, 1 - 1e-12)
    return np.asarray(failed * np.log(rate) + (runs - failed) * np.log1p(-rate))
