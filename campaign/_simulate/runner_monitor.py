"""Start a runner process, enforce the timeout and the walltime, and clean up when it dies."""

import math
import os
import subprocess
import sys
import tempfile
import time
from collections import defaultdict
from collections.abc import Callable
from dataclasses import dataclass, field
from enum import Enum
from multiprocessing.connection import Connection, Pipe, wait
from pathlib import Path
from typing import Any

from campaign._simulate import runner
from campaign._simulate.messages import CONSOLE, Batch, Failed, Outcome, SimulatorSpec
from campaign._simulate.process_tree import ProcessTree
from campaign._simulate.processes import end_descendants, python_command, reap
from campaign._simulate.run_folders import folders_of_runs
from campaign._simulate.runner import SharedResults
from campaign._simulate.simulation import exit_failure, output_tail
from campaign._simulate.text_search import tail
from campaign._store.layout import run_name
from campaign._store.outcomes import UNREADABLE
from campaign._util.errors import CampaignError
from campaign._util.words import format_duration

_CAN_FORK = sys.platform != "darwin"  # there, system libraries may crash in a forked child
_POLL_SECONDS = 0.1
_PARSING_GRACE_SECONDS = 2.0
_GRACE_SECONDS, _MAX_GRACE_SECONDS = 5.0, 60.0  # from SIGTERM to SIGKILL
_PAUSE_SECONDS = 1.0  # a longer gap between two polls means that the whole job was suspended
# If the supervisor is killed outright, this shell's input closes. It then ends the supervisor's own
# session (where there is a /proc to list it) and the runner's group. A launcher first gets SIGTERM
# and a moment, or its ranks would live on.
_SENTINEL = """
trap '' TERM HUP INT
session=$1 runner=$2
read line
end() {
  signal=$1 names=$2 none=1
  for stat in /proc/[0-9]*/stat; do
    read -r line <"$stat" || continue
    case $line in *\\($names\\)*) ;; *) continue ;; esac
    set -- ${line##*) }
    [ "$4" = "$session" ] && [ "${line%% *}" != $$ ] && kill -$signal "${line%% *}" && none=0
  done 2>/dev/null
  return $none
}
kill -9 $runner
end TERM srun && sleep 2
end TERM 'mpi[re][ux][ne]*' && sleep 2
end KILL '*'
end KILL '*'
kill -9 0
"""


_Event = Enum("_Event", "MESSAGE TIMEOUT DEADLINE DIED WORKER_GONE")
# Called ten times a second with the row in progress and its running time. False withdraws the run.
Observer = Callable[[int, float], bool]


@dataclass(frozen=True)
class Segment:
    """The bounds of a run in this job: when it gets its restart signal, and when it is ended."""

    number: int = 0
    earlier_seconds: float = 0.0
    signal_at: float = math.inf
    end_at: float = math.inf
    has_saved_within: Callable[[float], bool] = lambda seconds: False


@dataclass
class RunnerReply:
    """The result of one request to the runner."""

    outcomes: list[Outcome] = field(default_factory=list)
    fault: CampaignError | None = None
    worker_gone: bool = False  # the worker has gone, or has withdrawn the batch
    signalled: bool = False  # the run was asked to save
    timed_out: bool = False
    cut_short: bool = False  # the job's time ran out
    unfinished_seconds: float = 0.0  # of a run that was ended, and has no outcome
    ended_at: float = field(default_factory=time.time)
    peak_memory: float = 0.0  # in bytes, of one process in these runs or in earlier ones
    is_new_peak: bool = False  # it was in these


def _unnamed_file(folder: Path) -> int:
    with tempfile.TemporaryFile(dir=folder) as file:
        return os.dup(file.fileno())


class RunnerMonitor:
    """Owns one runner at a time, and replaces it when it dies."""

    def __init__(self, simulator: SimulatorSpec, scratch: Path, worker: Connection) -> None:
        self._simulator, self._scratch, self._worker = simulator, scratch, worker
        self._shared = SharedResults(-1 if _CAN_FORK else _unnamed_file(scratch))
        self._runner: Connection | None = None
        self._code: int | None = None
        self._suspended: dict[int, float] = defaultdict(float)  # seconds, by row
        self._signalled_at: float | None = None
        self.warnings: list[str] = []

    def start(self) -> RunnerReply | None:
        """Start a runner unless one is alive. Return None, or else why that failed."""
        for _ in range(3):
            if self._runner and not self._runner.poll():
                return None
            self.end()
            self._launch()
            event, message = self._next_event(Segment(), lambda row, seconds: True)
            if event is _Event.MESSAGE and not isinstance(message, CampaignError):
                self.warnings += message
                return None
            death = exit_failure(self.end(), tail(self._scratch / CONSOLE))
            if event is not _Event.DIED:
                return RunnerReply(fault=message, worker_gone=event is _Event.WORKER_GONE)
            if not death.from_outside:
                break
        fault = f"{self._simulator.origin}: loading the simulator ended with {death.cause}."
        return RunnerReply(fault=CampaignError(f"{fault}\n{death.log}".strip()))

    def run(
        self, batch: Batch, rows: list[int], until: float, segment: Segment, observe: Observer
    ) -> RunnerReply:
        """Have the runner do these rows, starting none after the monotonic time `until`."""
        if (failed_start := self.start()) is not None:
            return failed_start
        assert self._runner is not None
        shared, peak = self._shared, self._shared.peak_memory
        shared.clear()
        self._suspended.clear()
        self._signalled_at = None
        try:
            self._runner.send((batch, rows, until, segment.number))
        except OSError:
            self.end()
            return RunnerReply()
        event, message = self._next_event(segment, observe)
        if event is _Event.MESSAGE and not isinstance(message, CampaignError):
            too_big, warnings = message
            self.warnings += warnings
            reply = RunnerReply(shared.outcomes() + too_big, peak_memory=shared.peak_memory)
            reply.is_new_peak = 0 < peak < reply.peak_memory
        else:
            reply = self._interrupt(batch, segment, event, message)
        reply.signalled = self._signalled_at is not None
        if paused := self._suspended:
            reply.outcomes = [
                Outcome(row, max(seconds - paused.get(row, 0), 0), value)
                for row, seconds, value in reply.outcomes
            ]
        return reply

    def resident_bytes(self) -> int:
        return self._tree.resident_bytes()

    def end(self, grace: float = 0.0) -> int:
        """End the runner and all that it started, and return its exit code."""
        if self._runner is None:
            return 0
        if grace:
            self._shared.halt()
            self._tree.terminate(grace)
        codes = end_descendants()
        self._runner.close()
        self._runner = None
        os.close(self._sentinel_pipe)
        self._sentinel.wait()
        return codes.get(self._pid, -9) if self._code is None else self._code

    def _interrupt(
        self, batch: Batch, segment: Segment, event: _Event, message: Any
    ) -> RunnerReply:
        """End the run in progress, which fails if it timed out or took the runner with it."""
        shared, grace = self._shared, _GRACE_SECONDS
        if event is _Event.WORKER_GONE:
            self._let_it_save(segment)
        elif event is _Event.TIMEOUT:
            grace = min(max(grace, (self._simulator.timeout or 0) / 20), _MAX_GRACE_SECONDS)
        reply = RunnerReply(
            fault=message if event is _Event.MESSAGE else None,
            worker_gone=event is _Event.WORKER_GONE,
            cut_short=event is _Event.DEADLINE,
        )
        seconds, code = shared.seconds, self.end(grace)
        reply.outcomes, row = shared.outcomes(), shared.row
        if row is not None:
            reply.timed_out = (event, message) == (_Event.TIMEOUT, row)
            if reply.timed_out or event is _Event.DIED:
                failure = self._failure_of(batch, row, None if reply.timed_out else code)
                reply.outcomes.append(Outcome(row, seconds, failure))
            else:
                reply.unfinished_seconds = max(seconds - self._suspended.get(row, 0), 0)
        return reply

    def _ask_to_save(self) -> None:
        restart, shared = self._simulator.restart, self._shared
        is_running = shared.row is not None and not shared.parsing
        if restart and restart.signal and is_running and self._signalled_at is None:
            self._tree.ask_to_save(restart.signal)
            self._signalled_at = time.monotonic()

    def _let_it_save(self, segment: Segment) -> None:
        """Wait for a run that has a restart signal to exit, or to stop writing its files."""
        assert self._runner is not None
        self._ask_to_save()
        while self._signalled_at is not None and not self._runner.poll(_POLL_SECONDS):
            waited = time.monotonic() - self._signalled_at
            if waited > _GRACE_SECONDS and (
                waited > _MAX_GRACE_SECONDS or not segment.has_saved_within(_GRACE_SECONDS)
            ):
                return

    def _launch(self) -> None:
        ours, theirs = Pipe()
        self._shared.clear()
        self._pid, self._code = os.fork() if _CAN_FORK else self._spawn(theirs), None
        if not self._pid:
            ours.close()
            self._worker.close()
            runner.serve(self._simulator, self._scratch, self._shared, theirs)
        theirs.close()
        self._runner = ours
        if _CAN_FORK:
            os.setpgid(self._pid, self._pid)
        else:
            ours.send((self._simulator, self._scratch))
        read_end, self._sentinel_pipe = os.pipe()
        self._sentinel = subprocess.Popen(
            ["/bin/sh", "-c", _SENTINEL, "sentinel", str(os.getpid()), str(self._pid)],
            stdin=read_end,
            process_group=self._pid,
        )
        os.close(read_end)
        self._tree = ProcessTree(self._simulator, self._scratch.name, self._pid, self._sentinel.pid)

    def _spawn(self, channel: Connection) -> int:
        """Start the runner in a new interpreter, and in a process group of its own."""
        inherited = channel.fileno(), self._shared.descriptor
        command = python_command(runner.__name__, *map(str, inherited))
        try:
            for descriptor in inherited:
                os.set_inheritable(descriptor, True)
            return os.posix_spawn(command[0], command, os.environ, setpgroup=0)
        finally:
            os.set_inheritable(self._shared.descriptor, False)

    def _next_event(self, segment: Segment, observe: Observer) -> tuple[_Event, Any]:
        """Wait for an event. A MESSAGE comes with its content, and a TIMEOUT with its row."""
        assert self._runner is not None
        shared, timeout = self._shared, self._simulator.timeout
        row, polled, sampled = shared.row, time.monotonic(), time.monotonic()
        while True:
            ready = wait([self._runner, self._worker], _POLL_SECONDS)
            now = time.monotonic()
            if now - polled > _PAUSE_SECONDS:
                self._note_suspension(row, now - polled)
                sampled = now
            polled = now
            self._code = reap().get(self._pid, self._code)
            if self._runner in ready or self._runner.poll():
                try:
                    return _Event.MESSAGE, self._runner.recv()
                except (EOFError, OSError):
                    return _Event.DIED, None
            if self._code is not None:  # its children may hold its pipe open
                return _Event.DIED, None
            if ready or time.time() > segment.end_at:
                end = now + _PARSING_GRACE_SECONDS
                while shared.parsing and time.monotonic() < end and not self._runner.poll(0.01):
                    pass  # the simulator has finished, so its result is worth a short wait
                return _Event.WORKER_GONE if ready else _Event.DEADLINE, None
            if (row := shared.row) is None:
                continue
            if shared.parsing:
                if timeout and shared.seconds - self._suspended.get(row, 0) > max(timeout, 600):
                    return _Event.TIMEOUT, row
                continue
            seconds = shared.seconds - self._suspended.get(row, 0)
            is_late = bool(timeout and segment.earlier_seconds + seconds > timeout)
            if is_late or now - sampled > _PAUSE_SECONDS:
                if self._tree.is_suspended():
                    self._suspended[row] += now - sampled
                elif is_late:
                    return _Event.TIMEOUT, row
                sampled = now
            if not observe(row, seconds):
                return _Event.WORKER_GONE, None
            if time.time() > segment.signal_at:
                self._ask_to_save()
                polled = time.monotonic()  # reaching other nodes takes a while

    def _note_suspension(self, last_seen: int | None, seconds: float) -> None:
        """Credit the run of the last poll, and one that has begun since."""
        if last_seen is not None:
            self._suspended[last_seen] += seconds
        if (row := self._shared.row) is not None and row != last_seen:
            self._suspended[row] += min(seconds, self._shared.seconds)

    def _failure_of(self, batch: Batch, row: int, code: int | None) -> Failed:
        """The failure of the run in progress, from an exit code or None for a timeout."""
        folder = folders_of_runs(self._simulator, self._scratch) / run_name(
            batch.point[row], batch.replicate[row]
        )
        log = f"{output_tail(folder)}\n{tail(self._scratch / CONSOLE)}".strip()
        if code is None:
            failure = Failed(f"timeout after {format_duration(self._simulator.timeout or 0)}", log)
        else:
            failure = exit_failure(code, log)
        if self._shared.parsing and not failure.from_outside:
            return Failed(f"{UNREADABLE}the outputs: {failure.cause}", log, unreadable=True)
        return failure
