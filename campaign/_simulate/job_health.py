"""Whether this process's batch job is about to be ended, though nothing has told it so yet.

A launcher fails as soon as a node dies, and the batch system notices minutes later. Slurm ends the
steps of a preempted job at once, and the job itself after a grace time. Neither is the run's fault.
"""

import os
import re
import subprocess

from campaign._simulate.launch import once_on_each, other_nodes
from campaign._simulate.machine import job_id
from campaign._simulate.messages import SimulatorSpec

_ANSWER_SECONDS = 30.0


def is_preempted() -> bool:
    """Whether Slurm has chosen this job to make way for another."""
    if "SLURM_JOB_ID" not in os.environ:
        return False
    variables = {
        name: value
        for name, value in os.environ.items()
        if not name.startswith(("SQUEUE_", "SLURM_TIME_FORMAT"))
    }
    words = ["squeue", "-h", "-t", "all", "-O", "PreemptTime", "-j", job_id()]
    return bool(re.search(r"\d", _output_of(words, variables) or ""))


def has_lost_a_node(simulator: SimulatorSpec) -> bool:
    """Whether nothing can be started on one of the run's other nodes."""
    nodes = other_nodes(simulator.shape)
    return bool(nodes) and _output_of([*once_on_each(simulator, nodes), "true"]) is None


def _output_of(words: list[str], variables: dict[str, str] | None = None) -> str | None:
    """None if the command fails, or does not end in time."""
    try:
        return subprocess.check_output(
            words,
            stdin=subprocess.DEVNULL,
            stderr=subprocess.DEVNULL,
            env=variables,
            text=True,
            timeout=_ANSWER_SECONDS,
        )
    except (OSError, subprocess.SubprocessError):
        return None
