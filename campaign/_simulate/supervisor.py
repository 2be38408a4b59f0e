"""The process that executes batches: it retries runs, saves results and keeps run folders."""

import contextlib
import os
import shutil
import signal
import socket
import sys
import tempfile
import time
from collections import Counter
from multiprocessing.connection import Connection
from pathlib import Path

from campaign._simulate.digests import has_changed
from campaign._simulate.messages import (
    BATCH_SECONDS,
    Batch,
    Failed,
    Outcome,
    Report,
    SimulatorSpec,
    to_results,
)
from campaign._simulate.processes import adopt_orphans
from campaign._simulate.run_folders import store_or_delete
from campaign._simulate.runner import worker_os_error
from campaign._simulate.runner_monitor import RunnerMonitor, RunnerReply
from campaign._store.layout import run_name
from campaign._util.durable import write_atomically
from campaign._util.errors import CampaignError, StoppedError

_IDLE_SECONDS = 5.0
# A dying batch job or node signals the simulator just before its worker. So such a run waits and,
# if the worker survives, is tried again at no cost to its retries.
_FREE_RETRIES = 2
_SIGNAL_PAUSE_SECONDS = 1.0


def main() -> None:
    """Answer batches on the inherited socket until it closes or stays idle."""
    channel = Connection(int(sys.argv[1]))
    os.set_inheritable(channel.fileno(), False)

    def disconnect(*_: object) -> None:
        with contextlib.suppress(OSError), socket.socket(fileno=os.dup(channel.fileno())) as same:
            same.shutdown(socket.SHUT_RDWR)

    for number in (signal.SIGTERM, signal.SIGHUP, signal.SIGINT):
        signal.signal(number, disconnect)
    adopt_orphans()
    with contextlib.suppress(EOFError, ConnectionError):
        simulator = channel.recv()
        try:
            scratch = _make_scratch(simulator)
        except CampaignError as error:
            channel.recv()
            channel.send(Report(fault=error))
            return
        monitor = RunnerMonitor(simulator, scratch, channel)
        try:
            while channel.poll(_IDLE_SECONDS):
                execution = _BatchExecution(simulator, scratch, channel.recv())
                channel.send(execution.run(monitor, channel))
        finally:
            monitor.end()
            shutil.rmtree(scratch, ignore_errors=True)


def _make_scratch(simulator: SimulatorSpec) -> Path:
    wanted = os.path.expanduser(os.path.expandvars(simulator.workdir or ""))
    # A variable that this host does not set, often $TMPDIR, means its usual temporary folder.
    parent = simulator.base / (wanted if wanted and "$" not in wanted else tempfile.gettempdir())
    try:
        parent.mkdir(parents=True, exist_ok=True)
        return Path(tempfile.mkdtemp(prefix="campaign-", dir=parent))
    except OSError as error:
        raise StoppedError(
            f"{simulator.origin}: [simulator] workdir: a worker on {socket.gethostname()} "
            f"cannot write to {parent}: {error.strerror}. Choose another folder."
        ) from None


def _check_watched_files(simulator: SimulatorSpec) -> CampaignError | None:
    """Return an error if a file of the simulator has changed or is not visible here."""
    for file in simulator.watched:
        try:
            if has_changed(file):
                return StoppedError(
                    f"{file.path} changed while the campaign ran, so no more runs start. "
                    "Put it back and resume, or pass `--accept-change`."
                )
        except FileNotFoundError:
            return not_shared_error(file.path)
        except OSError as error:
            return worker_os_error(error)
    return None


def not_shared_error(path: Path) -> CampaignError:
    return CampaignError(
        f"A worker on {socket.gethostname()} cannot see {path}. The simulator's files and the "
        "campaign folder must be on a file system that the workers share, at the same path."
    )


class _BatchExecution:
    """The attempts at one batch. Failures are counted by (row, whether killed from outside)."""

    def __init__(self, simulator: SimulatorSpec, scratch: Path, batch: Batch) -> None:
        self._simulator, self._scratch, self._batch = simulator, scratch, batch
        self._final: list[Outcome] = []
        self._failures: Counter[tuple[int, bool]] = Counter()
        self._report = Report()

    def run(self, monitor: RunnerMonitor, worker: Connection) -> Report:
        report, batch = self._report, self._batch
        report.fault = _check_watched_files(self._simulator)
        if report.fault is None and (failed_start := monitor.start()):
            report.fault, report.lost = failed_start.fault, failed_start.worker_gone
        report.warnings, monitor.warnings = monitor.warnings, []
        start = time.monotonic()
        rows = list(range(len(batch)))
        while rows and not report.fault and not report.lost:
            if batch.deadline - time.time() < batch.need:
                report.out_of_time = True
                break
            done = monitor.run(batch, rows, start + BATCH_SECONDS)
            report.fault, report.lost = done.fault, done.worker_gone
            report.seconds = time.monotonic() - start
            rows = self._record(done, rows)
            if any(self._failures[row, True] for row in rows[:1]):
                report.lost = worker.poll(_SIGNAL_PAUSE_SECONDS)
        if report.lost:
            self._save()
        return report

    def _record(self, done: RunnerReply, rows: list[int]) -> list[int]:
        """Save what is final, and return the rows still to do."""
        report, again, final = self._report, [], []
        for outcome in done.outcomes:
            row, _, value = outcome
            if isinstance(value, Failed) and self._should_retry(row, value):
                again.append(row)
            else:
                final.append(outcome)
        self._final += final
        # A failure's files are kept before it is recorded, so that a crash cannot lose them.
        self._store_folders(final, failed=True)
        if final:
            report.results, report.saved = to_results(self._batch, self._final), False
        late = report.seconds >= BATCH_SECONDS
        if late or report.lost:
            self._save()
        self._store_folders(final, failed=False)
        rest = rows[len(done.outcomes) :]
        for row in again + rest[:1]:
            shutil.rmtree(self._folder(row), ignore_errors=True)
        if late:  # start nothing new, but finish the runs that have begun
            begun = {row for row, _ in self._failures}
            rest = [row for row in rest if row in begun]
        return again + rest

    def _should_retry(self, row: int, failure: Failed) -> bool:
        if failure.from_outside and self._failures[row, True] < _FREE_RETRIES:
            self._failures[row, True] += 1
            return True
        self._failures[row, False] += 1
        return not failure.unreadable and self._failures[row, False] <= self._simulator.retries

    def _save(self) -> None:
        report, inbox = self._report, self._simulator.layout.inbox
        if report.results is not None and not report.saved:
            # If this fails, the driver still gets the results, and reports the full disk.
            with contextlib.suppress(OSError):
                write_atomically(inbox / self._batch.name, report.results.encode())
                report.saved = True

    def _store_folders(self, outcomes: list[Outcome], *, failed: bool) -> None:
        if self._simulator.needs_folder:
            for outcome in outcomes:
                if isinstance(outcome.value, Failed) == failed:
                    if self._batch.replace and not failed:  # it may have failed before
                        old = self._simulator.layout.failed / self._folder(outcome.row).name
                        shutil.rmtree(old, ignore_errors=True)
                    store_or_delete(self._simulator, self._folder(outcome.row), outcome)

    def _folder(self, row: int) -> Path:
        return self._scratch / run_name(self._batch.point[row], self._batch.replicate[row])
