"""Tell everyone of a run in progress: its state in `active/`, what it prints, and its record."""

import contextlib
import os
import socket
import time
from collections.abc import Callable
from pathlib import Path

import numpy as np

from campaign._simulate.machine import job_id
from campaign._simulate.messages import (
    CONSOLE,
    STDERR,
    STDOUT,
    Batch,
    Failed,
    Outcome,
    SimulatorSpec,
)
from campaign._simulate.run_folders import folders_of_runs
from campaign._store.active import HEARTBEAT_SECONDS, ActivePaths, ActiveRun, record_loss
from campaign._store.records import Record, append_record, pack_runs

_COPY_SECONDS = 1.0
_COPY_BYTES = 1 << 16  # the most that is copied each time
_MAX_COPY_BYTES = 1 << 22


class TrackedRun:
    """One attempt at a run that lasts long enough to be seen."""

    def __init__(self, simulator: SimulatorSpec, scratch: Path, point: int, replicate: int) -> None:
        self._simulator = simulator
        self.paths = ActivePaths.of(simulator.layout, point, replicate)
        self.folder = folders_of_runs(simulator, scratch) / self.paths.folder.name
        self.state = ActiveRun(point, replicate)
        prints = [self.folder / STDOUT, self.folder / STDERR]
        self._prints = [scratch / CONSOLE] if simulator.function else prints
        self._copied = (
            {} if self._prints[0].parent == self.paths.folder else dict.fromkeys(self._prints, 0)
        )
        self._next_beat = self._next_copy = 0.0

    def begin(self, seconds: float = 0.0) -> None:
        """Take the run over from whoever had it before. It began `seconds` ago."""
        if earlier := self.paths.read():
            record_loss(self._simulator.layout, earlier)
        self._claim(seconds)

    def observe(self, seconds: float, resident_bytes: Callable[[], int]) -> bool:
        """Call this often, with the running time of the present segment. False means: end it."""
        state = self.state
        state.seconds = state.earlier_seconds + seconds
        if time.time() - state.beat > 1.5 * HEARTBEAT_SECONDS and self.is_taken_over():
            return False
        if seconds >= self._next_beat:
            self._next_beat = seconds + min(max(seconds / 4, 1), HEARTBEAT_SECONDS)
            state.memory = max(state.memory, resident_bytes())
            self.paths.write(state, sync=False)
        elif time.time() - state.beat > HEARTBEAT_SECONDS:  # it is suspended, but not dead
            self.paths.write(state, sync=False)
        if seconds >= self._next_copy:
            self._next_copy = seconds + _COPY_SECONDS
            self._copy_output()
            return not self._must_save()
        return True

    def _must_save(self) -> bool:
        return False

    def is_taken_over(self) -> bool:
        return False

    def record(self, outcome: Outcome, memory: float) -> None:
        """Write the record of a run that has ended for good."""
        state, is_failed = self.state, isinstance(outcome.value, Failed)
        record = Record(
            state.cores,
            outcome.seconds,
            outcome.seconds if is_failed else min(state.lost_seconds, outcome.seconds),
            state.host,
            state.job,
            state.start,
            state.segments,
            max(state.memory, memory),
            pack_runs(np.array([state.point]), np.array([state.replicate])),
        )
        append_record(self._simulator.layout, record)
        self._copy_output()

    def discard(self, seconds: float) -> None:
        """Give up the attempt, which took `seconds` in all."""
        self.state.seconds = seconds
        record_loss(self._simulator.layout, self.state)
        self.remove()

    def undo_segment(self) -> None:
        self.discard(self.state.seconds)

    def remove(self) -> None:
        self.paths.remove()

    def _claim(self, seconds: float) -> None:
        state, simulator = self.state, self._simulator
        state.host, state.job, state.pid = socket.gethostname(), job_id(), os.getpid()
        state.cores, state.start = simulator.cores, state.start or time.time() - seconds
        state.folder = str(self.folder) if simulator.needs_folder else ""
        state.prints = list(map(str, self._prints))
        state.segments += 1

    def _copy_output(self) -> None:
        """Append what is new to the shared copy, which other hosts can follow."""
        for path, start in self._copied.items():
            with contextlib.suppress(OSError), path.open("rb") as source:
                end = self._copied[path] = source.seek(0, os.SEEK_END)
                if end > start:
                    source.seek(start := max(start, end - _COPY_BYTES))
                    with self.paths.output.open("ab") as copy:
                        if copy.tell() > _MAX_COPY_BYTES:
                            copy.truncate(0)
                        copy.write(source.read(end - start))


def record_short_runs(
    simulator: SimulatorSpec, batch: Batch, outcomes: list[Outcome], start: float, memory: float
) -> None:
    """One record for runs that followed each other from the time `start`."""
    if outcomes:
        rows, seconds, _ = zip(*outcomes, strict=True)
        taken = np.array(rows)
        lost = sum(seconds for _, seconds, value in outcomes if type(value) is Failed)
        runs = pack_runs(batch.point[taken], batch.replicate[taken])
        where = socket.gethostname(), job_id()
        record = Record(simulator.cores, sum(seconds), lost, *where, start, 1, memory, runs)
        append_record(simulator.layout, record)
