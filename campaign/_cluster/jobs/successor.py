"""How a job that must leave sees to it that another goes on."""

import logging

from campaign._cluster.jobs.submitter import Submitter
from campaign._cluster.systems.base import JobState, Refusal

_log = logging.getLogger("campaign")


class Successor:
    """Requeues the job `id` if `by_requeue` and the batch system can, or else submits a new one."""

    def __init__(self, submitter: Submitter, id: str, *, by_requeue: bool) -> None:
        self._submitter, self._id, self._by_requeue = submitter, id, by_requeue
        self._listed_before: set[str] | None = None  # a submission that got no answer

    def arrange(self) -> bool:
        """Return whether that is settled. It is not, as long as the batch system is silent."""
        submitter, queue = self._submitter, self._submitter.queue
        if (requeued := self._by_requeue and submitter.system.requeue(self._id)) is not False:
            return bool(requeued)
        if (jobs := submitter.poll()) is None:
            return False
        # Jobs that began together leave together, so a running one with no seat does not count.
        seated = {seat.job for seat in queue.seats()}
        staying = [job for job in jobs if job.state is JobState.QUEUED or job.id in seated]
        listed, settings = {job.id for job in jobs}, queue.settings()
        if settings is None or len(staying) >= settings.limit:
            return True
        if self._listed_before is not None and listed - self._listed_before:
            return True
        self._listed_before = listed
        submitter.submit(1, 0)
        if error := submitter.refusal:
            _log.warning("No job could be submitted to go on: %s", error)
        return error is None or error.refusal is not Refusal.SILENT
