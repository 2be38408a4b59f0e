"""PBS Professional and OpenPBS."""

import getpass
import re
from pathlib import Path

from campaign._cluster.systems.base import (
    TIMEOUT_SECONDS,
    Answer,
    BatchSystem,
    Job,
    JobState,
    Request,
    megabytes,
)


class Pbs(BatchSystem):
    prefix = "#PBS"
    query_command, cancel_command = "qstat", "qdel"
    id_pattern = r"(?m)^(\d+)"
    own_id = "${PBS_JOBID%%.*}"

    def jobs(self, name: str, timeout: float = TIMEOUT_SECONDS) -> list[Job] | None:
        answer = self._call("qstat", "-t", "-w", "-u", getpass.getuser(), timeout=timeout)
        if answer.returncode:
            return None
        jobs = []
        for row in map(str.split, answer.stdout.splitlines()):
            # Job ID, Username, Queue, Jobname, …, S, Elap Time. An array's own row ends in [].
            is_job = len(row) > 5 and re.match(r"\d+(\[\d+\])?(\.|$)", row[0])
            if is_job and row[3] == name and row[-2] not in "FXC":
                state = JobState.QUEUED if row[-2] in "QHWT" else JobState.RUNNING
                jobs.append(Job(row[0].partition(".")[0], state))
        return jobs

    def _options(self, request: Request) -> list[str]:
        site = request.site
        options = [f"-N {request.name}", f"-l walltime={request.clock}"]
        options += [f"-q {site.queue}"] if site.queue else []
        options += [f"-A {site.account}"] if site.account else []
        chunk = f"select={request.nodes}:ncpus={request.cores_per_node}"
        chunk += f":mpiprocs={request.tasks}:ompthreads={request.threads}" * (request.tasks > 1)
        chunk += f":mem={megabytes(request.memory)}MB" if request.memory else ""
        chunk += f":ngpus={request.gpus}" if request.gpus else ""
        options += [] if self._has_directive(r"select=") else [f"-l {chunk}"]
        if request.nodes > 1 and not self._has_directive("place="):
            options += ["-l place=scatter"]
        options += ["-r y"] if site.mode == "jobs" else []  # an array must be rerunnable
        return [*options, "-S /bin/bash", "-o /dev/null", "-e /dev/null"]

    def _submit(self, script: Path, name: str, count: int) -> Answer:
        array = ["-J", f"1-{count}"] if count > 1 else []
        return self._call("qsub", "-N", name, *array, str(script))
