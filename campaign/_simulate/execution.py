"""The attempts at one batch: retry runs, save their results, and keep their folders."""

import contextlib
import shutil
import time
from collections import Counter
from multiprocessing.connection import Connection
from pathlib import Path

from campaign._simulate.job_health import has_lost_a_node, is_preempted
from campaign._simulate.machine import job_id
from campaign._simulate.messages import (
    BATCH_SECONDS,
    Batch,
    Failed,
    Outcome,
    Report,
    SimulatorSpec,
    to_results,
)
from campaign._simulate.programs import check_programs
from campaign._simulate.run_folders import folders_of_runs, needs_shared_folder, store_or_delete
from campaign._simulate.runner import worker_os_error
from campaign._simulate.runner_monitor import RunnerMonitor, RunnerReply, Segment
from campaign._simulate.segments import RestartableRun, SharedRun
from campaign._simulate.tracking import TrackedRun, record_short_runs
from campaign._simulate.walltime import has_time
from campaign._simulate.watching import EditedError, Watcher
from campaign._store.layout import run_name
from campaign._util.durable import write_atomically
from campaign._util.errors import CampaignError

# A dying batch job or node signals the simulator just before its worker. So such a run waits and,
# if the worker survives, is tried again at no cost to its retries.
_FREE_RETRIES = 2
_SIGNAL_PAUSE_SECONDS = 1.0
_STEP_PAUSE_SECONDS = 0.3
_DEAD_NODE_SECONDS = 600.0  # for the batch system to notice; Slurm's default is 300
_PREEMPTION_SECONDS = 3600.0  # longer than a site's grace time
_SHOWN_AFTER_SECONDS = 1.0  # for one run among several; a lone one is shown at once
_MAX_SAVED_BYTES = 4_000_000  # a batch ends here, since each save writes all its results again


class BatchExecution:
    """Does a batch in rounds of about a second, or of one run, and saves the results of each."""

    def __init__(
        self,
        simulator: SimulatorSpec,
        scratch: Path,
        monitor: RunnerMonitor,
        watcher: Watcher,
        worker: Connection,
        batch: Batch,
    ) -> None:
        self._simulator, self._scratch, self._batch = simulator, scratch, batch
        self._monitor, self._watcher, self._worker = monitor, watcher, worker
        self._edit: CampaignError | None = None  # found while a run was in progress
        self._folders = folders_of_runs(simulator, scratch)
        self._final: list[Outcome] = []
        self._failures: Counter[tuple[int, bool]] = Counter()  # by (row, killed from outside)
        self._tracked: dict[int, TrackedRun] = {}  # of this round, by row
        self._report = Report()
        self._saved_bytes = 0

    def run(self) -> Report:
        report, batch = self._report, self._batch
        self._get_ready()
        self._start = self._saved_at = time.monotonic()
        rows = list(range(len(batch)))
        try:
            while rows and not (report.fault or report.lost or report.out_of_time):
                if not has_time(self._simulator.restart, batch.need, batch.opened, batch.deadline):
                    report.out_of_time = True
                elif needs_shared_folder(self._simulator):
                    rows = self._do_shared_run(rows)
                else:
                    rows = self._do_round(rows, Segment(end_at=batch.deadline))
                if rows and not (report.fault or report.lost or report.out_of_time):
                    self._get_ready()
        except OSError as error:
            report.fault = worker_os_error(error)
        if report.lost or report.out_of_time or self._saved_bytes:
            self._save()
        report.warnings, self._monitor.warnings = self._monitor.warnings, []
        return report

    def _get_ready(self) -> None:
        """Have a runner that loaded the recorded simulator, or else report why not."""
        report = self._report
        if failed_start := self._monitor.start():
            report.fault, report.lost = failed_start.fault, failed_start.worker_gone
        if not report.lost and (fault := self._watcher.before_runs(self._batch)):
            report.fault = fault
            self._monitor.end()
        is_ready = len(self._batch) and not (report.fault or report.lost)
        if is_ready and (other := check_programs(self._simulator)):
            report.fault = self._watcher.after_runs() or other  # it may have been edited just now

    def _do_shared_run(self, rows: list[int]) -> list[int]:
        kind = RestartableRun if self._simulator.restart else SharedRun
        run = kind(self._simulator, self._scratch, *self._run_in(rows[0]))
        if not run.acquire():
            self._report.lost = self._worker.poll(_SIGNAL_PAUSE_SECONDS)
            return rows
        try:
            self._tracked[rows[0]] = run
            return self._do_round(rows, run.begin_segment(self._batch), run)
        finally:
            run.release()

    def _do_round(
        self, rows: list[int], segment: Segment, run: SharedRun | None = None
    ) -> list[int]:
        """Return the rows still to do."""
        report, batch, began = self._report, self._batch, time.time()
        until = min(self._saved_at + BATCH_SECONDS, self._start + batch.seconds)
        reply = self._monitor.run(batch, rows[:1] if run else rows, until, segment, self._observe)
        report.seconds = time.monotonic() - self._start
        self._wait_for_the_jobs_end(reply)
        if run and run.is_taken_over():
            report.lost = True
            return rows
        if isinstance(fault := self._edit or self._watcher.after_runs(), EditedError):
            self._discard_round(rows[: len(reply.outcomes) + 1])
            report.fault = fault
            return rows
        report.fault, report.lost = reply.fault, reply.worker_gone
        report.out_of_time = reply.cut_short or (reply.signalled and not reply.worker_gone)
        if isinstance(run, RestartableRun):
            if (outcome := run.end_segment(rows[0], reply)) is None:
                report.cut_short = True
                del self._tracked[rows[0]]
                return rows
            reply.outcomes = [outcome]
        elif reply.cut_short:
            report.overran = reply.unfinished_seconds
        return self._settle(reply, rows, began)

    def _discard_round(self, rows: list[int]) -> None:
        """Leave nothing of runs that may have read an edited file."""
        self._monitor.end()
        for run in self._tracked.values():
            run.undo_segment()
        self._tracked.clear()
        if not needs_shared_folder(self._simulator):
            for row in rows:
                shutil.rmtree(self._folder(row), ignore_errors=True)

    def _observe(self, row: int, seconds: float) -> bool:
        if isinstance(fault := self._watcher.during_runs(), EditedError):
            self._edit = fault
            return False
        run = self._tracked.get(row)
        if run is None and (seconds > _SHOWN_AFTER_SECONDS or len(self._batch) == 1):
            run = self._tracked[row] = TrackedRun(
                self._simulator, self._scratch, *self._run_in(row)
            )
            run.begin(seconds)
        return run is None or run.observe(seconds, self._monitor.resident_bytes)

    def _wait_for_the_jobs_end(self, reply: RunnerReply) -> None:
        """If a run may have ended because its job did, see whether the worker follows it."""
        if not reply.outcomes or reply.worker_gone or reply.signalled:
            return
        last, restart = reply.outcomes[-1], self._simulator.restart
        failure = last.value if isinstance(last.value, Failed) else None
        # Slurm ends a job's steps first. The launcher then fails, or ranks save and exit 0.
        may_be_unfinished = bool(failure or (restart and not restart.done))
        is_doubtful = may_be_unfinished and bool(job_id()) and not reply.timed_out
        pause = self._seconds_until_the_job_ends(has_failed=bool(failure)) if is_doubtful else 0
        if failure and pause:  # if the job lives on after all, the restart files are still sound
            reply.outcomes[-1] = last._replace(value=failure._replace(from_outside=True))
        elif failure and failure.from_outside:
            pause = _SIGNAL_PAUSE_SECONDS
        elif is_doubtful and self._simulator.shape.launcher:
            pause = max(pause, _STEP_PAUSE_SECONDS)
        if pause and self._worker.poll(pause):
            reply.worker_gone, reply.unfinished_seconds = True, reply.outcomes.pop().seconds

    def _seconds_until_the_job_ends(self, *, has_failed: bool) -> float:
        """At most; 0 if the job seems sound. Only a long or a wide run is worth the questions."""
        if not needs_shared_folder(self._simulator):
            return 0
        if is_preempted():
            return _PREEMPTION_SECONDS
        return _DEAD_NODE_SECONDS if has_failed and has_lost_a_node(self._simulator) else 0

    def _settle(self, reply: RunnerReply, rows: list[int], began: float) -> list[int]:
        """Save what is final, and return the rows still to do."""
        report, again, final = self._report, [], []
        for outcome in reply.outcomes:
            row, _, value = outcome
            if isinstance(value, Failed) and self._should_retry(row, value):
                again.append(outcome)
            else:
                final.append(outcome)
        self._final += final
        # A failure's files are kept before it is recorded, so that a crash cannot lose them.
        self._record(final, reply, began)
        self._store_folders(final, failed=True)
        if final:
            report.results = to_results(self._batch, self._final, self._simulator.provenance)
            report.saved = False
        is_due = time.monotonic() - self._saved_at >= BATCH_SECONDS
        if is_due or report.lost or self._simulator.restart:
            self._save()
        self._store_folders(final, failed=False)
        rest = rows[len(reply.outcomes) :]
        for outcome in final:
            if run := self._tracked.pop(outcome.row, None):
                run.remove()
        seconds = {outcome.row: outcome.seconds for outcome in again}
        for row, run in self._tracked.items():
            run.discard(seconds.get(row, run.state.earlier_seconds + reply.unfinished_seconds))
        self._tracked.clear()
        for row in [*seconds, *rest[: not needs_shared_folder(self._simulator)]]:
            shutil.rmtree(self._folder(row), ignore_errors=True)
        if rest and self._is_over():  # start nothing new, but finish the runs that have begun
            begun = {row for row, _ in self._failures}
            rest = [row for row in rest if row in begun]
        return [*seconds, *rest]

    def _is_over(self) -> bool:
        is_late = time.monotonic() - self._start >= self._batch.seconds
        return (
            is_late or self._saved_bytes > _MAX_SAVED_BYTES or self._simulator.layout.stop.exists()
        )

    def _should_retry(self, row: int, failure: Failed) -> bool:
        if failure.is_final:
            return False
        if failure.from_outside and self._failures[row, True] < _FREE_RETRIES:
            self._failures[row, True] += 1
            return True
        self._failures[row, False] += 1
        return not failure.unreadable and self._failures[row, False] <= self._simulator.retries

    def _record(self, final: list[Outcome], reply: RunnerReply, began: float) -> None:
        short = [outcome for outcome in final if outcome.row not in self._tracked]
        record_short_runs(self._simulator, self._batch, short, began, reply.peak_memory)
        for outcome in final if self._tracked else ():
            if run := self._tracked.get(outcome.row):
                is_its_own = reply.is_new_peak or not run.state.memory
                run.record(outcome, reply.peak_memory * is_its_own)

    def _save(self) -> None:
        report, inbox = self._report, self._simulator.layout.inbox
        self._saved_at = time.monotonic()
        if report.results is not None and not report.saved:
            try:
                write_atomically(inbox / self._batch.name, content := report.results.encode())
                report.saved, self._saved_bytes = True, len(content)
            except OSError:
                if report.lost:  # or else the driver gets the results, and reports the full disk
                    from campaign._store.rescue import rescue  # slow to import

                    with contextlib.suppress(OSError, CampaignError):
                        rescue(self._simulator.layout, report.results)

    def _store_folders(self, outcomes: list[Outcome], *, failed: bool) -> None:
        if self._simulator.needs_folder:
            for outcome in outcomes:
                if isinstance(outcome.value, Failed) == failed:
                    if self._batch.replace and not failed:  # it may have failed before
                        old = self._simulator.layout.failed / self._folder(outcome.row).name
                        shutil.rmtree(old, ignore_errors=True)
                    store_or_delete(self._simulator, self._folder(outcome.row), outcome)

    def _run_in(self, row: int) -> tuple[int, int]:
        return int(self._batch.point[row]), int(self._batch.replicate[row])

    def _folder(self, row: int) -> Path:
        return self._folders / run_name(*self._run_in(row))
