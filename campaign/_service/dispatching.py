"""Keep one thread running for each unfinished submission."""

import contextlib
import logging
import time

from campaign._cluster.base import Cluster
from campaign._cluster.systems import own_deadline
from campaign._driver.control import Control
from campaign._service.folder import ENDED, Progress, QueueFolder, Submission
from campaign._service.submission_thread import OUT_OF_TIME, SubmissionThread
from campaign._store.lease import Lease
from campaign._util.errors import CampaignError

MAX_ACTIVE = 16  # each holds its plan in memory, and a process on every worker that it uses
_POLL_SECONDS = 0.5
_SAVING_SECONDS = 30

_log = logging.getLogger("campaign")


class Dispatcher:
    """Starts and stops the threads that run the submitted campaigns.

    It does not order the running campaigns: their tasks carry priorities, and Dask orders those.
    """

    def __init__(self, queue_dir: QueueFolder, cluster: Cluster, lease: Lease) -> None:
        self._queue, self._cluster, self._lease = queue_dir, cluster, lease
        self._threads: dict[str, SubmissionThread] = {}
        self._handled_tickets: dict[str, str] = {}  # the last ticket that was seen, by id
        self._walltime = own_deadline() - time.time()
        self._too_late = False

    def run(self, control: Control) -> None:
        """Work until `control` says to stop, or too little walltime is left for the remaining runs.

        Unfinished campaigns stay in the queue.
        """
        for id, submission in self._submissions().items():
            if self._is_unfinished(id, submission):  # a killed service left it as running
                with contextlib.suppress(OSError):  # a full home folder must not stop the runs
                    self._queue.write(id, Progress(submission.ticket, "queued"))
        try:
            while not control.at_once and (self._threads or not (control.gently or self._too_late)):
                self._poll(stopping=control.gently)
                time.sleep(_POLL_SECONDS)
        finally:
            self._withdraw_all()

    def _poll(self, *, stopping: bool) -> None:
        self._queue.check()
        self._lease.check()
        submissions = self._submissions()
        for id, thread in list(self._threads.items()):
            if thread.cluster_fault:
                raise thread.cluster_fault
            if thread.is_alive():
                _update(thread, submissions.get(id), stopping=stopping)
                continue
            del self._threads[id]
            self._too_late |= thread.progress.message == OUT_OF_TIME
            if thread.withdrawn:
                del self._handled_tickets[id]
        threads = list(self._threads.values())
        demands = [(thread.control.priority, thread.demand) for thread in threads]
        for thread, share in zip(threads, shares(demands), strict=True):
            thread.control.share = share
        if not stopping:
            self._start_waiting(submissions)

    def _start_waiting(self, submissions: dict[str, Submission]) -> None:
        for id in sorted(submissions, key=lambda id: _queue_order(submissions[id])):
            submission = submissions[id]
            if id in self._threads or self._handled_tickets.get(id) == submission.ticket:
                continue
            ahead = sum(t.control.priority >= submission.priority for t in self._threads.values())
            if ahead >= MAX_ACTIVE:
                return
            self._handled_tickets[id] = submission.ticket
            if self._is_unfinished(id, submission):
                new = SubmissionThread(self._queue, id, submission, self._cluster, self._walltime)
                self._threads[id] = new
                new.start()

    def _is_unfinished(self, id: str, submission: Submission) -> bool:
        return not submission.cancelled and self._queue.progress(id, submission).state not in ENDED

    def _submissions(self) -> dict[str, Submission]:
        found = {}
        for id in self._queue.ids():
            try:
                submission = self._queue.submission(id)
            except CampaignError:  # `queue` shows the fault; runs in progress go on
                submission = self._threads[id].submission if id in self._threads else None
            if submission:
                found[id] = submission
        return found

    def _withdraw_all(self) -> None:
        for thread in self._threads.values():
            thread.withdraw(at_once=True)
        deadline = time.monotonic() + _SAVING_SECONDS
        for thread in self._threads.values():
            if thread.progress.state != "fitting":  # an interrupted fit loses no run
                thread.join(max(deadline - time.monotonic(), 0))


def shares(demands: list[tuple[int, float]]) -> list[float]:
    """Estimate the part of the workers that is open to each campaign, from (priority, demand).

    Higher priorities take what they can fill, and equal ones share what is left.
    """
    found = []
    for index, (priority, _) in enumerate(demands):
        others = demands[:index] + demands[index + 1 :]
        left = max(1 - sum(demand for other, demand in others if other > priority), 0)
        peers = [demand for other, demand in others if other == priority]
        found.append(max(left / (1 + len(peers)), left - sum(peers)))
    return found


def _queue_order(submission: Submission) -> tuple[int, float]:
    return -submission.priority, submission.submitted


def _update(thread: SubmissionThread, submission: Submission | None, *, stopping: bool) -> None:
    """Pass a cancellation, a new submission or a new priority on to a campaign's thread."""
    if submission is None or submission.cancelled:
        if not thread.control.at_once:
            _log.info("%s: cancelled.", thread.name)
        thread.cancel()
    elif stopping or submission.ticket != thread.submission.ticket:
        thread.withdraw(at_once=False)  # let the runs in progress finish
    else:
        thread.set_priority(submission.priority)
