"""Keep one job going for each submission that wants one."""

import contextlib
import logging
import time

from campaign._cluster.base import Cluster
from campaign._cluster.systems import own_deadline
from campaign._driver.control import Control
from campaign._service.folder import ENDED, MAX_PRIORITY, Progress, QueueFolder, Submission
from campaign._service.submission_thread import LATE, SubmissionThread
from campaign._store.lease import Lease
from campaign._util.errors import CampaignError

MAX_ACTIVE = 16  # each holds its plan in memory, and a process on every worker that it uses
_LOOK_SECONDS = 0.5
_SAVING_SECONDS = 30

_log = logging.getLogger("campaign")


class Dispatcher:
    """It sets no order among running campaigns: their tasks carry priorities, and Dask does."""

    def __init__(self, home: QueueFolder, cluster: Cluster, lease: Lease) -> None:
        self._home, self._cluster, self._lease = home, cluster, lease
        self._jobs: dict[str, SubmissionThread] = {}
        self._taken: dict[str, str] = {}  # the ticket that this service last took up, by id
        self._walltime = own_deadline() - time.time()
        self._is_late = False

    def run(self, control: Control) -> None:
        """Work until `control` says to stop, or only a successor has the walltime for what is left.

        What is unfinished then stays queued.
        """
        for id, submission in self._submissions().items():
            if self._is_open(id, submission):  # a killed service left it as running
                with contextlib.suppress(OSError):  # a full home folder must not stop the runs
                    self._home.write(id, Progress(submission.ticket, "queued"))
        try:
            while not control.at_once and (self._jobs or not (control.gently or self._is_late)):
                self._look(closing=control.gently)
                time.sleep(_LOOK_SECONDS)
        finally:
            self._recall_all()

    def _look(self, *, closing: bool) -> None:
        self._home.check()
        self._lease.check()
        submissions = self._submissions()
        running = (job for job in self._jobs.values() if job.progress.state == "running")
        top = max((job.control.priority for job in running), default=-MAX_PRIORITY)
        for id, job in list(self._jobs.items()):
            if job.cluster_fault:
                raise job.cluster_fault
            if job.is_alive():
                _steer(job, submissions.get(id), top, closing=closing)
                continue
            del self._jobs[id]
            self._is_late |= job.progress.message == LATE
            if job.recalled:
                del self._taken[id]
        if not closing:
            self._start_waiting(submissions)

    def _start_waiting(self, submissions: dict[str, Submission]) -> None:
        for id in sorted(submissions, key=lambda id: _rank(submissions[id])):
            submission = submissions[id]
            if id in self._jobs or self._taken.get(id) == submission.ticket:
                continue
            ahead = sum(job.control.priority >= submission.priority for job in self._jobs.values())
            if ahead >= MAX_ACTIVE:
                return
            self._taken[id] = submission.ticket
            if self._is_open(id, submission):
                self._jobs[id] = SubmissionThread(
                    self._home, id, submission, self._cluster, self._walltime
                )
                self._jobs[id].start()

    def _is_open(self, id: str, submission: Submission) -> bool:
        return not submission.cancelled and self._home.progress(id, submission).state not in ENDED

    def _submissions(self) -> dict[str, Submission]:
        found = {}
        for id in self._home.ids():
            try:
                submission = self._home.submission(id)
            except CampaignError:  # `queue` shows the fault; runs in progress go on
                submission = self._jobs[id].submission if id in self._jobs else None
            if submission:
                found[id] = submission
        return found

    def _recall_all(self) -> None:
        for job in self._jobs.values():
            job.recall(at_once=True)
        deadline = time.monotonic() + _SAVING_SECONDS
        for job in self._jobs.values():
            if job.progress.state != "fitting":  # a fit holds nothing that cannot be done again
                job.join(max(deadline - time.monotonic(), 0))


def _rank(submission: Submission) -> tuple[int, float]:
    return -submission.priority, submission.submitted


def _steer(
    job: SubmissionThread, submission: Submission | None, top: int, *, closing: bool
) -> None:
    if submission is None or submission.cancelled:
        if not job.control.at_once:
            _log.info("%s: cancelled.", job.name)
        job.recall(at_once=True)
    elif closing or submission.ticket != job.submission.ticket:
        job.recall(at_once=False)  # an edited file must not cost the runs in progress
    else:
        job.rank(submission.priority, top)
