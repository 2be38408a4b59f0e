"""On a real Slurm: `scripts/test-slurm`."""

import re
import subprocess
from pathlib import Path

import numpy as np
import psutil
import pytest

import campaign
from tests.support.batch import ON_SLURM, jobs
from tests.support.campaigns import FUNCTION, Started, cli, lines, wait_until, write_campaign

pytestmark = ON_SLURM

DEPLOY = Path(__file__).parents[3] / "deploy"
MODEL = """
    import os, time
    def simulate(x, seed, rng):
        time.sleep(1)
        with open("log", "a") as log:
            print(seed, os.environ.get("SLURM_JOB_ID"), file=log)
        return x + rng.normal()
"""
SITE = """[cluster]\nkind = "slurm"\njobs = 2\ncores = 1\nmemory = "1GB"\nwalltime = "1m"
queue = "main"\n"""


def assert_whole_and_done_once(file):
    study = campaign.open(file)
    seeds = study._snapshot().record("seed")
    noise = np.vectorize(lambda seed: np.random.default_rng(seed).normal())(seeds)
    assert np.array_equal(study.samples(), study.inputs["x"][:, None] + noise)
    assert sorted(int(line.split()[0]) for line in lines(file.parent / "log")) == sorted(seeds.flat)
    assert not jobs()


def test_a_campaign_survives_a_scancel_a_killed_driver_and_its_jobs_walltime(tmp_path):
    home = tmp_path / "with space"
    # With this timeout, a one-minute job has room to start runs for only about 15 seconds.
    simulator = f'{FUNCTION}\ntimeout = "42s"'
    file = write_campaign(home, MODEL, simulator=simulator, points=10, replicates=6, rest=SITE)

    def jobs_seen():
        return {line.split()[1] for line in lines(home / "log")}

    with Started("run", file, "--no-fit") as driver:
        wait_until(lambda: len(jobs_seen()) == 2)
        assert (home / "study.campaign/cluster/keys.pem").stat().st_mode & 0o777 == 0o600
        sockets = psutil.Process(driver.process.pid).net_connections()
        hosts = {socket.laddr.ip for socket in sockets if socket.status == "LISTEN"}
        assert hosts == {"127.0.0.1", "10.77.0.2"}
        subprocess.run(["scancel", min(jobs())], check=True)
        wait_until(lambda: len(jobs_seen()) >= 3)
        driver.process.kill()
    before = jobs_seen()
    cli("resume", file, "--no-fit")
    assert len(jobs_seen() - before) > 2  # the first two expired, and were replaced
    assert_whole_and_done_once(file)
    assert not (home / "study.campaign/cluster/keys.pem").exists()
    logs = "".join(path.read_text() for path in (home / "study.campaign/cluster/logs").iterdir())
    assert set(re.findall(r"(?:Listening to|Registered to): +(\w+)://", logs)) == {"tls"}


def test_the_next_driver_cancels_the_jobs_of_a_killed_one(tmp_path):
    file = write_campaign(tmp_path, points=1, replicates=1, rest=SITE + 'directives = "--hold"')
    with Started("run", file) as driver:
        wait_until(jobs)
        driver.process.kill()
    assert len(jobs()) == 1  # one run wants one job, though two are allowed
    file.write_text(file.read_text().partition("[cluster]")[0])
    cli("run", file, "--no-fit")
    assert not jobs()


@pytest.mark.extra
def test_a_job_that_dies_at_start_up_shows_its_log_and_is_not_resubmitted_for_ever(tmp_path):
    file = write_campaign(tmp_path, rest=SITE + 'prologue = ["echo no such module", "exit 1"]')
    assert "no such module" in cli("run", file, code=2).stderr
    assert len(list((tmp_path / "study.campaign/cluster/logs").iterdir())) <= 5
    assert not jobs()


def test_a_job_that_slurm_refuses_shows_the_reason(tmp_path):
    file = write_campaign(tmp_path, rest=SITE.replace("main", "absent"))
    assert "nvalid partition" in cli("run", file, code=2).stderr


@pytest.mark.extra
def test_a_driver_that_is_a_job_leaves_in_time_and_requeues_itself(tmp_path):
    simulator = f'{FUNCTION}\ntimeout = "38s"'  # leaves a job 17 s in which to start runs
    file = write_campaign(tmp_path, MODEL, simulator=simulator, points=10, replicates=2)
    words = ["sbatch", "--parsable", "--time=1", DEPLOY / "driver.sbatch", file, "--workers=1"]
    job = subprocess.check_output([*words, "--no-fit"], cwd=tmp_path, text=True).strip()

    def finished():
        return '"finished"' in "".join(lines(tmp_path / f"slurm-{job}.out")) and not jobs()

    wait_until(finished, 200)
    assert "out of time" in (tmp_path / f"slurm-{job}.out").read_text()
    assert_whole_and_done_once(file)


@pytest.mark.extra
def test_a_campaign_runs_inside_one_allocation(tmp_path):
    file = write_campaign(tmp_path, MODEL)
    words = [
        "sbatch",
        "--wait",
        "--cpus-per-task=4",
        DEPLOY / "allocation.sbatch",
        file,
        "--no-fit",
    ]
    assert subprocess.run(words, cwd=tmp_path).returncode == 0
    wait_until(lambda: not jobs())
    assert_whole_and_done_once(file)
