"""Dask workers in batch jobs, kept at the number that the work needs."""

import contextlib
import json
import logging
import math
import os
import shlex
import socket
import time
from dataclasses import dataclass
from pathlib import Path

from campaign._cluster.base import Size
from campaign._cluster.owned import MAX_FAILED_STARTS, OwnedCluster
from campaign._cluster.systems import batch_system
from campaign._cluster.systems.base import (
    BatchSystem,
    JobState,
    NotSubmittedError,
    Refusal,
    Request,
    is_silence,
    job_name,
    run_command,
)
from campaign._simulate.text_search import tail
from campaign._spec.sections import Site
from campaign._util.durable import entries, make_folder, write_atomically
from campaign._util.errors import CampaignError

_MAX_REFUSALS = 5
_IDLE_SECONDS = 3.0
_FIRST_PAUSE, _LONGEST_PAUSE = 2.0, 60.0  # between two queries

_log = logging.getLogger("campaign")


@dataclass
class _Job:
    id: str | None  # None if its submission got no answer
    joined: bool = False
    busy_at: float = 0.0


def cancel_leftovers(folder: Path) -> None:
    """Cancel the workers recorded in `folder`, whose driver has ended. Call it holding the lease.

    A record stays until the batch system has answered, so that the next driver tries again.
    """
    for path in entries(folder / "jobs"):
        is_settled = True
        with contextlib.suppress(ValueError):
            jobs, owner = json.loads(path.read_bytes())
            if owner != folder.stat().st_ino:  # a copy of a folder does not own its jobs
                pass
            elif isinstance(jobs, list):  # the first release recorded each job's cancel command
                is_settled = not is_silence(run_command(*jobs))
            else:
                is_settled = _cancel_all(batch_system(**jobs), path.name)
        if is_settled:
            path.unlink()
    (folder / "keys.pem").unlink(missing_ok=True)


def _cancel_all(system: BatchSystem, name: str) -> bool:
    jobs = system.jobs(name)
    return jobs is not None and (system.cancel(jobs) or system.jobs(name) == [])


class BatchWorkers(OwnedCluster):
    """One Dask worker of `size` in each batch job. Keys and logs go in the shared `folder`."""

    startup_seconds = 60.0
    _maintain_seconds = 0.5

    def __init__(self, site: Site, folder: Path, size: Size, threads: int) -> None:
        assert site.walltime is not None
        super().__init__(site.jobs or 1, size, threads, "")
        self.walltime = site.walltime
        self._site, self._folder = site, folder
        self._system = batch_system(site.kind, site.directives)
        self._name = job_name(os.urandom(8))  # of all its jobs
        self._record = folder / "jobs" / self._name
        self._jobs: dict[str, _Job] = {}  # by the name of the worker
        self._unwanted: set[str | None] = set()  # ids, until the batch system lists them no more
        self._submitted = self._refusals = 0
        self._submit_after = self._ask_after = 0.0
        self._pause = _FIRST_PAUSE

    def script(self, address: str = "tls://SCHEDULER:PORT", worker: str = "NAME") -> str:
        site, size = self._site, self.size
        arguments = [address, "--name", worker, *self._worker_arguments()]
        arguments += ["--walltime", f"{self.walltime:.0f}", "--keys", f"{self._folder}/keys.pem"]
        arguments += ["--interface", site.interface] if site.interface else []
        return self._system.script(
            Request(self._name, site, size.nodes, 1, size.cores, size.memory, size.gpus),
            shlex.quote(str(self._log_of(worker))),
            "campaign._cluster.worker",
            [shlex.quote(word) for word in arguments],
        )

    def _log_of(self, worker: str) -> Path:
        return self._folder / "logs" / f"{worker}.log"

    def _prepare_workers(self) -> None:
        from distributed.utils import get_ip_interface

        interface, name = self._site.interface, socket.gethostname()
        try:
            self._host = get_ip_interface(interface) if interface else socket.gethostbyname(name)
        except (ValueError, OSError) as error:
            cure = "Set [cluster] interface to the network that the nodes share."
            raise CampaignError(f"Cannot find this host's address: {error}. {cure}") from None

    def _maintain_workers(self) -> None:
        now, joined = time.monotonic(), self._joined()
        for name, job in list(self._jobs.items()):
            if name in joined:
                if not job.joined or joined[name].processing or joined[name].has_what:
                    job.busy_at = now
                job.joined, self._failed_starts = True, 0
            elif job.joined:
                self._drop(name)  # its worker has gone, though the job may linger
        wanted = self._jobs_wanted()
        spare = [
            n for n, j in self._jobs.items() if not j.joined or now - j.busy_at > _IDLE_SECONDS
        ]
        spare.sort(key=lambda name: self._jobs[name].joined)
        for name in spare[: max(len(self._jobs) - wanted, 0)]:
            self._drop(name)
        is_unsettled = self._unwanted or not all(job.joined for job in self._jobs.values())
        if is_unsettled and now >= self._ask_after:
            self._compare_with_queue()
        while len(self._jobs) < wanted and time.monotonic() > self._submit_after:
            if self._closing.is_set() or any(job.id is None for job in self._jobs.values()):
                return
            self._submit()

    def _jobs_wanted(self) -> int:
        demands = list(self._demands.values())
        jobs = sum(tasks / max(self.size.holds(run), 1) for tasks, run in demands)
        return min(math.ceil(jobs), self.max_workers)

    def _drop(self, name: str) -> None:
        self._unwanted.add(self._jobs.pop(name).id)
        self._ask_after, self._pause = 0.0, _FIRST_PAUSE

    def _compare_with_queue(self) -> None:
        """Find unconfirmed jobs, cancel unwanted ones, and notice those that died as they began."""
        listed = self._system.jobs(self._name)
        self._ask_after = time.monotonic() + self._pause
        self._pause = min(1.5 * self._pause, _LONGEST_PAUSE)
        if listed is None:
            return
        # Grid Engine and LSF list a plain job as a task: 12.1 and 12[0].
        by_id = {job.id.replace("[", ".").partition(".")[0]: job for job in listed}
        unknown = set(by_id) - self._unwanted - {job.id for job in self._jobs.values()}
        alive = {id for id, job in by_id.items() if job.state is not JobState.BROKEN}
        ended = {}
        for name, job in list(self._jobs.items()):
            if job.id is None and unknown:
                job.id = unknown.pop()
            elif job.id is None:
                del self._jobs[name]
            elif job.id not in alive and not job.joined and name not in self._joined():
                ended[name] = self._jobs.pop(name)
        unwanted = set(by_id) - {job.id for job in self._jobs.values()}
        self._unwanted = {*unwanted}
        self._system.cancel([by_id[id] for id in unwanted])
        for name, job in ended.items():
            self._count_failed_start(self._log_of(name), job)

    def _count_failed_start(self, path: Path, job: _Job) -> None:
        if "Registered to" in tail(path, 100_000):  # it came and went between two looks
            return
        self._failed_starts += 1
        if self._failed_starts >= MAX_FAILED_STARTS:
            log = f"Its log, {path}, ends:\n{tail(path)}"
            if not path.exists():
                log = f"It wrote no log: it was cancelled, or its node cannot see {self._folder}."
            raise CampaignError(
                f"Job {job.id} ended before its worker joined, as did {self._failed_starts - 1} "
                "before it. Check `prologue`, `python` and `interface` under [cluster]. " + log
            )

    def _submit(self) -> None:
        self._write_keys()
        if not self._record.exists():  # first, so that no job is ever unrecorded
            system = {"kind": self._site.kind, "directives": self._site.directives}
            write_atomically(
                self._record, json.dumps([system, self._folder.stat().st_ino]).encode()
            )
        self._submitted += 1
        name, script = f"{self._name[-6:]}-{self._submitted}", self._folder / "worker.sh"
        script.write_text(self.script(self._address, name))
        try:
            self._jobs[name] = _Job(self._system.submit(script, self._name))
            self._refusals = 0
        except NotSubmittedError as error:
            self._refused(error)
            if error.refusal is Refusal.SILENT:
                self._jobs[name] = _Job(None)
        self._ask_after, self._pause = time.monotonic() + _FIRST_PAUSE, _FIRST_PAUSE

    def _refused(self, error: NotSubmittedError) -> None:
        """Raise if no job was ever accepted. Otherwise wait: it may be a limit or an outage."""
        self._refusals += 1
        is_hopeless = self._submitted == self._refusals or self._refusals > _MAX_REFUSALS
        if is_hopeless and not self._jobs and error.refusal is Refusal.OTHER:
            raise error.explained()
        self._submit_after = time.monotonic() + min(5 * 2**self._refusals, 600)
        _log.warning("The batch system did not confirm another job, for now: %s", error)

    def _write_keys(self) -> None:
        make_folder(self._folder / "logs")
        with contextlib.suppress(FileExistsError):
            flags = os.O_WRONLY | os.O_CREAT | os.O_EXCL
            with open(os.open(self._folder / "keys.pem", flags, 0o600), "w") as file:
                file.write(self._keys())

    def _end_workers(self) -> None:
        (self._folder / "keys.pem").unlink(missing_ok=True)
        if not self._submitted or _cancel_all(self._system, self._name):
            self._record.unlink(missing_ok=True)
        elif self._jobs or self._unwanted:
            _log.warning(
                "The jobs named %s could not be cancelled. The next `campaign run` tries again.",
                self._name,
            )
