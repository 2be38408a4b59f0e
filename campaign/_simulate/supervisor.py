"""The process that executes batches for a worker, and outlives it just long enough to clear up."""

import contextlib
import os
import shutil
import signal
import socket
import sys
import tempfile
from multiprocessing.connection import Connection
from pathlib import Path

from campaign._simulate.execution import BatchExecution
from campaign._simulate.messages import Report, SimulatorSpec
from campaign._simulate.processes import adopt_orphans
from campaign._simulate.runner_monitor import RunnerMonitor
from campaign._simulate.watching import Watcher
from campaign._util.errors import CampaignError, StoppedError

_IDLE_SECONDS = 5.0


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
        monitor, watcher = RunnerMonitor(simulator, scratch, channel), Watcher(simulator)
        try:
            while channel.poll(_IDLE_SECONDS):
                execution = BatchExecution(
                    simulator, scratch, monitor, watcher, channel, channel.recv()
                )
                channel.send(execution.run())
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
