"""The program of a batch job in `mode = "jobs"`. It needs no driver, and talks to none.

    python -m campaign._driver.batch_job FOLDER JOB_ID WALLTIME SCRIPT_DIGEST

It does runs from the folder's queue until none is left. If its walltime ends first, it puts
itself back in the batch system's queue.
"""

import contextlib
import logging
import os
import signal
import sys
import time
from dataclasses import replace
from enum import Enum
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from campaign._cluster.jobs.control import submitter_of
from campaign._cluster.jobs.queue import Seat, Ticket
from campaign._cluster.jobs.submitter import Submitter
from campaign._cluster.jobs.successor import Successor
from campaign._cluster.systems.base import START_VARIABLE
from campaign._driver.backlog import MAX_LOSSES, MAX_WASTED_JOBS, not_done
from campaign._driver.bundles import Bundle, Work
from campaign._driver.job_results import JobResults
from campaign._driver.pace import Pace
from campaign._simulate.job_health import is_preempted
from campaign._simulate.machine import this_node
from campaign._simulate.messages import Batch, Report
from campaign._simulate.supervisor_client import SupervisorClient
from campaign._simulate.walltime import need_within
from campaign._simulate.watching import not_shared_error
from campaign._store.active import ActivePaths
from campaign._store.layout import Layout
from campaign._store.results import DONE
from campaign._util.errors import CampaignError, StoppedError
from campaign._util.words import format_duration

_RETRY_SECONDS = 5.0
_SAVING_SECONDS = 90.0  # for a run that was told to stop to write its restart files
_WATCH_SECONDS = 2.0  # between two looks for a stop request, during a run

_log = logging.getLogger("campaign")


class _Leave(Enum):
    DONE = "no run is waiting"
    STOPPED = "the campaign was stopped"
    NO_SEAT = "enough jobs are at work"
    OUT_OF_TIME = "the walltime is nearly over"
    OUTDATED = "the job script has changed"
    SIGNALLED = "the batch system is ending this job"


class BatchJob:
    def __init__(self, submitter: Submitter, id: str, walltime: float, script: str) -> None:
        self._submitter, self._queue, self._id = submitter, submitter.queue, id
        self._walltime, self._script = walltime, script
        self.is_signalled = self._has_worked = self._is_requeued = False
        self._results, self._pace = JobResults(self._queue.layout), Pace()
        self._supervisor: SupervisorClient | None = None
        self._work_token = ""
        self._opened: float | None = None  # when its first run was handed to a supervisor
        self._tried = 0  # runs
        self._watched_at = self._longest = 0.0
        start = float(os.environ.get(START_VARIABLE) or time.time())
        left = submitter.system.seconds_left(id)
        end = min(start + walltime, time.time() + (walltime if left is None else left))
        self._deadline = end - min(max(walltime / 20, 2), 60)  # the rest is for handing over

    def run(self) -> None:
        self._queue.note_start()
        try:
            why = self._take_seats()
        except CampaignError as fault:
            _log.error("%s", fault)
            self._queue.record_fault(fault)
            why = _Leave.STOPPED
        _log.info("Leaving: %s.", why.value)
        if why is _Leave.SIGNALLED:
            self._requeue_unless_cancelled()
        elif self._queue.is_stopped() or not self._queue.bundle_names():
            self._submitter.cancel_queued(self._submitter.poll() or [])
        elif why in (_Leave.OUT_OF_TIME, _Leave.OUTDATED):
            self._hand_over()

    def _take_seats(self) -> _Leave:
        for seat in self._queue.seats():
            if seat.job == self._id:  # this job's, from before it was requeued
                seat.vacate(died=True)
        self._submitter.poll()
        while (why := self._reason_to_leave()) is None:
            if (taken := self._queue.take_seat(self._id, self._limit() or 0)) is None:
                if self._submitter.poll() is None:  # a seat's job may be dead
                    time.sleep(_RETRY_SECONDS)
                    continue
                if (taken := self._queue.take_seat(self._id, self._limit() or 0)) is None:
                    return _Leave.NO_SEAT
            try:
                why = self._do_bundles(taken)
            finally:
                if self._supervisor:
                    self._supervisor.close(_SAVING_SECONDS)
                taken.vacate()
            if why is not _Leave.NO_SEAT:
                break
        return why

    def _limit(self) -> int | None:
        """The number of seats, or None if they are for jobs of another script."""
        settings = self._queue.settings()
        return settings.limit if settings and settings.script == self._script else None

    def _reason_to_leave(self, seat: Seat | None = None) -> _Leave | None:
        settings = self._queue.settings()
        if self.is_signalled:
            return _Leave.SIGNALLED
        if settings is None or self._queue.is_stopped():
            return _Leave.STOPPED
        if settings.script != self._script:
            return _Leave.OUTDATED
        if seat and (seat.number >= settings.limit or not seat.folder.exists()):
            return _Leave.NO_SEAT
        if settings.work != self._work_token:
            settings.require_same_version()
            self._work: Work = self._queue.read_work()
            self._work_token, self._tried = settings.work, 0
        return None

    def _do_bundles(self, seat: Seat) -> _Leave:
        while (why := self._reason_to_leave(seat)) is None:
            if (ticket := seat.take()) is None:
                if self._queue.bundle_names():
                    self._submitter.poll()  # the jobs that hold them may be dead
                if (ticket := seat.take()) is None:
                    return _Leave.DONE
            if why := self._reason_to_leave(seat):  # the bundle may be newer than `_work` was
                break
            if (bundle := self._queue.read_bundle(ticket.bundle)) is None:
                seat.drop(ticket)
            elif why := self._do_bundle(seat, ticket, bundle):
                break
        return why

    def _do_bundle(self, seat: Seat, ticket: Ticket, bundle: Bundle) -> _Leave | None:
        """Do the bundle's runs, a batch at a time, until none is left or this job must leave."""
        runs, why = bundle.batch, None
        left = np.arange(len(runs)) >= ticket.done
        is_unsure = bool(ticket.begun)
        while True:
            if is_unsure:  # a job can die between saving a result and recording that it did
                left &= bundle.is_open(self._stored_status())
            left &= runs.replicate < self._work.wanted[runs.point]
            if left[ticket.done] and self._keeps_killing_jobs(runs, ticket):
                left[ticket.done] = False
            if not left.any():
                self._queue.remove_bundle(ticket.bundle)
                seat.drop(ticket)
                return why
            before, ticket = ticket, ticket.at(int(left.argmax()))
            if not seat.update(before, ticket):
                return _Leave.NO_SEAT
            if why := why or self._reason_to_leave(seat):
                return why

            rows = np.flatnonzero(left)[: self._pace.batch_size]
            batch = bundle.part(rows)
            report = self._simulate(seat, batch, keep_folders=bundle.keep_folders)
            left[rows] = not_done(batch, report.results)
            is_unsure = report.lost and not report.out_of_time
            why = _Leave.OUT_OF_TIME if report.out_of_time else None
            is_wasted = report.out_of_time and not self._has_worked
            if is_wasted and ticket.losses + 1 >= MAX_WASTED_JOBS:
                raise self._too_short("too little of it is left once a job has started")
            if is_wasted or (report.lost and not self._is_ending(seat)):
                before, ticket = ticket, replace(ticket, losses=ticket.losses + 1)
                seat.update(before, ticket)
            if report.lost and self.is_signalled:
                return _Leave.SIGNALLED

    def _keeps_killing_jobs(self, runs: Batch, ticket: Ticket) -> bool:
        """Whether to give up the ticket's next run. One that still gets further is not given up."""
        if ticket.losses < MAX_LOSSES:
            return False
        run = int(runs.point[ticket.done]), int(runs.replicate[ticket.done])
        begun = ActivePaths.of(self._queue.layout, *run).read()
        if begun and begun.restarts and begun.tries < MAX_LOSSES:
            return False
        _log.warning("Point %d, replicate %d keeps killing its job: left pending.", *run)
        return True

    def _is_ending(self, seat: Seat) -> bool:
        time.sleep(0.5)  # the batch system may signal the supervisor a moment before this process
        return self._reason_to_leave(seat) is not None

    def _simulate(self, seat: Seat, batch: Batch, *, keep_folders: bool) -> Report:
        """Do a batch and save its results. Raise if the campaign cannot go on."""
        simulator = replace(self._work.simulator, keep_folders=keep_folders)
        if not (client := self._supervisor) or not client.is_open or client.simulator != simulator:
            if client:
                client.close()
            self._supervisor = client = SupervisorClient(simulator)
        is_first, self._opened = self._opened is None, self._opened or time.time()
        need = need_within(self._walltime, simulator.timeout, self._longest)
        batch = replace(
            batch,
            name=self._results.new_name(),
            need=0 if is_first else max(need, self._work.rules.need),  # no job is fresher
            opened=self._opened,
            deadline=self._deadline,
        )
        report = client.run(batch, lambda: self._must_end_run(seat))
        self._longest = max(self._longest, client.longest)
        self._results.save(batch.name, report)
        self._pace.note(report)
        for warning in report.warnings:
            _log.warning("%s", warning)
        if report.fault:
            raise report.fault
        if is_first and report.overran:
            raise self._too_short(f"a run had not ended after {format_duration(report.overran)}")
        self._has_worked |= bool(report.results or report.cut_short)
        self._apply_stop_rules(seat, report)
        return report

    def _must_end_run(self, seat: Seat) -> bool:
        if self.is_signalled:
            self._requeue_unless_cancelled()  # now: the run may still be saving when SIGKILL comes
            return True
        if time.monotonic() - self._watched_at < _WATCH_SECONDS:
            return False
        self._watched_at = time.monotonic()
        return self._queue.is_stopped_now() or not seat.folder.exists()

    def _requeue_unless_cancelled(self) -> None:
        if not self._is_requeued and (time.time() > self._deadline or is_preempted()):
            self._is_requeued = bool(self._submitter.system.requeue(self._id))

    def _too_short(self, what: str) -> CampaignError:
        return CampaignError(
            f"{self._work.simulator.origin}: [cluster] walltime is "
            f"{format_duration(self._walltime)}, and {what}. Ask for a longer walltime, or let "
            "runs go on in the next job with [simulator] restart."
        )

    def _apply_stop_rules(self, seat: Seat, report: Report) -> None:
        """Raise if the first runs all fail. One job judges, or many would by chance."""
        if seat.number == 0 and report.results:
            self._tried += len(report.results)
            self._work.rules.note(Report(report.results))
            fault = self._work.rules.fault(self._tried, is_last=False)
            if isinstance(fault, StoppedError):
                if np.count_nonzero(self._stored_status() == DONE) <= self._work.done:
                    raise fault
                self._tried = -sys.maxsize  # other jobs have succeeded

    def _stored_status(self) -> NDArray[np.uint8]:
        from campaign._store.snapshot import Snapshot  # Zarr is slow to import

        return Snapshot(self._queue.layout).outcomes.status

    def _hand_over(self) -> None:
        successor = Successor(self._submitter, self._id, by_requeue=self._limit() is not None)
        while not self._queue.is_stopped() and not successor.arrange():
            time.sleep(_RETRY_SECONDS)  # until the batch system answers, or kills this job


def main() -> None:
    folder, id, walltime, script = sys.argv[1:]
    layout = Layout(Path(folder))
    logging.basicConfig(format="%(asctime)s %(message)s")
    _log.setLevel(logging.INFO)
    if not layout.manifest.exists():
        sys.exit(str(not_shared_error(layout.root)))
    if (submitter := submitter_of(layout)) is None:
        _log.info("Leaving: no runs are queued for jobs in %s.", layout.root.resolve())
        return
    job = BatchJob(submitter, id, float(walltime), script)
    for number in (signal.SIGTERM, signal.SIGINT, signal.SIGHUP, signal.SIGUSR2):
        signal.signal(number, lambda *_: setattr(job, "is_signalled", True))
    _log.info("Job %s has started on %s.", id, this_node())
    try:
        job.run()
    except Exception as error:  # or the driver would submit it again, for ever
        with contextlib.suppress(OSError):
            log = layout.cluster / "logs" / f"{id}.log"
            message = f"Job {id} went wrong: {error!r}. See {log}. Finished runs are safe; resume."
            submitter.queue.record_fault(StoppedError(message))
        raise


if __name__ == "__main__":
    main()
