"""The thread that plans, runs and fits one submitted campaign."""

import contextlib
import logging
import math
import threading
import time
import traceback
import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import cast

from campaign._cluster.base import Cluster
from campaign._cluster.jobs.control import stop_jobs
from campaign._cluster.systems import own_deadline
from campaign._driver.control import Control
from campaign._driver.driver import Driver, driving, run_size
from campaign._driver.reconcile import simulator_changes
from campaign._driver.simulator import make_simulator
from campaign._driver.stop_rules import StopRules
from campaign._emulate.fit_all import fit_all
from campaign._service.folder import MAX_PRIORITY, Progress, QueueFolder, State, Submission
from campaign._service.preparing import plans_with_user_code, prepare, spec_of
from campaign._service.priority_cluster import PriorityCluster
from campaign._spec.reading import Spec
from campaign._store.layout import Layout
from campaign._store.lease import current_holder
from campaign._store.tally import Tally
from campaign._store.writer import writing
from campaign._study.study import Study
from campaign._util.errors import CampaignError, CampaignWarning
from campaign._util.words import count

_WAIT_SECONDS = 0.5
_MARGIN_SECONDS = 15
_START_SECONDS = 120
OUT_OF_TIME = "Too little of the service's walltime is left for a run. The next service will go on."

_log = logging.getLogger("campaign")


@contextlib.contextmanager
def campaign_ids_in_log() -> Iterator[None]:
    """Start each log message from a campaign's thread with its id, since all share one log."""

    def add_id(record: logging.LogRecord) -> bool:
        if isinstance(thread := threading.current_thread(), SubmissionThread):
            record.msg = f"{thread.name}: {record.msg}"
        return True

    _log.addFilter(add_id)
    try:
        yield
    finally:
        _log.removeFilter(add_id)


def _enable_warnings() -> None:
    """Let a campaign's warnings reach the log, whatever filter another thread has left behind.

    Filters are global. When two threads overlap in `catch_warnings`, the second restores the first
    one's "ignore" for good. So this is called again before each stage.
    """
    warnings.simplefilter("always", CampaignWarning)


class SubmissionThread(threading.Thread):
    """Plans, runs and fits one campaign.

    A thread that is withdrawn records no final state, so the queue folder alone decides whether
    the campaign runs again.
    """

    def __init__(
        self, queue: QueueFolder, id: str, submission: Submission, cluster: Cluster, walltime: float
    ) -> None:
        """`walltime` is what the service's own batch job had left when the service started."""
        super().__init__(name=id, daemon=True)
        self.submission = submission
        self.control = Control(submission.priority, on_progress=self._on_progress)
        self.progress = Progress(submission.ticket, "queued")
        self.cluster_fault: CampaignError | None = None
        self._prioritized = PriorityCluster(cluster, submission.priority)
        self._cluster = cast(Cluster, self._prioritized)
        self._queue, self._walltime = queue, walltime
        self._layout = Layout(Path(submission.folder))
        self.withdrawn = self._is_cancelled = False
        self._slots = self._pending = 0

    def cancel(self) -> None:
        """Withdraw the campaign, and end its batch jobs."""
        self._is_cancelled = True
        self.withdraw(at_once=True)

    def withdraw(self, *, at_once: bool) -> None:
        """Stop the campaign, either at once or when its runs in progress have finished."""
        # Batch jobs go on alone, so there is nothing to wait for.
        self.withdrawn, self.control.gently = True, self._cluster.job_site is None
        self.control.at_once |= at_once or not self.control.gently
        if at_once and self.progress.state == "fitting":
            self._prioritized.abandon()

    @property
    def demand(self) -> float:
        """The part of the workers that its tasks could fill."""
        if site := self._cluster.job_site:
            return min(self._pending / (site.jobs or 1), 1)
        return min(self._prioritized.unfinished_tasks / max(self._slots, 1), 1)

    def set_priority(self, priority: int) -> None:
        self.control.priority = priority
        if self.progress.state == "fitting":  # until then, `_on_progress` passes it on
            self._prioritized.set_priority(priority)

    def run(self) -> None:
        try:
            self._record(*self._work())
        except (CampaignError, OSError) as error:
            self._fail(str(error))
        except Exception as error:
            _log.warning("%s", traceback.format_exc())
            self._fail(f"Campaign itself went wrong: {error!r}. Finished runs are safe.")
        if self._is_cancelled and self._cluster.job_site and not current_holder(self._layout.lease):
            stop_jobs(self._layout, now=True)

    def _work(self) -> tuple[State, str]:
        submission = self.submission
        spec = spec_of(submission)
        while not self.withdrawn and (holder := current_holder(self._layout.lease)):
            self._record("queued", f"Its folder is in use by {holder}.")
            time.sleep(_WAIT_SECONDS)
        if self.withdrawn:
            return "queued", ""
        self._check_capacity(spec)
        self._record("running", "Planning the runs.")
        if not plans_with_user_code(spec):
            opening = driving(spec, self._layout.root, accept_change=submission.accept_change)
        elif prepare(self.name, submission, lambda: self.withdrawn):
            opening = self._open_prepared(spec)
        else:
            return "queued", ""
        with opening as driver:
            todo = driver.todo(retry_failed=submission.retry_failed)
            if todo.any() and not self._cluster.job_site and self._needs_fresh_job(driver):
                return "queued", OUT_OF_TIME
            _enable_warnings()
            ending = driver.run(self._cluster, self.control, todo)
            if self.withdrawn or ending == "out of time":
                return "queued", "" if self.withdrawn else OUT_OF_TIME
            if ending != "finished":
                return "stopped", "It was ended with `campaign stop`. Submit it again to go on."
            self._record("fitting")
            _enable_warnings()
            fit_all(Study(self._layout.root), self._cluster)
            if self.control.at_once:
                return "queued", ""
            if pending := driver.writer.tally.pending:
                return "failed", f"Workers died too often in {count(pending, 'run')}. Add memory."
        return "done", ""

    def _check_capacity(self, spec: Spec) -> None:
        try:
            self._cluster.capacity(run_size(spec))
        except CampaignError as error:
            hint = "The service's cluster is set by `serve --workers` or `serve --cluster`."
            raise CampaignError(f"{spec.origin}: {error} {hint}") from None

    @contextlib.contextmanager
    def _open_prepared(self, spec: Spec) -> Iterator[Driver]:
        """Open the folder as `driving` does, without the steps that `prepare` has done."""
        simulator = make_simulator(spec, self._layout)
        with writing(self._layout.root) as writer:
            if (
                not writer.exists
                or any(writer.manifest.parsers.get(k) != v for k, v in simulator.parsers.items())
                or writer.manifest.outputs.keys() - simulator.parsers.keys()
                or simulator_changes(writer.manifest, simulator)
            ):
                raise CampaignError(f"{spec.origin} changed just as it started. Submit it again.")
            yield Driver(spec, simulator, writer)

    def _needs_fresh_job(self, driver: Driver) -> bool:
        """Whether a run would outlast this service, but not a fresh one with the same walltime."""
        simulator, deadline = driver.simulator.spec, own_deadline() - _MARGIN_SECONDS
        rules = StopRules(simulator, driver.writer.tally, math.inf, deadline, patient=True)
        return rules.is_too_late() and rules.need + _START_SECONDS < self._walltime

    def _on_progress(self, tally: Tally, slots: int) -> None:
        # A stopping driver waits for its tasks, which return as soon as they start: put them first.
        is_stopping = not self.control.at_once and self._layout.stop.exists()
        self._prioritized.set_priority(MAX_PRIORITY + 1 if is_stopping else self.control.priority)
        self._slots, self._pending = slots, tally.pending
        behind = "" if self.control.share else "Waiting behind a campaign of higher priority."
        self._record("running", behind if slots else "Waiting for workers.")

    def _fail(self, message: str) -> None:
        """Record a failure, unless the cluster is at fault or the campaign was withdrawn."""
        try:
            if self._cluster.started and not self.withdrawn:
                self._cluster.workers()
        except CampaignError as error:  # the scheduler is gone, which is no fault of this campaign
            self.cluster_fault = error
            return
        self._record("queued" if self.withdrawn else "failed", "" if self.withdrawn else message)

    def _record(self, state: State, message: str = "") -> None:
        old, self.progress = self.progress, Progress(self.submission.ticket, state, message)
        if self.progress == old:
            return
        if state != old.state and (state != "queued" or message):
            _log.info("%s", f"{state}. {message}".strip())
        try:
            self._queue.write(self.name, self.progress)
        except OSError as error:  # a full home folder must not stop the runs
            _log.warning("Cannot record that in %s: %s", self._queue.root, error)
