"""Workers in batch jobs. dask-jobqueue writes, submits and cancels each job.

Its own scaling replaces no job that expired or was cancelled, so this module keeps the count.
"""

import asyncio
import contextlib
import json
import logging
import math
import os
import shlex
import socket
import sys
import time
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from campaign._cluster.base import Size
from campaign._cluster.owned import MAX_FAILED_STARTS, OwnedCluster
from campaign._cluster.systems import has_ended, job_class, run_command, walltime_text
from campaign._cluster.worker import START_VARIABLE
from campaign._simulate.text_search import tail
from campaign._spec.sections import Site
from campaign._util.durable import entries, make_folder, write_atomically
from campaign._util.errors import CampaignError

_MAX_REFUSALS = 5
_IDLE_SECONDS = 3.0

_log = logging.getLogger("campaign")


@dataclass
class _Job:
    id: str
    asked_at: float  # when the batch system was last asked about it
    pause: float = 2.0
    joined: bool = False
    busy_at: float = 0.0


def cancel_leftovers(folder: Path) -> None:
    """Cancel the jobs recorded in `folder`, whose driver has ended. Call it holding the lease."""
    for record in entries(folder / "jobs"):
        with contextlib.suppress(ValueError):
            command, owner = json.loads(record.read_bytes())
            if owner == folder.stat().st_ino:  # a copy of a folder does not own its jobs
                run_command(*command)
        record.unlink()
    (folder / "keys.pem").unlink(missing_ok=True)


class BatchWorkers(OwnedCluster):
    """One Dask worker in each batch job. Keys, logs and job ids go in the shared `folder`."""

    startup_seconds = 60.0
    _maintain_seconds = 0.5

    def __init__(self, site: Site, folder: Path, threads: int) -> None:
        assert site.cores is not None
        assert site.walltime is not None
        super().__init__(site.jobs or 1, Size(site.cores, site.memory), threads, "")
        self.walltime = site.walltime
        self._site, self._folder = site, folder
        self._jobs: dict[str, _Job] = {}
        self._submitted = self._refusals = 0
        self._token = os.urandom(3).hex()
        self._submit_after = 0.0

    def script(self) -> str:
        return str(self._make_job("tls://SCHEDULER:PORT", "NAME").job_script())

    def _prepare_workers(self) -> None:
        from distributed.utils import get_ip_interface

        interface, name = self._site.interface, socket.gethostname()
        try:
            self._host = get_ip_interface(interface) if interface else socket.gethostbyname(name)
        except (ValueError, OSError) as error:
            cure = "Set [cluster] interface to the network that the nodes share."
            raise CampaignError(f"Cannot find this host's address: {error}. {cure}") from None

    def _make_job(self, address: str, name: str) -> Any:
        site, kind = self._site, self._site.kind
        assert site.memory is not None
        log = shlex.quote(str(self._folder / "logs" / f"{name}.log"))
        arguments = [*self._worker_arguments(), "--walltime", f"{self.walltime:.0f}"]
        arguments += ["--keys", str(self._folder / "keys.pem")]
        options: dict[str, Any] = {"disk": "1GB"}  # HTCondor wants one; a directive may raise it
        if kind != "htcondor":
            options = {"queue": site.queue, "walltime": walltime_text(kind, self.walltime)}
            options["account" if kind in ("slurm", "pbs") else "project"] = site.account
        return job_class(kind)(
            address,
            name=name,
            job_name="campaign",
            cores=site.cores,
            memory=f"{site.memory}B",
            processes=1,
            interface=site.interface,
            python=shlex.quote(os.path.expanduser(site.python or sys.executable)),
            worker_command="campaign._cluster.worker",
            worker_extra_args=[shlex.quote(word) for word in arguments],  # they are joined unquoted
            job_script_prologue=[
                f"exec >>{log} 2>&1",
                f"export {START_VARIABLE}=`date +%s` OMP_NUM_THREADS=1 OPENBLAS_NUM_THREADS=1",
                *site.prologue,
            ],
            job_extra_directives=_directives(site),
            **options,
        )

    def _maintain_workers(self) -> None:
        now, joined = time.monotonic(), self._joined()
        for name, job in list(self._jobs.items()):
            if name in joined:
                if not job.joined or joined[name].processing or joined[name].has_what:
                    job.busy_at = now
                job.joined, self._failed_starts = True, 0
            elif job.joined:
                self._cancel(name)  # its worker has gone, though the job may linger
            elif now - job.asked_at > job.pause:
                job.asked_at, job.pause = now, min(job.pause * 1.5, 60)
                self._check_started(name)
        wanted = self._jobs_wanted()
        spare = [
            n for n, j in self._jobs.items() if not j.joined or now - j.busy_at > _IDLE_SECONDS
        ]
        spare.sort(key=lambda name: self._jobs[name].joined)
        for name in spare[: max(len(self._jobs) - wanted, 0)]:
            self._cancel(name)
        while len(self._jobs) < wanted and time.monotonic() > self._submit_after:
            if self._closing.is_set():
                return
            self._submit()

    def _jobs_wanted(self) -> int:
        demands = list(self._demands.values())
        jobs = sum(tasks / max(self.size.holds(run), 1) for tasks, run in demands)
        return min(math.ceil(jobs), self.max_workers)

    def _check_started(self, name: str) -> None:
        job = self._jobs[name]
        if not has_ended(self._site.kind, job.id) or name in self._joined():
            return
        self._cancel(name)
        path = self._folder / "logs" / f"{name}.log"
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
        self._submitted += 1
        name = f"{self._token}-{self._submitted}"
        job = self._make_job(self._address, name)
        try:
            asyncio.run(job.start())
        except (RuntimeError, OSError, ValueError) as error:
            self._refused(job.submit_command, error)
            return
        self._refusals = 0
        self._jobs[name] = _Job(job.job_id, time.monotonic())
        self._cancel_command = shlex.split(job.cancel_command)
        record = [[*self._cancel_command, job.job_id], self._folder.stat().st_ino]
        write_atomically(self._folder / "jobs" / name, json.dumps(record).encode())

    def _refused(self, command: str, error: Exception) -> None:
        """Raise if no job was ever accepted. Otherwise wait: it may be a limit or an outage."""
        reason = str(error).rpartition("stderr:")[2].strip()
        self._refusals += 1
        if not self._jobs and (self._submitted == self._refusals or self._refusals > _MAX_REFUSALS):
            raise CampaignError(
                f"`{command.strip()}` did not take the job: {reason}\n"
                "Check [cluster]; `campaign run --dry-run` prints the job script."
            )
        self._submit_after = time.monotonic() + min(10 * 2**self._refusals, 600)
        _log.warning("The batch system did not take another job, for now: %s", reason)

    def _write_keys(self) -> None:
        make_folder(self._folder / "logs")
        with contextlib.suppress(FileExistsError):
            flags = os.O_WRONLY | os.O_CREAT | os.O_EXCL
            with open(os.open(self._folder / "keys.pem", flags, 0o600), "w") as file:
                file.write(self._keys())

    def _cancel(self, name: str) -> None:
        run_command(*self._cancel_command, self._jobs.pop(name).id)
        (self._folder / "jobs" / name).unlink(missing_ok=True)

    def _end_workers(self) -> None:
        for name in list(self._jobs):
            self._cancel(name)
        (self._folder / "keys.pem").unlink(missing_ok=True)


def _directives(site: Site) -> list[str] | dict[str, str]:
    """The user's directives, after defaults that discard the batch system's own empty log."""
    if site.kind == "htcondor":
        pairs = (directive.partition("=") for directive in site.directives)
        return {key.strip(): value.strip() for key, _, value in pairs}
    quiet = {
        "slurm": ["-o /dev/null"],
        "lsf": ["-o /dev/null"],
        "oar": ["-O /dev/null", "-E /dev/null"],
    }
    own = [line.split(None, 1)[-1] if line.startswith("#") else line for line in site.directives]
    return [*quiet.get(site.kind, ["-o /dev/null", "-e /dev/null"]), *own]
