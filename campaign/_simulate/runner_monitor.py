"""Start a runner process, enforce the timeout, and clean up when it dies."""

import os
import subprocess
import time
from dataclasses import dataclass, field
from enum import Enum
from multiprocessing.connection import Connection, Pipe, wait
from pathlib import Path
from typing import Any

from campaign._simulate import runner
from campaign._simulate.messages import Batch, Failed, Outcome, SimulatorSpec
from campaign._simulate.processes import end_descendants, reap
from campaign._simulate.runner import SharedResults
from campaign._simulate.simulation import CONSOLE, exit_failure, output_tail
from campaign._simulate.text_search import tail
from campaign._store.layout import run_name
from campaign._store.outcomes import UNREADABLE
from campaign._util.errors import CampaignError
from campaign._util.words import format_duration

_POLL_SECONDS = 0.1
_PARSING_GRACE_SECONDS = 2.0
# If the supervisor is killed outright, this shell's input closes. It then ends the supervisor's own
# session (where there is a /proc to list it) and the runner's group.
_SENTINEL = """
trap '' TERM HUP INT
session=$1
read line
for stat in /proc/[0-9]*/stat /proc/[0-9]*/stat; do
  read -r line <"$stat" || continue
  set -- ${line##*) }
  [ "$4" = "$session" ] && [ "${line%% *}" != $$ ] && kill -9 "${line%% *}"
done 2>/dev/null
kill -9 0
"""


_Event = Enum("_Event", "MESSAGE TIMEOUT DIED WORKER_GONE")


@dataclass
class RunnerReply:
    """The result of one request to the runner."""

    outcomes: list[Outcome] = field(default_factory=list)
    fault: CampaignError | None = None
    worker_gone: bool = False  # the worker has gone, or has withdrawn the batch


class RunnerMonitor:
    """Owns one runner at a time, and replaces it when it dies."""

    def __init__(self, simulator: SimulatorSpec, scratch: Path, worker: Connection) -> None:
        self._simulator, self._scratch, self._worker = simulator, scratch, worker
        self._shared = SharedResults()
        self._runner: Connection | None = None
        self._code: int | None = None
        self.warnings: list[str] = []

    def start(self) -> RunnerReply | None:
        """Start a runner unless one is alive. Return None, or else why that failed."""
        for _ in range(3):
            if self._runner and not self._runner.poll():
                return None
            self.end()
            self._fork()
            event, message = self._next_event()
            if event is _Event.MESSAGE and not isinstance(message, CampaignError):
                self.warnings = message
                return None
            death = exit_failure(self.end(), tail(self._scratch / CONSOLE))
            if event is not _Event.DIED:
                return RunnerReply(fault=message, worker_gone=event is _Event.WORKER_GONE)
            if not death.from_outside:
                break
        fault = f"{self._simulator.origin}: loading the simulator ended with {death.cause}."
        return RunnerReply(fault=CampaignError(f"{fault}\n{death.log}".strip()))

    def run(self, batch: Batch, rows: list[int], until: float) -> RunnerReply:
        """Have the runner do these rows, starting none after the monotonic time `until`."""
        if (failed_start := self.start()) is not None:
            return failed_start
        assert self._runner is not None
        self._shared.clear()
        try:
            self._runner.send((batch, rows, until))
        except OSError:
            self.end()
            return RunnerReply()
        event, message = self._next_event()
        if event is _Event.MESSAGE and not isinstance(message, CampaignError):
            return RunnerReply(self._shared.outcomes() + message)
        code = self.end()
        done = RunnerReply(self._shared.outcomes(), worker_gone=event is _Event.WORKER_GONE)
        row, died = self._shared.row, event is _Event.DIED
        if event is _Event.MESSAGE:
            done.fault = message
        elif row is not None and (died or (event, message) == (_Event.TIMEOUT, row)):
            failure = self._failure_of(batch, row, code if died else None)
            done.outcomes.append(Outcome(row, self._shared.seconds, failure))
        return done

    def end(self) -> int:
        """End the runner and all that it started, and return its exit code."""
        if self._runner is None:
            return 0
        codes = end_descendants()
        self._runner.close()
        self._runner = None
        os.close(self._sentinel_pipe)
        self._sentinel.wait()
        return codes.get(self._pid, -9) if self._code is None else self._code

    def _fork(self) -> None:
        ours, theirs = Pipe()
        self._shared.clear()
        self._pid, self._code = os.fork(), None
        if not self._pid:
            ours.close()
            self._worker.close()
            runner.serve(self._simulator, self._scratch, self._shared, theirs)
        theirs.close()
        self._runner = ours
        os.setpgid(self._pid, self._pid)
        read_end, self._sentinel_pipe = os.pipe()
        self._sentinel = subprocess.Popen(
            ["/bin/sh", "-c", _SENTINEL, "sentinel", str(os.getpid())],
            stdin=read_end,
            process_group=self._pid,
        )
        os.close(read_end)

    def _next_event(self) -> tuple[_Event, Any]:
        """Wait for an event. A MESSAGE comes with its content, and a TIMEOUT with its row."""
        assert self._runner is not None
        shared, timeout = self._shared, self._simulator.timeout
        while True:
            ready = wait([self._runner, self._worker], _POLL_SECONDS)
            self._code = reap().get(self._pid, self._code)
            if self._runner in ready or self._runner.poll():
                try:
                    return _Event.MESSAGE, self._runner.recv()
                except (EOFError, OSError):
                    return _Event.DIED, None
            if self._code is not None:  # its children may hold its pipe open
                return _Event.DIED, None
            if ready:
                end = time.monotonic() + _PARSING_GRACE_SECONDS
                while shared.parsing and time.monotonic() < end and not self._runner.poll(0.01):
                    pass  # the simulator has finished, so its result is worth a short wait
                return _Event.WORKER_GONE, None
            if timeout and (row := shared.row) is not None:
                limit = max(timeout, 600) if shared.parsing else timeout
                if shared.seconds > limit:
                    return _Event.TIMEOUT, row

    def _failure_of(self, batch: Batch, row: int, code: int | None) -> Failed:
        """The failure of the run in progress, from an exit code or None for a timeout."""
        folder = self._scratch / run_name(batch.point[row], batch.replicate[row])
        log = f"{output_tail(folder)}\n{tail(self._scratch / CONSOLE)}".strip()
        if code is None:
            failure = Failed(f"timeout after {format_duration(self._simulator.timeout or 0)}", log)
        else:
            failure = exit_failure(code, log)
        if self._shared.parsing and not failure.from_outside:
            return Failed(f"{UNREADABLE}the outputs: {failure.cause}", log, unreadable=True)
        return failure
