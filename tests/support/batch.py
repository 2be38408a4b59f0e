"""The private batch systems of `scripts/with-slurm` and `scripts/with-gridengine`."""

import contextlib
import os
import signal
import subprocess
from pathlib import Path

import pytest

from tests.support.campaigns import wait_until

ON_SLURM = [
    pytest.mark.slurm,
    pytest.mark.skipif("PRIVATE_SLURM" not in os.environ, reason="needs scripts/with-slurm"),
]


def extra(*values):
    """A case of a parametrized test that CI leaves out."""
    return pytest.param(*values, marks=pytest.mark.extra)


def site(mode="jobs", jobs=2, walltime="10m"):
    """A `[cluster]` section for whichever private batch system is there."""
    kind, more = "slurm", ""
    if "PRIVATE_GRIDENGINE" in os.environ:
        kind, more = "sge", 'directives = "-V"\n'
    elif "PRIVATE_SLURM" not in os.environ:
        pytest.skip("needs scripts/with-slurm or scripts/with-gridengine")
    more += 'cores = 1\nmemory = "100MB"\n' * (mode == "workers")
    return f'[cluster]\nkind = "{kind}"\nmode = "{mode}"\njobs = {jobs}\nwalltime = "{walltime}"\n{more}'  # noqa: E501


def jobs(states="PENDING,RUNNING"):
    """The name of each Slurm job, by its id."""
    command = ["squeue", "-h", "--array", "-o", "%i %j", "-t", states]
    return dict(map(str.split, subprocess.check_output(command, text=True).splitlines()))


def wait_for_no_job(seconds=90):
    command = ["qstat"] if "PRIVATE_GRIDENGINE" in os.environ else ["squeue", "-h"]
    wait_until(lambda: not subprocess.check_output(command), seconds, pause=0.5)


@contextlib.contextmanager
def controller_paused():
    controller = int(Path(os.environ["PRIVATE_SLURM"], "slurmctld.pid").read_text())
    os.kill(controller, signal.SIGSTOP)
    try:
        yield
    finally:
        os.kill(controller, signal.SIGCONT)
