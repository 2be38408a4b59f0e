"""A runner and all that it started, as its supervisor measures, signals and ends them."""

import contextlib
import os
import signal
import subprocess
import time
from collections.abc import Iterator

from campaign._simulate import run_processes as found
from campaign._simulate.launch import MARK_VARIABLE, once_on_each, other_nodes
from campaign._simulate.messages import SimulatorSpec
from campaign._simulate.processes import python_command

_LAUNCHER_SECONDS = 5.0  # for a launcher to take its ranks down
_REMOTE_SECONDS = 30.0


class ProcessTree:
    """`mark` is in the environment of the runner's programs. `sentinel` is no part of the run."""

    def __init__(self, simulator: SimulatorSpec, mark: str, runner: int, sentinel: int) -> None:
        self._simulator, self._mark = simulator, mark
        self._runner, self._sentinel = runner, sentinel

    def is_suspended(self) -> bool:
        return found.is_suspended(self._of_the_run(self._descendants()))

    def resident_bytes(self) -> int:
        """The memory of the run's processes on this node."""
        return found.resident_bytes(self._of_the_run(self._local()))

    def ask_to_save(self, name: str) -> None:
        """Send a signal to the program itself, past any shell or launcher."""
        number, processes = signal.Signals[f"SIG{name}"], self._of_the_run(self._local())
        with self._on_other_nodes(number, "program"):
            found.send(found.program_among(processes, number), number)

    def terminate(self, grace: float) -> None:
        """Send SIGTERM, and wait up to `grace` seconds. What is left must then be killed.

        Launchers come last: they answer SIGTERM by killing their ranks. But they must get it,
        because SIGKILL to `srun` leaves its step alive.
        """
        processes = self._local()
        is_running = any(process.pid != self._runner for process in processes)
        with (
            self._on_other_nodes(signal.SIGTERM, "all") if is_running else contextlib.nullcontext()
        ):
            found.send(found.without_launchers(processes), signal.SIGTERM)
            found.send(processes, signal.SIGCONT)
        self._wait(grace)
        processes = self._descendants()
        if launchers := list(set(processes) - set(found.without_launchers(processes))):
            found.send(launchers, signal.SIGTERM)
            self._wait(_LAUNCHER_SECONDS)

    def _wait(self, seconds: float) -> None:
        end, pause = time.monotonic() + seconds, 0.002
        while self._descendants() and time.monotonic() < end:
            time.sleep(pause := min(2 * pause, 0.1))

    def _descendants(self) -> found.Processes:
        return [p for p in found.living(found.descendants(os.getpid())) if p.pid != self._sentinel]

    def _local(self) -> found.Processes:
        processes = self._descendants()
        if "SLURM_JOB_ID" in os.environ and found.without_launchers(processes) != processes:
            return list({*processes, *found.marked(MARK_VARIABLE, self._mark)})
        return processes

    def _of_the_run(self, processes: found.Processes) -> found.Processes:
        """The runner only waits for a program, but it is where a function runs."""
        return [p for p in processes if self._simulator.function or p.pid != self._runner]

    @contextlib.contextmanager
    def _on_other_nodes(self, number: signal.Signals, whom: str) -> Iterator[None]:
        """Signal the ranks on the run's other nodes, while the caller sees to this one."""
        helper = None
        if nodes := other_nodes(self._simulator.shape):
            words = python_command(found.__name__, MARK_VARIABLE, self._mark, number.name, whom)
            with contextlib.suppress(OSError):
                helper = subprocess.Popen(
                    [*once_on_each(self._simulator, nodes), *words], stdin=subprocess.DEVNULL
                )
        yield
        if helper:
            try:
                helper.wait(_REMOTE_SECONDS)
            except subprocess.TimeoutExpired:
                helper.terminate()
