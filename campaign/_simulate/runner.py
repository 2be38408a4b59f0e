"""The process in which users' code runs. It may die at any moment."""

import faulthandler
import io
import mmap
import os
import pickle
import resource
import signal
import socket
import sys
import time
import traceback
from multiprocessing.connection import Connection
from pathlib import Path
from typing import Any, NoReturn

import numpy as np

from campaign._simulate.launch import MARK_VARIABLE, confine_srun
from campaign._simulate.messages import CONSOLE, Batch, Outcome, SimulatorSpec
from campaign._simulate.simulation import Simulation
from campaign._util.durable import DISK_FULL
from campaign._util.errors import CampaignError, StoppedError

_BYTES = 1 << 23
_HEADER_BYTES = 48
_ROW, _SINCE, _PARSING, _END, _HALTED, _PEAK = range(6)


class SharedResults:
    """Finished outcomes, and which run is in progress. Create it before starting the runner.

    A forked runner inherits it. Any other needs it in a file, given by its `descriptor`.
    """

    def __init__(self, descriptor: int = -1) -> None:
        if descriptor >= 0:
            os.ftruncate(descriptor, _BYTES)
        self.descriptor, self._memory = descriptor, mmap.mmap(descriptor, _BYTES)
        self._header = memoryview(self._memory)[:_HEADER_BYTES].cast("d")
        self.clear()

    def clear(self) -> None:
        self._header[_ROW], self._header[_END] = -1, _HEADER_BYTES
        self._header[_HALTED] = 0

    def halt(self) -> None:
        """Accept no more outcomes. A run that is being ended may well exit as if it were done."""
        self._header[_HALTED] = 1

    def note_peak_memory(self, of_function: bool) -> None:
        usage = resource.getrusage(
            resource.RUSAGE_SELF if of_function else resource.RUSAGE_CHILDREN
        )
        self._header[_PEAK] = usage.ru_maxrss * (1 if sys.platform == "darwin" else 1024)

    @property
    def peak_memory(self) -> float:
        """The most bytes that one process has held, in any run of this runner."""
        return float(self._header[_PEAK])

    def begin(self, row: int, now: float) -> None:
        header = self._header
        header[_SINCE], header[_PARSING], header[_ROW] = now, 0, row

    def begin_parsing(self) -> None:
        self._header[_SINCE], self._header[_PARSING] = time.monotonic(), 1

    def record(self, outcome: tuple[int, float, Any]) -> bool:
        """Append an outcome. Return False if there is no room for it."""
        if self._header[_HALTED]:
            os._exit(0)
        content = pickle.dumps(outcome)
        start = int(self._header[_END])
        end = start + len(content)
        if end > _BYTES:
            return False
        self._memory[start:end] = content
        self._header[_END], self._header[_ROW] = end, -1
        return True

    @property
    def row(self) -> int | None:
        """The run in progress."""
        row = int(self._header[_ROW])
        return row if row >= 0 else None

    @property
    def seconds(self) -> float:
        """How long that run has been simulating, or parsing."""
        return time.monotonic() - self._header[_SINCE]

    @property
    def parsing(self) -> bool:
        return self.row is not None and bool(self._header[_PARSING])

    def outcomes(self) -> list[Outcome]:
        self._memory.seek(_HEADER_BYTES)
        found, end = [], self._header[_END]
        while self._memory.tell() < end:
            found.append(Outcome(*pickle.load(self._memory)))
        return found


def main() -> None:
    """Serve in a new interpreter, which was given the channel and the shared results' file."""
    channel, shared = Connection(int(sys.argv[1])), SharedResults(int(sys.argv[2]))
    for descriptor in (channel.fileno(), shared.descriptor):
        os.set_inheritable(descriptor, False)
    simulator, scratch = channel.recv()
    serve(simulator, scratch, shared, channel)


def serve(
    simulator: SimulatorSpec, scratch: Path, shared: SharedResults, channel: Connection
) -> NoReturn:
    """Load the simulator, send its warnings, then do each list of rows that arrives."""
    try:
        try:
            _prepare_process(simulator, scratch)
            simulation = Simulation(simulator, scratch, shared.begin_parsing)
            channel.send(simulation.warnings)
            while True:
                too_big = _run_rows(simulation, shared, *channel.recv())
                shared.note_peak_memory(bool(simulator.function))
                channel.send((too_big, simulation.later_warnings()))
        except CampaignError as error:
            channel.send(error)
        except OSError as error:
            channel.send(worker_os_error(error))
    except BaseException:
        traceback.print_exc()
    finally:
        os._exit(1)


def worker_os_error(error: OSError) -> CampaignError:
    fault = f"A worker on {socket.gethostname()} cannot use {error.filename or 'a file'}"
    if error.errno in DISK_FULL:
        return StoppedError(f"{fault}: {error.strerror}. Free some disk space, then resume.")
    return CampaignError(f"{fault}: {error.strerror or error}. Correct that, then resume.")


def _prepare_process(simulator: SimulatorSpec, scratch: Path) -> None:
    for number in (signal.SIGTERM, signal.SIGHUP, signal.SIGINT):
        signal.signal(number, signal.SIG_DFL)
    console = os.open(scratch / CONSOLE, os.O_WRONLY | os.O_CREAT | os.O_TRUNC | os.O_APPEND, 0o600)
    for descriptor, stream in ((1, sys.stdout), (2, sys.stderr)):
        os.dup2(console, descriptor)
        if isinstance(stream, io.TextIOWrapper):
            stream.reconfigure(line_buffering=True, errors="backslashreplace")
    faulthandler.enable()
    np.random.seed()  # or each runner forked after a crash would draw the same numbers again
    sys.dont_write_bytecode = True
    os.chdir(simulator.base)
    os.environ[MARK_VARIABLE] = scratch.name
    confine_srun(scratch)


def _run_rows(
    simulation: Simulation,
    shared: SharedResults,
    batch: Batch,
    rows: list[int],
    until: float,
    segment: int,
) -> list[Outcome]:
    """Run rows until `until`, and at least one. Return an outcome too big for shared memory."""
    simulation.load_batch(batch, segment)
    clock, runner = time.monotonic, os.getpid()
    for row in rows:
        start = clock()
        shared.begin(row, start)
        value = simulation.run(row)
        end = clock()
        if os.getpid() != runner:  # a child that the simulator forked, and let return
            os._exit(0)
        if not shared.record((row, end - start, value)):
            return [Outcome(row, end - start, value)]
        if end > until:
            break
    return []
