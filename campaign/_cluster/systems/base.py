"""What Campaign needs of a batch system.

Jobs are found by their name, never by a recorded id. So none is missed if the driver dies as it
submits one, or if the submission times out and succeeds all the same.
"""

import base64
import hashlib
import math
import os
import re
import shlex
import shutil
import subprocess
import sys
from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass
from enum import Enum
from pathlib import Path
from typing import TYPE_CHECKING

from campaign._util.errors import CampaignError

if TYPE_CHECKING:  # workers and jobs start sooner without Pydantic
    from campaign._spec.sections import Site

START_VARIABLE = "CAMPAIGN_JOB_START"
TIMEOUT_SECONDS = 60.0
# What tells a process about its own job, and would mislead the jobs that it submits.
_OWN_JOB_VARIABLES = ("CAMPAIGN_DEADLINE", "CAMPAIGN_NODES", START_VARIABLE)
_SILENCE = re.compile(
    r"timed out|unable to contact|cannot connect|can't find address|not responding|commlib error"
    r"|zero bytes were transmitted|connection re(fused|set)|try again|backup controller",
    re.IGNORECASE,
)
_CAP = re.compile(
    r"MaxSubmit|submit limit|temporarily unable|would exceed|jobs? (are )?allowed|job threshold"
    r"|maximum number of jobs|too many jobs",
    re.IGNORECASE,
)
# Slurm words all its limits as a "job submit limit", after a line that names the one at fault.
_OTHER_LIMIT = re.compile(r"\b(QOS|Assoc)(Max|Min|Grp)(?!Submit)")

Answer = subprocess.CompletedProcess[str]
# A BROKEN job waits, but will never start.
JobState = Enum("JobState", "QUEUED RUNNING BROKEN")
# After a SILENT submission, the jobs may or may not exist.
Refusal = Enum("Refusal", "SILENT CAP ARRAY OTHER")


@dataclass(frozen=True)
class Job:
    """A job, or a task of an array, that has not ended. RUNNING covers all that hold a node."""

    id: str
    state: JobState
    cluster: str = ""


@dataclass(frozen=True)
class Request:
    """What a job asks for. `tasks`, `memory` and `gpus` are for each node."""

    name: str
    site: "Site"
    nodes: int
    tasks: int
    threads: int  # of each task
    memory: int | None
    gpus: int

    @property
    def cores_per_node(self) -> int:
        return self.tasks * self.threads

    @property
    def clock(self) -> str:
        """The walltime, as in 01:30:00."""
        minutes, second = divmod(math.ceil(self.site.walltime or 0), 60)
        return "{:02d}:{:02d}:{:02d}".format(*divmod(minutes, 60), second)


class NotSubmittedError(Exception):
    """The batch system did not confirm a submission. The message is its own."""

    def __init__(self, command: str, reason: str, refusal: Refusal) -> None:
        super().__init__(reason)
        self.command, self.refusal = command, refusal

    def explained(self) -> CampaignError:
        return CampaignError(
            f"`{self.command}` did not take the job: {self}\n"
            "Check [cluster]; `campaign run --dry-run` prints the job script."
        )


class BatchSystem(ABC):
    prefix: str  # of a directive in a job script
    query_command: str
    cancel_command: str
    id_pattern: str  # finds the job's id in the answer to a submission
    own_id = ""  # the shell's expression, inside a job, for its id as `jobs` lists it

    def __init__(self, directives: Sequence[str] = ()) -> None:
        self.directives = [d.split(None, 1)[-1] if d.startswith("#") else d for d in directives]

    def script(self, request: Request, log: str, module: str, arguments: Sequence[str]) -> str:
        """A job that runs a Python module. `log` and `arguments` are quoted for the shell."""
        header = [f"{self.prefix} {line}" for line in (*self._options(request), *self.directives)]
        command = " ".join([python_word(request.site), "-m", module, *arguments])
        return "\n".join(["#!/usr/bin/env bash", *header, "", *prologue(request, log), command, ""])

    def submit(self, script: Path, name: str, count: int = 1) -> str:
        """Submit a job, or an array of `count`, and return its id. Or raise `NotSubmittedError`."""
        answer = self._submit(script, name, count)
        if not answer.returncode and (found := re.search(self.id_pattern, answer.stdout)):
            return found[1]
        reason, refusal = f"{answer.stderr}\n{answer.stdout}".strip(), Refusal.OTHER
        if _CAP.search(reason) and not _OTHER_LIMIT.search(reason):
            refusal = Refusal.CAP
        elif answer.returncode <= 0 or _SILENCE.search(reason):
            refusal = Refusal.SILENT
        elif count > 1 and re.search("array|tasks", reason, re.IGNORECASE):
            refusal = Refusal.ARRAY
        raise NotSubmittedError(answer.args[0], reason, refusal)

    @abstractmethod
    def jobs(self, name: str, timeout: float = TIMEOUT_SECONDS) -> list[Job] | None:
        """The jobs of this name that have not ended, by one query; None if there is no answer."""

    def require_commands(self) -> None:
        """Raise if the batch system is not installed here, as opposed to silent."""
        if not shutil.which(self.query_command):
            raise CampaignError(
                f"`{self.query_command}` is not on PATH. Run the campaign on a host that can "
                "submit jobs, or correct [cluster] kind."
            )

    def cancel(self, jobs: Sequence[Job], *, only_queued: bool = False) -> bool:
        """Ask for these jobs to be ended, and return whether the batch system agreed.

        `only_queued` spares those that have started since, if the batch system can.
        """
        return not jobs or not self._call(self.cancel_command, *(j.id for j in jobs)).returncode

    def largest_array(self) -> int | None:
        """The most tasks that one array may have, if the batch system says."""
        return None

    def requeue(self, job_id: str) -> bool | None:
        """Put this process's job back in the queue. False if it cannot be; None if not known."""
        return False

    def seconds_left(self, job_id: str) -> float | None:
        """The walltime that this process's job has left, if the batch system says."""
        return None

    def _options(self, request: Request) -> list[str]:
        """The directives that ask for `request`, and discard the batch system's own empty log."""
        raise NotImplementedError

    @abstractmethod
    def _submit(self, script: Path, name: str, count: int) -> Answer: ...

    def _has_directive(self, pattern: str) -> bool:
        return any(re.search(pattern, directive) for directive in self.directives)

    def _environment(self) -> dict[str, str]:
        return {name: value for name, value in os.environ.items() if name not in _OWN_JOB_VARIABLES}

    def _call(self, *command: str, stdin: str = "", timeout: float = TIMEOUT_SECONDS) -> Answer:
        return run_command(*command, stdin=stdin, timeout=timeout, env=self._environment())


def run_command(
    *command: str,
    stdin: str = "",
    timeout: float = TIMEOUT_SECONDS,
    env: dict[str, str] | None = None,
) -> Answer:
    """Run a batch system's command. Its code is 127 if it is missing, and -1 if it times out."""
    try:
        return subprocess.run(
            command,
            input=stdin,
            capture_output=True,
            text=True,
            errors="replace",
            timeout=timeout,
            env=env,
        )
    except subprocess.TimeoutExpired as error:
        said = os.fsdecode(error.stderr or b"")
        return subprocess.CompletedProcess(command, -1, "", f"{said}no answer in {timeout:.0f} s")
    except OSError as error:
        return subprocess.CompletedProcess(command, 127, "", f"{command[0]}: {error.strerror}")


def is_silence(answer: Answer) -> bool:
    return answer.returncode < 0 or bool(_SILENCE.search(answer.stderr))


def job_name(key: bytes) -> str:
    """A name that stands for `key`. It has 15 characters, which is all that PBS shows."""
    return "campaign-" + base64.b32encode(hashlib.sha256(key).digest())[:6].decode().lower()


def prologue(request: Request, log: str) -> list[str]:
    return [
        f"exec >>{log} 2>&1",
        f"export {START_VARIABLE}=`date +%s` OMP_NUM_THREADS=1 OPENBLAS_NUM_THREADS=1",
        *request.site.prologue,
    ]


def python_word(site: "Site") -> str:
    """-P keeps a `queue.py` in the submit folder from hiding Python's own module."""
    return f"exec {shlex.quote(os.path.expanduser(site.python or sys.executable))} -P"


def megabytes(size: float) -> int:
    return math.ceil(size / 2**20)
