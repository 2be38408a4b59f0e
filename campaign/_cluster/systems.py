"""What differs between batch systems, beyond what dask-jobqueue knows."""

import functools
import importlib
import math
import os
import re
import subprocess
import time
from dataclasses import dataclass
from typing import Any

from campaign._util.words import parse_duration

_TIMEOUT_SECONDS = 60


@dataclass(frozen=True)
class System:
    """How to ask one batch system about a job.

    `query`, followed by the job's id, prints a state that matches `alive` while the job lasts.
    If the query fails, the job has ended only if the message matches `unknown`.
    """

    job_class: str
    query: tuple[str, ...]
    alive: str
    unknown: str


SYSTEMS = {
    "slurm": System(
        "SLURMJob",
        ("squeue", "-h", "-o", "%T", "-j"),
        r"PEND|RUN|CONFIG|SUSP|REQUEUE",
        "Invalid job id",
    ),
    "pbs": System("PBSJob", ("qstat", "-f"), r"job_state = [BHQRSTW]", "Unknown Job|has finished"),
    "sge": System("SGEJob", ("qstat", "-j"), r"job_number", "do not exist"),
    "lsf": System(
        "LSFJob", ("bjobs", "-noheader", "-o", "stat"), r"PEND|RUN|SUSP|PROV|WAIT", "not found"
    ),
    "htcondor": System("HTCondorJob", ("condor_q", "-af", "JobStatus"), r"^[1267]", "not found"),
    "oar": System(
        "OARJob", ("oarstat", "-s", "-j"), r"Waiting|Hold|Launch|Running|Susp|Resum", "not found"
    ),
}


@functools.cache
def job_class(kind: str) -> Any:
    from unittest import mock

    # On import, dask-jobqueue 0.9 takes over Ctrl-C, and fails outside the main thread.
    with mock.patch("signal.signal"):
        module = importlib.import_module(f"dask_jobqueue.{kind}")
    return getattr(module, SYSTEMS[kind].job_class)


def run_command(*command: str) -> "subprocess.CompletedProcess[str]":
    """Run a batch system's command. A timeout or a missing program gives exit code 1."""
    try:
        return subprocess.run(
            command,
            stdin=subprocess.DEVNULL,
            capture_output=True,
            text=True,
            errors="replace",
            timeout=_TIMEOUT_SECONDS,
        )
    except (OSError, subprocess.TimeoutExpired) as error:
        return subprocess.CompletedProcess(command, 1, "", str(error))


def has_ended(kind: str, job_id: str) -> bool:
    """Whether the job is known to have ended. False if the batch system does not answer."""
    system = SYSTEMS[kind]
    answer = run_command(*system.query, job_id)
    if answer.returncode:
        return bool(re.search(system.unknown, answer.stdout + answer.stderr))
    return not re.search(system.alive, answer.stdout, re.MULTILINE)


def walltime_text(kind: str, seconds: float) -> str:
    minutes, second = divmod(math.ceil(seconds), 60)
    if kind == "lsf":
        return "{:02d}:{:02d}".format(*divmod(math.ceil(seconds / 60), 60))
    return "{:02d}:{:02d}:{:02d}".format(*divmod(minutes, 60), second)


def own_deadline() -> float:
    """When the batch job that this process runs in will end; infinity outside any."""
    if end := os.environ.get("CAMPAIGN_DEADLINE", "").strip():
        return float(end) if end.isdigit() else math.inf
    if job_id := os.environ.get("SLURM_JOB_ID"):
        left = run_command("squeue", "-h", "-o", "%L", "-j", job_id).stdout.strip()
        if re.fullmatch(r"(\d+-)?(\d+:)?\d+:\d\d", left):
            clock = left if left.count(":") == 2 else f"0:{left.zfill(5)}"
            return time.time() + (parse_duration(clock) if clock.strip("0:") else 0)
    return math.inf
