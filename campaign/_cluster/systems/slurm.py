"""Slurm."""

import logging
import math
import os
import re
import time
from collections.abc import Sequence
from pathlib import Path

from campaign._cluster.systems.base import (
    TIMEOUT_SECONDS,
    Answer,
    BatchSystem,
    Job,
    JobState,
    Request,
    is_silence,
    megabytes,
    run_command,
)
from campaign._simulate.machine import GPU_VARIABLES, job_id

_QUEUED = ("PENDING", "REQUEUED", "REQUEUE_HOLD", "REQUEUE_FED", "RESV_DEL_HOLD", "SPECIAL_EXIT")
_TIME_LEFT = re.compile(r"(?:(\d+)-)?(?:(\d+):)?(\d+):(\d\d)")
_CLUSTERS = re.compile(r"(?:^|\s)(?:--clusters?[=\s]|-M)\s*([\w.,-]+)")
# sbatch's variables override a script. These are kept, unless the script has the option.
_SITE_DEFAULTS = {
    "SBATCH_ACCOUNT": "-A|--account",
    "SBATCH_PARTITION": "-p|--partition",
    "SBATCH_QOS": "-q|--qos",
    "SBATCH_CONSTRAINT": "-C|--constraint",
    "SBATCH_CLUSTERS": "-M|--cluster",
    "SBATCH_RESERVATION": "--reservation",
    "SBATCH_WCKEY": "--wckey",
    "SBATCH_EXPORT": "--export",
}
# Inside a job, every other SLURM_ variable describes that job.
_USER_SETTINGS = ("SLURM_CONF", "SLURM_CONF_SERVER", "SLURM_JWT", "SLURM_MPI_TYPE")

_log = logging.getLogger("campaign")


class Slurm(BatchSystem):
    prefix = "#SBATCH"
    query_command, cancel_command = "squeue", "scancel"
    id_pattern = r"(?m)^(?:Submitted batch job )?(\d+)(?:;\S+| on cluster \S+)?$"
    own_id = "${SLURM_ARRAY_JOB_ID:-$SLURM_JOB_ID}${SLURM_ARRAY_TASK_ID:+_$SLURM_ARRAY_TASK_ID}"

    def jobs(self, name: str, timeout: float = TIMEOUT_SECONDS) -> list[Job] | None:
        clusters = ["-M", self._clusters] if self._clusters else []
        words = ["squeue", *clusters, "-h", "--all", "--array", "-n", name, "-o", "%i %T"]
        answer = self._call(*words, timeout=timeout)
        if answer.returncode or is_silence(answer):  # with -M, a silent cluster gives code 0
            return None
        jobs, cluster = [], self._clusters if "," not in self._clusters else ""
        for first, second in re.findall(r"(?m)^(\S+) (\S+)$", answer.stdout):
            if first == "CLUSTER:":
                cluster = second
            else:
                state = JobState.QUEUED if second in _QUEUED else JobState.RUNNING
                jobs.append(Job(first, state, cluster))
        return jobs

    def cancel(self, jobs: Sequence[Job], *, only_queued: bool = False) -> bool:
        agreed, state = True, ["--state=PENDING"] * only_queued
        for cluster in {job.cluster for job in jobs}:
            ids = [job.id for job in jobs if job.cluster == cluster]
            answer = self._call("scancel", *(["-M", cluster] if cluster else []), *state, *ids)
            agreed &= not answer.returncode and not is_silence(answer)
        return agreed

    def largest_array(self) -> int | None:
        clusters = ["-M", self._clusters] if self._clusters else []
        config = self._call("scontrol", *clusters, "show", "config").stdout
        limits = re.findall(r"(?:MaxArraySize\s*=\s*|max_array_tasks=)(\d+)", config)
        return max(min(map(int, limits)), 1) if limits else None

    def requeue(self, job_id: str) -> bool | None:
        answer = self._call("scontrol", "requeue", job_id)
        return None if is_silence(answer) else not answer.returncode

    def seconds_left(self, job_id: str) -> float | None:
        answer = self._call("squeue", "-h", "-o", "%L", "-j", job_id)
        if is_silence(answer):
            return None
        if not (left := _TIME_LEFT.fullmatch(answer.stdout.strip())):
            return math.inf  # it has no limit, or the job or `squeue` is not there
        units = zip(left.groups(), (86400, 3600, 60, 1), strict=True)
        return float(sum(int(number or 0) * unit for number, unit in units))

    def wait_for_deadline(self) -> float:
        """When this process's own job ends. A silent controller is asked until it answers."""
        if not os.environ.get("SLURM_JOB_ID"):
            return math.inf
        pause = 1.0
        while (left := self.seconds_left(job_id())) is None:
            if (end := os.environ.get("SLURM_JOB_END_TIME", "")).isdigit():  # from Slurm 23.02
                return float(end)
            if pause == 1:
                _log.warning("Waiting for Slurm to say how much time this job has left.")
            time.sleep(pause := min(2 * pause, 30))
        return time.time() + left

    @property
    def _clusters(self) -> str:
        named = [name for line in self.directives for name in _CLUSTERS.findall(line)]
        exported = os.environ.get("SBATCH_CLUSTERS") or os.environ.get("SLURM_CLUSTERS", "")
        return named[-1] if named else exported

    def _options(self, request: Request) -> list[str]:
        site = request.site
        options = [f"-J {request.name}", f"-t {request.clock}", "-o /dev/null"]
        options += [f"-p {site.queue}"] if site.queue else []
        options += [f"-A {site.account}"] if site.account else []
        # No -n: it would hold a `--nodes` among the directives to one node.
        options += [f"--nodes={request.nodes}", f"--ntasks-per-node={request.tasks}"]
        options += [f"--cpus-per-task={request.threads}"]
        if request.memory and not self._has_directive("--mem-per-"):
            whole, part = divmod(megabytes(request.memory), 1024)
            options += [f"--mem={megabytes(request.memory)}M" if part else f"--mem={whole}G"]
        if request.gpus and not self._has_directive(r"--gres[=\s]\S*gpu|--gpus|(^|\s)-G"):
            options += [f"--gres=gpu:{request.gpus}"]
        return [*options, "--requeue"] if site.mode == "jobs" else options

    def _submit(self, script: Path, name: str, count: int) -> Answer:
        header = "\n".join(re.findall(r"(?m)^#SBATCH.*", script.read_text(errors="replace")))
        defaults = {
            variable: os.environ[variable]
            for variable, option in _SITE_DEFAULTS.items()
            if variable in os.environ and not re.search(rf"\s({option})", header)
        }
        if self._clusters:
            defaults["SBATCH_CLUSTERS"] = self._clusters
        array = [f"--array=0-{count - 1}"] if count > 1 else []
        words = ["sbatch", "--parsable", f"--job-name={name}", *array, str(script)]
        return run_command(*words, env=self._environment() | defaults)

    def _environment(self) -> dict[str, str]:
        """Without the variables that hide jobs, override a script, or belong to the present job."""
        hidden: tuple[str, ...] = ("SQUEUE_", "SCANCEL_", "SBATCH_", "SLURM_TIME_FORMAT")
        if "SLURM_JOB_ID" in os.environ:
            hidden += ("SLURM", "SRUN_CPUS_PER_TASK", "GPU_DEVICE_ORDINAL", *GPU_VARIABLES)
        return {
            name: value
            for name, value in super()._environment().items()
            if name in _USER_SETTINGS or not name.startswith(hidden)
        }
