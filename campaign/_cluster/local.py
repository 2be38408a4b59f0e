"""Worker processes on this machine.

They are plain subprocesses, not Dask's nannies: those import the user's script again, which breaks
any script that calls `campaign.run` without a `__main__` guard.
"""

import contextlib
import json
import subprocess
import tempfile
from collections.abc import Sequence
from dataclasses import dataclass
from typing import IO

from campaign._cluster.base import Size
from campaign._cluster.owned import MAX_FAILED_STARTS, OwnedCluster
from campaign._simulate.machine import NODES_VARIABLE, gpu_environment, job_nodes, visible_gpus
from campaign._simulate.processes import THREAD_VARIABLES, environment, python_command
from campaign._util.errors import StoppedError


@dataclass
class _Worker:
    process: "subprocess.Popen[bytes]"
    log: IO[bytes]
    place: int  # which share of the GPUs or nodes it has
    has_address: bool = False
    joined: bool = False


class LocalWorkers(OwnedCluster):
    startup_seconds = 3.0

    def __init__(self, workers: int, size: Size, threads: int) -> None:
        super().__init__(workers, size, threads, "127.0.0.1")
        self._processes: dict[str, _Worker] = {}
        self._launched = 0

    def _prepare_workers(self) -> None:
        while len(self._processes) < self.max_workers:
            self._launched += 1
            name = f"local-{self._launched}"
            arguments = ["-", "--name", name, *self._worker_arguments()]
            place = min(set(range(self.max_workers)) - {w.place for w in self._processes.values()})
            log = tempfile.TemporaryFile()  # noqa: SIM115
            process = subprocess.Popen(
                python_command("campaign._cluster.worker", *arguments),
                stdin=subprocess.PIPE,
                stdout=log,
                stderr=log,
                bufsize=0,
                env=environment(dict.fromkeys(THREAD_VARIABLES, "1") | self._share(place)),
                start_new_session=True,  # Ctrl-C is for the driver, which stops them in order
            )
            self._processes[name] = _Worker(process, log, place)

    def _share(self, place: int) -> dict[str, str]:
        """The variables that give a worker nodes or GPUs of its own, as far as they go round."""

        def dealt(items: Sequence[str], each: int) -> tuple[str, ...]:
            start = place % max(len(items) // each, 1) * each
            return tuple(items[start : start + each])

        if self.size.nodes > 1:
            return {NODES_VARIABLE: ",".join(dealt(job_nodes(), self.size.nodes))}
        return gpu_environment(dealt(visible_gpus(), self.size.gpus)) if self.size.gpus else {}

    def _maintain_workers(self) -> None:
        joined = self._joined()
        for name, worker in list(self._processes.items()):
            if name in joined and not worker.joined:
                worker.joined, self._failed_starts = True, 0
            if (code := worker.process.poll()) is not None:
                log = self._release(name)
                self._failed_starts += not worker.joined and code >= 0
                if self._failed_starts >= MAX_FAILED_STARTS:
                    raise StoppedError(f"Workers die as they start. The last one said:\n{log}")
        if self._demands:
            self._prepare_workers()
        has_all = sum(worker.joined for worker in self._processes.values()) == self.max_workers
        self._maintain_seconds = 1.0 if has_all else 0.2
        for worker in self._processes.values():
            if not worker.has_address and worker.process.stdin:
                worker.has_address = True
                with contextlib.suppress(BrokenPipeError):
                    line = json.dumps([self._address, self._keys()])
                    worker.process.stdin.write(line.encode() + b"\n")

    def _end_workers(self) -> None:
        for worker in self._processes.values():
            if worker.process.stdin:
                worker.process.stdin.close()
        for name, worker in list(self._processes.items()):
            try:
                worker.process.wait(5 if worker.joined else 0)
            except subprocess.TimeoutExpired:
                worker.process.kill()
                worker.process.wait()
            self._release(name)

    def _release(self, name: str) -> str:
        """Release a dead worker's files, and return the end of its log."""
        worker = self._processes.pop(name)
        if worker.process.stdin:
            worker.process.stdin.close()
        with worker.log as log:
            log.seek(0)
            return log.read()[-2000:].decode(errors="replace")
