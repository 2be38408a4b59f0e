"""The process that sees a batch through: retries, the inbox, and the runs' folders."""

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
from campaign._simulate.run_folders import settle
from campaign._simulate.runner import os_fault
from campaign._simulate.runner_monitor import RunnerMonitor, RunnerReply
from campaign._store.layout import run_name
from campaign._util.durable import write_atomically
from campaign._util.errors import CampaignError, StoppedError

_IDLE_SECONDS = 5.0
# A dying job or node signals the simulator a moment before its worker. So such a run waits, and if
# the worker is still there, is tried again at no cost to its retries.
_FREE_RETRIES = 2
_SIGNAL_PAUSE_SECONDS = 1.0


def main() -> None:
    """Answer batches on the inherited socket until it closes or falls silent."""
    channel = Connection(int(sys.argv[1]))
    os.set_inheritable(channel.fileno(), False)

    def hang_up(*_: object) -> None:
        with contextlib.suppress(OSError), socket.socket(fileno=os.dup(channel.fileno())) as same:
            same.shutdown(socket.SHUT_RDWR)

    for number in (signal.SIGTERM, signal.SIGHUP, signal.SIGINT):
        signal.signal(number, hang_up)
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
                channel.send(
                    _Attempts(simulator, scratch, channel.recv()).see_through(monitor, channel)
                )
        finally:
            monitor.end()
            shutil.rmtree(scratch, ignore_errors=True)


def _make_scratch(simulator: SimulatorSpec) -> Path:
    wanted = os.path.expanduser(os.path.expandvars(simulator.workdir or ""))
    # A variable that this host does not set, often $TMPDIR, means its usual temporary folder.
    parent = (
        simulator.base / wanted if wanted and "$" not in wanted else Path(tempfile.gettempdir())
    )
    try:
        parent.mkdir(parents=True, exist_ok=True)
        return Path(tempfile.mkdtemp(prefix="campaign-", dir=parent))
    except OSError as error:
        raise StoppedError(
            f"{simulator.origin}: [simulator] workdir: a worker on {socket.gethostname()} "
            f"cannot write to {parent}: {error.strerror}. Choose another folder."
        ) from None


def _sight_fault(simulator: SimulatorSpec) -> CampaignError | None:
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
            return os_fault(error)
    return None


def not_shared_error(path: Path) -> CampaignError:
    return CampaignError(
        f"A worker on {socket.gethostname()} cannot see {path}. The simulator's files and the "
        "campaign folder must be on a file system that the workers share, at the same path."
    )


class _Attempts:
    def __init__(self, simulator: SimulatorSpec, scratch: Path, batch: Batch) -> None:
        self._simulator, self._scratch, self._batch = simulator, scratch, batch
        self._final: list[Outcome] = []
        self._failures: Counter[tuple[int, bool]] = Counter()
        self._report = Report()

    def see_through(self, monitor: RunnerMonitor, worker: Connection) -> Report:
        report, batch = self._report, self._batch
        report.fault = _sight_fault(self._simulator)
        if report.fault is None and (refusal := monitor.start()):
            report.fault, report.lost = refusal.fault, refusal.orphaned
        report.warnings, monitor.warnings = monitor.warnings, []
        start = time.monotonic()
        rows = list(range(len(batch)))
        while rows and not report.fault and not report.lost:
            if batch.deadline - time.time() < batch.need:
                report.out_of_time = True
                break
            done = monitor.run(batch, rows, start + BATCH_SECONDS)
            report.fault, report.lost = done.fault, done.orphaned
            report.seconds = time.monotonic() - start
            rows = self._sort_out(done, rows)
            if any(self._failures[row, True] for row in rows[:1]):
                report.lost = worker.poll(_SIGNAL_PAUSE_SECONDS)
        if report.lost:
            self._save()
        return report

    def _sort_out(self, done: RunnerReply, rows: list[int]) -> list[int]:
        """Save what is final, and return the rows still to do."""
        report, again, final = self._report, [], []
        for outcome in done.outcomes:
            if isinstance(outcome.value, Failed) and self._deserves_retry(
                outcome.row, outcome.value
            ):
                again.append(outcome.row)
            else:
                final.append(outcome)
        self._final += final
        # A failure's files are kept before it is recorded, since they are all that it has to show.
        self._settle(final, failed=True)
        if final:
            report.results, report.saved = to_results(self._batch, self._final), False
        late = report.seconds >= BATCH_SECONDS
        if late or report.lost:
            self._save()
        self._settle(final, failed=False)
        rest = rows[len(done.outcomes) :]
        for row in again + rest[:1]:
            shutil.rmtree(self._folder(row), ignore_errors=True)
        if late:  # start nothing new, but finish the runs that have begun
            rest = [
                row
                for row in rest
                if (row, True) in self._failures or (row, False) in self._failures
            ]
        return again + rest

    def _deserves_retry(self, row: int, failure: Failed) -> bool:
        if failure.from_outside and self._failures[row, True] < _FREE_RETRIES:
            self._failures[row, True] += 1
            return True
        self._failures[row, False] += 1
        return not failure.unreadable and self._failures[row, False] <= self._simulator.retries

    def _save(self) -> None:
        report = self._report
        if report.results is not None and not report.saved:
            with contextlib.suppress(
                OSError
            ):  # the driver still gets them, and reports a full disk
                write_atomically(
                    self._simulator.layout.inbox / self._batch.name, report.results.encode()
                )
                report.saved = True

    def _settle(self, outcomes: list[Outcome], *, failed: bool) -> None:
        if self._simulator.needs_folder:
            for outcome in outcomes:
                if isinstance(outcome.value, Failed) == failed:
                    if self._batch.replace and not failed:  # it may have failed before
                        old = self._simulator.layout.failed / self._folder(outcome.row).name
                        shutil.rmtree(old, ignore_errors=True)
                    settle(self._simulator, self._folder(outcome.row), outcome)

    def _folder(self, row: int) -> Path:
        return self._scratch / run_name(self._batch.point[row], self._batch.replicate[row])
