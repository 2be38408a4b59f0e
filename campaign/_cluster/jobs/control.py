"""See and stop a folder's jobs, with or without a driver."""

import functools
import time
from dataclasses import dataclass

from campaign._cluster.jobs.queue import JobQueue
from campaign._cluster.jobs.submitter import Submitter
from campaign._cluster.systems import batch_system
from campaign._cluster.systems.base import Job, JobState
from campaign._store.layout import Layout
from campaign._util.errors import CampaignError

_PATIENCE_SECONDS = 5.0  # of `status`, with a silent batch system
_CACHE_SECONDS = 2.0


@dataclass(frozen=True)
class JobsOverview:
    jobs: int | None = 0  # queued or running; None if the batch system does not say
    working: frozenset[str] = frozenset()  # the ids of those that hold a run
    runs: int = 0  # that they will do, including those in progress
    fault: str | None = None  # why they stopped


def submitter_of(layout: Layout) -> Submitter | None:
    """For the jobs that were last set up in this folder, if any were."""
    queue = JobQueue(layout)
    if (settings := queue.settings()) is None:
        return None
    return Submitter(queue, batch_system(settings.kind, settings.directives))


def overview(layout: Layout) -> JobsOverview:
    """What the jobs are doing. It writes nothing, and asks only while runs are left."""
    if (submitter := submitter_of(layout)) is None:
        return JobsOverview()
    queue = submitter.queue
    fault = str(queue.fault() or "") or None
    if not queue.bundle_names():
        return JobsOverview(fault=fault)
    working = {seat.job for seat in queue.seats() if seat.tickets()}
    jobs = _recent_jobs(layout, frozenset(working), time.monotonic() // _CACHE_SECONDS)
    if jobs is not None:
        working &= {job.id for job in jobs if job.state is JobState.RUNNING}
    runs = len(working) if queue.is_stopped() or jobs == [] else queue.runs_left()
    return JobsOverview(None if jobs is None else len(jobs), frozenset(working), runs, fault)


@functools.lru_cache(maxsize=64)
def _recent_jobs(layout: Layout, *_changes: object) -> list[Job] | None:
    """A live page asks often, and the batch system need not hear of it each time."""
    submitter = submitter_of(layout)
    return submitter.system.jobs(submitter.name, _PATIENCE_SECONDS) if submitter else []


def stop_jobs(layout: Layout, *, now: bool) -> bool:
    """Let no more runs start, and if `now`, end those in progress. Return whether any job was left.

    Jobs read the request from the folder, so it holds even if the batch system is silent.
    """
    if (submitter := submitter_of(layout)) is None or not submitter.queue.bundle_names():
        return False
    submitter.queue.request_stop(now=now)
    if (jobs := submitter.poll()) is None:
        return True
    settings = submitter.queue.settings()
    if now and not (settings and settings.saves_when_told):  # or its job signals it, then leaves
        submitter.system.cancel(jobs)
    else:
        submitter.cancel_queued(jobs)
    return bool(jobs)


def release_dead_jobs(layout: Layout) -> None:
    """Free the seats of jobs that have died."""
    if submitter := submitter_of(layout):
        if submitter.queue.seats():
            submitter.poll()
    else:
        JobQueue(layout).remove()  # it came with a copy of the folder


def require_no_jobs(layout: Layout) -> None:
    """Remove the folder's queue, before its runs are done in another way. Raise if it is in use."""
    if (submitter := submitter_of(layout)) is None:
        return
    queue = submitter.queue
    if queue.bundle_names():
        jobs = submitter.poll()
        # Where the batch system is silent or absent, only `stop --now` says that no run goes on.
        is_running = bool(queue.seats()) and (jobs is not None or not queue.is_stopped_now())
        if jobs != [] and (is_running or not queue.is_stopped()):
            raise CampaignError(
                f"{layout.root} has batch jobs at work, which would do the same runs. Go on with "
                "them by `campaign resume`, or first end them by `campaign stop --now`."
            )
    queue.remove()
