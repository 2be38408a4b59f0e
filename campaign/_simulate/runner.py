"""The process in which users' code runs. It may die at any moment."""

import faulthandler
import io
import os
import signal
import socket
import sys
import time
import traceback
from multiprocessing.connection import Connection
from pathlib import Path
from typing import NoReturn

import numpy as np

from campaign._simulate.messages import Batch, Outcome, SimulatorSpec
from campaign._simulate.shared_results import SharedResults
from campaign._simulate.simulation import CONSOLE, Simulation
from campaign._util.durable import DISK_FULL
from campaign._util.errors import CampaignError, StoppedError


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
                channel.send(_run_rows(simulation, shared, *channel.recv()))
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


def _run_rows(
    simulation: Simulation, shared: SharedResults, batch: Batch, rows: list[int], until: float
) -> list[Outcome]:
    """Run rows until `until`, and at least one. Return an outcome too big for shared memory."""
    simulation.load_batch(batch)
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
