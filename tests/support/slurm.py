"""The private Slurm of `scripts/with-slurm`."""

import contextlib
import os
import signal
import subprocess
from pathlib import Path

import pytest

ON_SLURM = [
    pytest.mark.slurm,
    pytest.mark.skipif("PRIVATE_SLURM" not in os.environ, reason="needs scripts/with-slurm"),
]


def jobs(states="PENDING,RUNNING"):
    """The name of each job, by its id."""
    command = ["squeue", "-h", "--array", "-o", "%i %j", "-t", states]
    return dict(map(str.split, subprocess.check_output(command, text=True).splitlines()))


@contextlib.contextmanager
def controller_paused():
    controller = int(Path(os.environ["PRIVATE_SLURM"], "slurmctld.pid").read_text())
    os.kill(controller, signal.SIGSTOP)
    try:
        yield
    finally:
        os.kill(controller, signal.SIGCONT)
