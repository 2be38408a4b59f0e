"""On a real Slurm: `scripts/test-slurm`."""

import os
import subprocess
import sys
from pathlib import Path

import campaign
from tests.support.batch import ON_SLURM, jobs
from tests.support.campaigns import lines, wait_until, write_campaign
from tests.support.service import GATED, gate

pytestmark = ON_SLURM

SCRIPT = Path(__file__).parents[3] / "deploy/service.sbatch"
SITE = 'kind = "slurm"\njobs = 1\ncores = 1\nmemory = "1GB"\nwalltime = "10m"'


def slurm(*words, **options):
    return subprocess.check_output(list(map(str, words)), text=True, **options).split()


def workers():
    return [job for job, name in jobs().items() if name != "campaign-service"]


def test_the_batch_script_requeues_itself_and_an_idle_service_holds_no_job(tmp_path):
    queue, log, site = tmp_path / "queue", tmp_path / "service.log", tmp_path / "site.toml"
    site.write_text(SITE)
    file = gate(write_campaign(tmp_path / "a", GATED), 0)
    campaign.submit(file, queue=queue)
    env = {**os.environ, "PATH": f"{Path(sys.executable).parent}:{os.environ['PATH']}"}
    options = ["--queue", queue, "--cluster", site, "--port", 0]
    [job] = slurm("sbatch", "--parsable", "-o", log, SCRIPT, *options, env=env)
    try:
        wait_until(workers)
        assert log.stat().st_mode & 0o077 == 0
        slurm("scancel", "--batch", "--signal=USR1", job)  # as at the end of its walltime
        wait_until(lambda: slurm("squeue", "-h", "-o", "%T", "-j", job) == ["PENDING"])
        assert not workers()
        gate(file, 1)
        wait_until(lambda: campaign.queue(queue)[0].state == "done", 240)
        wait_until(lambda: not workers())
        assert slurm("squeue", "-h", "-o", "%T", "-j", job) == ["RUNNING"]
        assert len(lines(file.parent / "log")) == 12
    finally:
        slurm("scancel", job)
    wait_until(lambda: not slurm("squeue", "-h", "-o", "%i"))
