"""Worker processes on this machine.

They are plain subprocesses, not Dask's nannies: those import the user's script again, which breaks
any script that calls `campaign.run` without a `__main__` guard.
"""

import contextlib
import json
import os
import subprocess
import tempfile
from dataclasses import dataclass
from typing import IO

from campaign._cluster.base import Size
from campaign._cluster.owned import MAX_FAILED_STARTS, OwnedCluster
from campaign._simulate.processes import THREAD_VARIABLES, environment, python_command
from campaign._util.errors import StoppedError


def usable_cores() -> int:
    affinity = getattr(os, "sched_getaffinity", None)
    return len(affinity(0)) if affinity else os.cpu_count() or 1


@dataclass
class _Worker:
    process: "subprocess.Popen[bytes]"
    log: IO[bytes]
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
            log = tempfile.TemporaryFile()  # noqa: SIM115
            process = subprocess.Popen(
                python_command("campaign._cluster.worker", *arguments),
                stdin=subprocess.PIPE,
                stdout=log,
                stderr=log,
                bufsize=0,
                env=environment(dict.fromkeys(THREAD_VARIABLES, "1")),
                start_new_session=True,  # Ctrl-C is for the driver, which stops them in order
            )
            self._processes[name] = _Worker(process, log)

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
