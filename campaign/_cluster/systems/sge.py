"""Grid Engine."""

from pathlib import Path
from xml.etree import ElementTree

from campaign._cluster.systems.base import (
    TIMEOUT_SECONDS,
    Answer,
    BatchSystem,
    Job,
    JobState,
    Request,
    megabytes,
)
from campaign._util.errors import CampaignError

_REQUEUE_CODE = 99


class GridEngine(BatchSystem):
    prefix = "#$"
    query_command, cancel_command = "qstat", "qdel"
    id_pattern = r"(?m)^(\d+)"
    own_id = "$JOB_ID.${SGE_TASK_ID/undefined/1}"  # a plain job is its own task 1

    def jobs(self, name: str, timeout: float = TIMEOUT_SECONDS) -> list[Job] | None:
        answer = self._call("qstat", "-xml", "-g", "d", "-s", "prs", timeout=timeout)
        try:
            listing = ElementTree.fromstring(answer.stdout)
        except ElementTree.ParseError:
            return None
        if answer.returncode or listing.tag != "job_info":
            return None
        jobs = []
        for job in listing.iter("job_list"):
            if job.findtext("JB_name") == name:
                letters = job.findtext("state", "")
                state = JobState.QUEUED if "q" in letters else JobState.RUNNING
                id = f"{job.findtext('JB_job_number')}.{job.findtext('tasks') or 1}"
                jobs.append(Job(id, JobState.BROKEN if "E" in letters else state))
        return jobs

    def requeue(self, job_id: str) -> bool | None:
        raise SystemExit(_REQUEUE_CODE)

    def _options(self, request: Request) -> list[str]:
        site, slots = request.site, request.nodes * request.cores_per_node
        if site.mode == "jobs" and slots > 1 and not self._has_directive(r"(^|\s)-pe\s"):
            raise CampaignError(
                f"Grid Engine gives a job {slots} cores only through a parallel environment. Under "
                f'[cluster], add `directives = "-pe smp {slots}"`; `qconf -spl` lists their names.'
            )
        # Without -S, a queue whose shell is csh ends the job before it has a log.
        options = [f"-N {request.name}", f"-l h_rt={request.clock}", "-S /bin/bash", "-cwd"]
        options += [f"-q {site.queue}"] if site.queue else []
        options += [f"-P {site.account}"] if site.account else []
        if request.memory and not self._has_directive(r"(mem\w*|_rss|virtual_free)="):
            per_slot = megabytes(request.memory / request.cores_per_node)
            options += [f"-l mem_free={per_slot}M"]
        if request.gpus and not self._has_directive("gpu"):
            options += [f"-l gpu={request.gpus}"]
        options += ["-r y"] if site.mode == "jobs" else []
        return [*options, "-j y", "-o /dev/null"]

    def _submit(self, script: Path, name: str, count: int) -> Answer:
        array = ["-t", f"1-{count}"] if count > 1 else []
        return self._call("qsub", "-terse", "-N", name, *array, str(script))
