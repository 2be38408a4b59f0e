"""Start a supervisor process from a worker, and send it batches."""

import contextlib
import subprocess
from collections.abc import Callable
from multiprocessing.connection import Pipe

from campaign._simulate.launch import within_share
from campaign._simulate.machine import gpu_environment
from campaign._simulate.messages import Batch, Report, SimulatorSpec
from campaign._simulate.processes import environment, python_command

_POLL_SECONDS = 0.2


class SupervisorClient:
    """A connection to a supervisor. If it closes, or this process dies, all its runs are killed."""

    def __init__(self, simulator: SimulatorSpec, gpus: tuple[str, ...] = ()) -> None:
        self.simulator, self.gpus = simulator, gpus
        self.longest = 0.0  # seconds that its longest successful run took
        self._connection, child_end = Pipe()
        self._process = subprocess.Popen(
            python_command("campaign._simulate.supervisor", str(child_end.fileno())),
            stdin=subprocess.DEVNULL,
            stdout=subprocess.DEVNULL,
            pass_fds=[child_end.fileno()],
            env=within_share(simulator, environment(gpu_environment(gpus) | simulator.env)),
            start_new_session=True,  # so that it outlives a killed group, long enough to clear up
        )
        child_end.close()
        with contextlib.suppress(OSError):
            self._connection.send(simulator)

    @property
    def is_open(self) -> bool:
        return not self._connection.closed and self._process.poll() is None

    def run(self, batch: Batch, is_withdrawn: Callable[[], bool] = bool) -> Report:
        """Wait for the batch. The report is `lost` if it is cancelled or the supervisor dies."""
        with contextlib.suppress(EOFError, OSError):
            self._connection.send(batch)
            while not (ready := self._connection.poll(_POLL_SECONDS)) and not is_withdrawn():
                pass
            if ready:
                report: Report = self._connection.recv()
                if results := report.results:
                    self.longest = float(results.duration[results.good].max(initial=self.longest))
                return report
        self.close()
        return Report(lost=True)

    def close(self, patience: float = 15) -> None:
        self._connection.close()
        with contextlib.suppress(subprocess.TimeoutExpired):
            self._process.wait(patience)
