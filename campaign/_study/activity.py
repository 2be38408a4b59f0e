"""Which runs are in progress or waiting, where the others ran, and what they all cost."""

import time
from collections.abc import Iterator
from dataclasses import dataclass
from itertools import islice
from pathlib import Path
from typing import TYPE_CHECKING, Literal

import numpy as np

from campaign._cluster.jobs.control import JobsOverview, overview
from campaign._store.active import HEARTBEAT_SECONDS, ActiveRun, read_active
from campaign._store.layout import Layout, run_name
from campaign._store.lease import current_holder
from campaign._store.manifest import recorded_spec
from campaign._store.records import read_cost, read_records
from campaign._store.results import DONE, PENDING
from campaign._store.tally import Tally
from campaign._util.errors import CampaignError

if TYPE_CHECKING:
    from campaign._store.snapshot import Snapshot

State = Literal["running", "queued", "interrupted", "done", "failed"]
_SHORT_SECONDS = 1.0  # shorter runs come and go without a file in `active/`


@dataclass(frozen=True)
class Run:
    """One run, as `Study.runs` lists it. What is not known, or not yet, is None.

    Attributes
    ----------
    point, replicate : int
        Its design point and replicate, both counted from 0.
    state : str
        "running", "queued", "done" or "failed"; or "interrupted" if it was cut short and nothing
        is under way to go on with it.
    host, job : str or None
        The node and the batch job of its last segment.
    start : float or None
        When it first began, in seconds since 1970.
    seconds : float or None
        Its running time, over all its segments.
    segments : int
        How many times it was started.
    memory : float or None
        Its peak memory on its first node, in bytes. For a run of under a second, an upper bound.
    folder : pathlib.Path or None
        Its working folder, while it has one. That may be on the node's own disk.
    """

    point: int
    replicate: int
    state: State
    host: str | None = None
    job: str | None = None
    start: float | None = None
    seconds: float | None = None
    segments: int = 0
    memory: float | None = None
    folder: Path | None = None


class Activity:
    """What is going on in a folder at this moment. It writes nothing."""

    def __init__(self, layout: Layout) -> None:
        self._layout = layout
        self.jobs: JobsOverview = overview(layout)
        self.driver = current_holder(layout.lease)
        self._begun = read_active(layout)
        self._in_progress = {id(run): run for run in self._begun if self._is_running(run)}

    def counts(self, tally: Tally) -> tuple[int, int]:
        """The runs in progress, and those that the present driver or jobs will start."""
        running = max(len(self._in_progress), len(self.jobs.working))
        mean = tally.seconds / max(tally.timed, 1)
        if self.driver and tally.rate and mean < _SHORT_SECONDS:
            running = max(running, round(tally.rate * mean), 1)  # by Little's law
        running = min(running, tally.pending)
        return running, max(self._coming(tally.pending) - running, 0)

    def core_hours(self, tally: Tally) -> tuple[float, float]:
        """Those spent so far, and the part of them that gave no sample and never will."""
        cost = read_cost(self._layout)
        spent, lost = cost.core_seconds, cost.lost_core_seconds
        if (unrecorded := tally.seconds - cost.run_seconds) > 1e-3 * tally.seconds:
            spent += unrecorded * self._cores()  # runs of a release that kept no records
        for run in self._begun:
            spent += run.cores * self._seconds(run)
            may_finish = run.restarts or id(run) in self._in_progress
            lost += run.cores * (run.lost_seconds if may_finish else run.seconds)
        return spent / 3600, lost / 3600

    def in_progress(self) -> list[Run]:
        """The runs that are running, then those that wait to go on from their restart files."""
        waiting = [run for run in self._begun if run.restarts and id(run) not in self._in_progress]
        state: State = "queued" if self._coming(1) else "interrupted"
        runs = [self._describe(run, "running") for run in self._in_progress.values()]
        return runs + [self._describe(run, state) for run in waiting]

    def runs(self, limit: int | None) -> list[Run]:
        """Those in progress, then up to `limit` that are queued and the last `limit` that ended."""
        from campaign._store.snapshot import Snapshot  # Zarr is slow to import

        snapshot = Snapshot(self._layout)
        codes = snapshot.outcomes.codes
        begun = [
            run
            for run in self.in_progress()
            if run.state == "running" or codes[run.point, run.replicate] != DONE
        ]
        pending = (codes == PENDING) & (np.arange(codes.shape[1]) < snapshot.plan.wanted[:, None])
        ended = codes != PENDING
        for run in begun:
            pending[run.point, run.replicate] = ended[run.point, run.replicate] = False
        coming = np.argwhere(pending.T)[:limit] if self._coming(1) else np.empty((0, 2), int)
        queued = [Run(point, replicate, "queued") for replicate, point in coming.tolist()]
        return [*begun, *queued, *islice(self._ended(snapshot, ended), limit)]

    def _ended(self, snapshot: "Snapshot", unlisted: np.ndarray) -> Iterator[Run]:
        """The latest first. A run that was done twice has the record of its last attempt."""
        layout, codes, durations = (
            self._layout,
            snapshot.outcomes.codes,
            snapshot.record("duration"),
        )

        def facts(point: int, replicate: int) -> tuple[State, float | None, Path | None]:
            is_done, seconds = codes[point, replicate] == DONE, float(durations[point, replicate])
            folder = (layout.runs if is_done else layout.failed) / run_name(point, replicate)
            state: State = "done" if is_done else "failed"
            return (
                state,
                None if np.isnan(seconds) else seconds,
                folder if folder.is_dir() else None,
            )

        for record in sorted(read_records(layout), key=lambda r: -r.start - r.seconds):
            points, replicates = record.points_and_replicates()
            for run in zip(points.tolist()[::-1], replicates.tolist()[::-1], strict=True):
                if run[0] < len(codes) and run[1] < codes.shape[1] and unlisted[run]:
                    unlisted[run] = False
                    state, seconds, folder = facts(*run)
                    where, memory = (record.host, record.job or None), record.memory or None
                    yield Run(
                        *run, state, *where, record.start, seconds, record.segments, memory, folder
                    )
        for point, replicate in np.argwhere(unlisted):
            state, seconds, folder = facts(point, replicate)
            yield Run(int(point), int(replicate), state, seconds=seconds, segments=1, folder=folder)

    def _coming(self, pending: int) -> int:
        """How many pending runs will be done if nobody steps in."""
        if self.driver and not self._layout.stop.exists():
            return pending
        return min(self.jobs.runs, pending)

    def _is_running(self, run: ActiveRun) -> bool:
        """The batch system knows of a dead job sooner than its silence shows."""
        is_gone = self.jobs.runs and self.jobs.jobs is not None and run.job not in self.jobs.working
        return run.is_running and not is_gone

    def _seconds(self, run: ActiveRun) -> float:
        since = min(max(time.time() - run.beat, 0), HEARTBEAT_SECONDS)
        return run.seconds + since * (id(run) in self._in_progress)

    def _describe(self, run: ActiveRun, state: State) -> Run:
        folder = Path(run.folder) if run.folder else None
        facts = run.start, self._seconds(run), run.segments, run.memory or None, folder
        return Run(run.point, run.replicate, state, run.host, run.job or None, *facts)

    def _cores(self) -> int:
        try:
            return recorded_spec(self._layout).sections.shape.cores
        except CampaignError:  # imported runs
            return 1
