"""HTCondor and OAR, for Dask workers only. dask-jobqueue writes their job descriptions."""

import importlib
import json
import re
import shlex
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from campaign._cluster.systems.base import (
    TIMEOUT_SECONDS,
    Answer,
    BatchSystem,
    Job,
    JobState,
    Request,
    prologue,
    python_word,
)


class _Jobqueue(BatchSystem):
    module: str
    job_class: str

    def script(self, request: Request, log: str, module: str, arguments: Sequence[str]) -> str:
        from unittest import mock

        # On import, dask-jobqueue 0.9 takes over Ctrl-C, and fails outside the main thread.
        with mock.patch("signal.signal"):
            job_class = getattr(importlib.import_module(self.module), self.job_class)
        job = job_class(
            arguments[0],
            name=request.name,
            job_name=request.name,
            cores=request.cores_per_node,
            memory=f"{request.memory}B",
            processes=1,
            python=python_word(request.site),
            worker_command=module,
            worker_extra_args=list(arguments[1:]),
            job_script_prologue=prologue(request, log),
            **self._keywords(request),
        )
        return str(job.job_script())

    def _keywords(self, request: Request) -> dict[str, Any]:
        raise NotImplementedError


class HTCondor(_Jobqueue):
    module, job_class = "dask_jobqueue.htcondor", "HTCondorJob"
    query_command, cancel_command = "condor_q", "condor_rm"
    id_pattern = r"submitted to cluster (\d+)"

    def jobs(self, name: str, timeout: float = TIMEOUT_SECONDS) -> list[Job] | None:
        # -af comes last, since it takes all the words after it.
        words = ["-constraint", f'JobBatchName == "{name}"', "-af", "ClusterId", "JobStatus"]
        answer = self._call("condor_q", *words, timeout=timeout)
        if answer.returncode:
            return None
        states = {"1": JobState.QUEUED, "5": JobState.BROKEN} | dict.fromkeys(
            "267", JobState.RUNNING
        )
        rows = re.findall(r"(?m)^(\d+) (\d)$", answer.stdout)
        return [Job(id, states[status]) for id, status in rows if status in states]

    def _keywords(self, request: Request) -> dict[str, Any]:
        pairs = (directive.partition("=") for directive in self.directives)
        own = {key.strip(): value.strip() for key, _, value in pairs}
        gpus = {"RequestGPUs": request.gpus} if request.gpus else {}
        # HTCondor wants a disk size. A directive may raise it.
        return {"disk": "1GB", "job_extra_directives": gpus | own}

    def _submit(self, script: Path, name: str, count: int) -> Answer:
        return self._call("condor_submit", "-batch-name", name, str(script))


class Oar(_Jobqueue):
    module, job_class = "dask_jobqueue.oar", "OARJob"
    query_command, cancel_command = "oarstat", "oardel"
    id_pattern = r"OAR_JOB_ID=(\d+)"

    def jobs(self, name: str, timeout: float = TIMEOUT_SECONDS) -> list[Job] | None:
        answer = self._call("oarstat", "-J", "-u", timeout=timeout)
        try:
            listing = json.loads(answer.stdout or "{}")
        except ValueError:
            return None
        if answer.returncode:
            return None
        return [
            Job(id, JobState.QUEUED if job["state"] in ("Waiting", "Hold") else JobState.RUNNING)
            for id, job in listing.items()
            if job.get("name") == name and job["state"] not in ("Terminated", "Error")
        ]

    def _keywords(self, request: Request) -> dict[str, Any]:
        return {
            "queue": request.site.queue,
            "project": request.site.account,
            "walltime": request.clock,
            "job_extra_directives": ["-O /dev/null", "-E /dev/null", *self.directives],
        }

    def _submit(self, script: Path, name: str, count: int) -> Answer:
        # OAR reads a script file only when the job starts, so the commands are passed inline.
        lines = script.read_text().splitlines()
        options = shlex.split(" ".join(line[5:] for line in lines if line.startswith("#OAR ")))
        commands = "\n".join(line for line in lines if not line.startswith("#"))
        return self._call("oarsub", *options, "-n", name, commands)
