"""One submission's way through the service: plan, run, fit."""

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
from campaign._cluster.systems import own_deadline
from campaign._driver.adopting import changed
from campaign._driver.control import Control
from campaign._driver.driver import Driver, driving, run_size
from campaign._driver.simulator import make_simulator
from campaign._driver.stop_rules import StopRules
from campaign._emulate.fitting import fit_outputs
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
LATE = "Too little of the service's walltime is left for a run. The next service will go on."

_log = logging.getLogger("campaign")


@contextlib.contextmanager
def naming_jobs() -> Iterator[None]:
    """All campaigns share one log, so whatever a job's thread says starts with its id."""

    def name(record: logging.LogRecord) -> bool:
        if isinstance(job := threading.current_thread(), SubmissionThread):
            record.msg = f"{job.name}: {record.msg}"
        return True

    _log.addFilter(name)
    try:
        yield
    finally:
        _log.removeFilter(name)


def _heed_warnings() -> None:
    """Let a campaign's warnings reach the log, whatever filter another has left behind.

    The filters belong to the process. When two threads overlap in `catch_warnings`, the second
    restores the first one's "ignore" for good. So this is said anew before each stage.
    """
    warnings.simplefilter("always", CampaignWarning)


class SubmissionThread(threading.Thread):
    """A job that is recalled records no end, so the queue folder alone decides what comes next."""

    def __init__(
        self, home: QueueFolder, id: str, submission: Submission, cluster: Cluster, walltime: float
    ) -> None:
        """`walltime` is what the service's own batch job had left when the service started."""
        super().__init__(name=id, daemon=True)
        self.submission = submission
        self.control = Control(submission.priority, on_progress=self._note_progress)
        self.progress = Progress(submission.ticket, "queued")
        self.cluster_fault: CampaignError | None = None
        self._lane = PriorityCluster(cluster, submission.priority)
        self._home, self._cluster, self._walltime = home, cast(Cluster, self._lane), walltime
        self._layout = Layout(Path(submission.folder))
        self.recalled = self._is_outranked = False

    def recall(self, *, at_once: bool) -> None:
        self.recalled = self.control.gently = True
        self.control.at_once |= at_once
        if at_once and self.progress.state == "fitting":
            self._lane.abandon()

    def rank(self, priority: int, top: int) -> None:
        """`top` is the highest priority among the campaigns that are running."""
        self.control.priority, self._is_outranked = priority, priority < top
        if self.progress.state == "fitting":  # until then, `_note_progress` passes it on
            self._lane.move(priority)

    def run(self) -> None:
        try:
            self._note(*self._work())
        except (CampaignError, OSError) as error:
            self._fail(str(error))
        except Exception as error:
            _log.warning("%s", traceback.format_exc())
            self._fail(f"Campaign itself went wrong: {error!r}. Finished runs are safe.")

    def _work(self) -> tuple[State, str]:
        submission = self.submission
        spec = spec_of(submission)
        while not self.recalled and (holder := current_holder(self._layout.lease)):
            self._note("queued", f"Its folder is in use by {holder}.")
            time.sleep(_WAIT_SECONDS)
        if self.recalled:
            return "queued", ""
        self._check_room(spec)
        self._note("running", "Planning the runs.")
        if not plans_with_user_code(spec):
            holding = driving(spec, self._layout.root, accept_change=submission.accept_change)
        elif prepare(self.name, submission, lambda: self.recalled):
            holding = self._held(spec)
        else:
            return "queued", ""
        with holding as driver:
            todo = driver.todo(retry_failed=submission.retry_failed)
            if todo.any() and self._needs_successor(driver):
                return "queued", LATE
            _heed_warnings()
            ending = driver.run(self._cluster, self.control, todo)
            if self.recalled or ending == "out of time":
                return "queued", "" if self.recalled else LATE
            if ending != "finished":
                return "stopped", "It was ended with `campaign stop`. Submit it again to go on."
            self._note("fitting")
            _heed_warnings()
            fit_outputs(Study(self._layout.root), self._cluster)
            if self.control.at_once:
                return "queued", ""
            if pending := driver.writer.tally.pending:
                return "failed", f"Workers died too often in {count(pending, 'run')}. Add memory."
        return "done", ""

    def _check_room(self, spec: Spec) -> None:
        try:
            self._cluster.capacity(run_size(spec))
        except CampaignError as error:
            cure = "The service's cluster is set by `serve --workers` or `serve --cluster`."
            raise CampaignError(f"{spec.origin}: {error} {cure}") from None

    @contextlib.contextmanager
    def _held(self, spec: Spec) -> Iterator[Driver]:
        """What `driving` gives, without the steps that `prepare` has taken."""
        simulator = make_simulator(spec, self._layout)
        with writing(self._layout.root) as writer:
            if (
                not writer.exists
                or writer.manifest.parsers != simulator.parsers
                or changed(writer.manifest, simulator)
            ):
                raise CampaignError(f"{spec.origin} changed just as it started. Submit it again.")
            yield Driver(spec, simulator, writer)

    def _needs_successor(self, driver: Driver) -> bool:
        """Whether a run would outlast this service, but not a fresh one with the same walltime."""
        simulator, deadline = driver.simulator.spec, own_deadline() - _MARGIN_SECONDS
        omens = StopRules(simulator, driver.writer.tally, math.inf, deadline, patient=True)
        return omens.is_too_late() and omens.need + _START_SECONDS < self._walltime

    def _note_progress(self, tally: Tally, slots: int) -> None:
        # A driver that stops waits for its tasks. Each leaves as soon as it gets a core.
        is_stopping = not self.control.at_once and self._layout.stop.exists()
        self._lane.move(MAX_PRIORITY + 1 if is_stopping else self.control.priority)
        behind = "Campaigns of higher priority get the free cores first." * self._is_outranked
        self._note("running", behind if slots else "Waiting for workers.")

    def _fail(self, message: str) -> None:
        try:
            if self._cluster.started and not self.recalled:
                self._cluster.workers()
        except CampaignError as error:  # the scheduler is gone, which is no fault of this campaign
            self.cluster_fault = error
            return
        self._note("queued" if self.recalled else "failed", "" if self.recalled else message)

    def _note(self, state: State, message: str = "") -> None:
        old, self.progress = self.progress, Progress(self.submission.ticket, state, message)
        if self.progress == old:
            return
        if state != old.state and (state != "queued" or message):
            _log.info("%s", f"{state}. {message}".strip())
        try:
            self._home.write(self.name, self.progress)
        except OSError as error:  # a full home folder must not stop the runs
            _log.warning("Cannot record that in %s: %s", self._home.root, error)
