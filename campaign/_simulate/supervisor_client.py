"""The worker's end of the line to a supervisor."""

import contextlib
import subprocess
from collections.abc import Callable
from multiprocessing.connection import Pipe
from typing import Self

from campaign._simulate.messages import Batch, Report, SimulatorSpec
from campaign._simulate.processes import environment, python_command

_POLL_SECONDS = 0.2


class SupervisorClient:
    """Closing the line, by choice or by dying, ends the supervisor and all its runs."""

    def __init__(self, simulator: SimulatorSpec) -> None:
        self.simulator = simulator
        self.longest = 0.0  # of its good runs
        self._line, theirs = Pipe()
        self._process = subprocess.Popen(
            python_command("campaign._simulate.supervisor", str(theirs.fileno())),
            stdin=subprocess.DEVNULL,
            stdout=subprocess.DEVNULL,
            pass_fds=[theirs.fileno()],
            env=environment(simulator.cores),
            start_new_session=True,  # so that it outlives a killed group, long enough to clear up
        )
        theirs.close()
        with contextlib.suppress(OSError):
            self._line.send(simulator)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    @property
    def is_open(self) -> bool:
        return not self._line.closed and self._process.poll() is None

    def run(self, batch: Batch, is_withdrawn: Callable[[], bool] = bool) -> Report:
        with contextlib.suppress(EOFError, OSError):
            self._line.send(batch)
            while not (ready := self._line.poll(_POLL_SECONDS)) and not is_withdrawn():
                pass
            if ready:
                report: Report = self._line.recv()
                if results := report.results:
                    self.longest = float(results.duration[results.good].max(initial=self.longest))
                return report
        self.close()
        return Report(lost=True)

    def close(self) -> None:
        self._line.close()
        with contextlib.suppress(subprocess.TimeoutExpired):
            self._process.wait(15)
