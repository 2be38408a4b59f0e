"""Keep as many jobs in the batch system as a folder's queue can use."""

import logging
import math
import time
from pathlib import Path

from campaign._cluster.jobs.queue import JobQueue
from campaign._cluster.systems.base import (
    TIMEOUT_SECONDS,
    BatchSystem,
    Job,
    JobState,
    NotSubmittedError,
    Refusal,
    job_name,
)
from campaign._util.words import count

_CAP_SECONDS = 600.0  # for which a site's cap is taken to hold
_FIRST_PAUSE = 5.0

_log = logging.getLogger("campaign")


def name_of_jobs(root: Path) -> str:
    return job_name(bytes(root.resolve()))


class Submitter:
    """The jobs of one folder. The batch system's own list is the only record of them."""

    def __init__(self, queue: JobQueue, system: BatchSystem) -> None:
        self.queue, self.system = queue, system
        self.name = name_of_jobs(queue.layout.root)
        self.refusal: NotSubmittedError | None = None  # of the last attempt to submit
        self._largest_array = math.inf
        self._cap, self._cap_until, self._pause = 0, 0.0, _FIRST_PAUSE

    def poll(self, timeout: float = TIMEOUT_SECONDS) -> list[Job] | None:
        """List the jobs, and give back the runs of those that died. None if that is not known."""
        seats = self.queue.seats()  # first: a job that holds one of these has already started
        if (jobs := self.system.jobs(self.name, timeout)) is None:
            return None
        running = {job.id for job in jobs if job.state is JobState.RUNNING}
        for seat in seats:
            if seat.job not in running:
                seat.vacate(died=True)
        self.system.cancel([job for job in jobs if job.state is JobState.BROKEN])
        return [job for job in jobs if job.state is not JobState.BROKEN]

    def cancel_queued(self, jobs: list[Job], keep: int = 0) -> bool:
        """Cancel jobs that have not started, until only `keep` jobs are left."""
        queued = [job for job in jobs if job.state is JobState.QUEUED]
        return self.system.cancel(queued[: max(len(jobs) - keep, 0)], only_queued=True)

    def shortage(self, jobs: list[Job], limit: int) -> int:
        """How many more jobs to submit now."""
        if time.monotonic() < self._cap_until:
            limit = min(limit, self._cap)
        unfinished = len(self.queue.bundle_names()) if self.queue.waiting() else 0
        return max(min(limit, unfinished) - len(jobs), 0)

    def submit(self, wanted: int, present: int) -> int:
        """Submit up to `wanted` jobs beside those `present`, in as few arrays as the site allows.

        Return how many were accepted. If that is fewer, `refusal` says why.
        """
        accepted, size, self.refusal = 0, wanted, None
        while accepted < wanted:
            size = int(min(size, wanted - accepted, self._largest_array))
            try:
                self.system.submit(self.queue.script, self.name, size)
                accepted += size
            except NotSubmittedError as error:
                if error.refusal is Refusal.ARRAY:
                    largest = self.system.largest_array() or size
                    self._largest_array = largest if largest < size else size // 2
                elif error.refusal is Refusal.CAP and size > 1:
                    size //= 2
                else:
                    self._back_off(error, present + accepted, present + wanted)
                    return accepted
        self._pause = _FIRST_PAUSE
        return accepted

    def _back_off(self, error: NotSubmittedError, have: int, wanted: int) -> None:
        is_news = self._cap_until == 0 or have != self._cap
        is_cap = error.refusal is Refusal.CAP
        self.refusal, self._cap = error, have
        self._cap_until = time.monotonic() + (_CAP_SECONDS if is_cap and have else self._pause)
        self._pause = min(2 * self._pause, _CAP_SECONDS)
        if error.refusal is Refusal.SILENT:
            _log.warning("`%s` got no answer, so its jobs will be looked for.", error.command)
        elif have and is_news:
            _log.warning(
                "The batch system took only %d of %s: %s\nThose will do all the %s left, more "
                "slowly. To add jobs when it has room, run the campaign again.",
                have, count(wanted, "job"), error, count(self.queue.runs_left(), "run"),
            )  # fmt: skip
