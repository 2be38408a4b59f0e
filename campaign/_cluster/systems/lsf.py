"""IBM Spectrum LSF."""

import math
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


class Lsf(BatchSystem):
    prefix = "#BSUB"
    query_command, cancel_command = "bjobs", "bkill"
    id_pattern = r"Job <(\d+)>"
    own_id = "$LSB_JOBID[${LSB_JOBINDEX:-0}]"

    def jobs(self, name: str, timeout: float = TIMEOUT_SECONDS) -> list[Job] | None:
        words = ["bjobs", "-noheader", "-o", "jobid jobindex stat", "-J", name]
        answer = self._call(*words, timeout=timeout)
        none_found = re.search(r"is not found|No \w* ?job found", answer.stdout + answer.stderr)
        if answer.returncode and (answer.returncode == 127 or not none_found):
            return None
        return [
            Job(f"{id}[{index}]", JobState.QUEUED if state[0] == "P" else JobState.RUNNING)
            for id, index, state in re.findall(r"(?m)^(\d+)\s+(\d+)\s+(\w+)", answer.stdout)
            if state not in ("DONE", "EXIT")
        ]

    def _options(self, request: Request) -> list[str]:
        site, cores = request.site, request.cores_per_node
        hours, minutes = divmod(math.ceil((site.walltime or 0) / 60), 60)
        options = [f"-J {request.name}", f"-W {hours:02d}:{minutes:02d}"]
        options += [f"-q {site.queue}"] if site.queue else []
        options += [f"-P {site.account}"] if site.account else []
        span = f"ptile={cores}" if request.nodes > 1 else "hosts=1"
        options += [f"-n {request.nodes * cores}", f'-R "span[{span}]"']
        options += [f"-M {megabytes(request.memory)}MB"] if request.memory else []
        if request.gpus and not self._has_directive("-gpu"):
            options += [f'-gpu "num={request.gpus}"']
        options += ["-r"] if site.mode == "jobs" else []
        return [*options, "-o /dev/null"]

    def _submit(self, script: Path, name: str, count: int) -> Answer:
        # bsub reads directives only from its standard input.
        array = f"[1-{count}]" if count > 1 else ""
        return self._call("bsub", "-J", name + array, stdin=script.read_text())
