"""A real driver, with its own workers, is interrupted, stopped and killed."""

import os
import shutil
import signal
import subprocess
import time

import numpy as np
import psutil
import pytest

import campaign
from campaign._driver import driver as driving
from tests.support.campaigns import Started, cli, command, lines, wait_until, write_campaign

pytestmark = pytest.mark.slow

MODEL = """
    import os, subprocess, time
    def simulate(x, seed, rng):
        with open("begun", "a") as log:
            print(seed, file=log)
        if os.path.exists("hold") and len(open("begun").readlines()) > 6:
            subprocess.run("setsid sh -c 'echo >>held; while [ -e hold ]; do sleep 0.1; done'", shell=True)
        return x + rng.normal()
"""  # noqa: E501


@pytest.fixture
def held(tmp_path):
    """A driver that has done a few runs, and whose later ones wait in a detached grandchild."""
    file = write_campaign(tmp_path, MODEL, points=5, replicates=8)
    (tmp_path / "hold").touch()
    with Started("run", file, "--workers", 2, "--no-fit") as driver:
        wait_until(lambda: len(lines(tmp_path / "held")) == 2)
        yield driver, file


def test_one_worker_two_workers_and_an_interrupted_run_give_the_same_bits(held, tmp_path, run):
    driver, file = held
    assert f"process {driver.process.pid} on" in cli("run", file, code=2).stderr
    assert str(driver.process.pid) in campaign.open(file).status().driver
    listening = [
        connection.laddr.ip
        for process in [psutil.Process(driver.process.pid), *driver.workers()]
        for connection in process.net_connections()
        if connection.status == "LISTEN"
    ]
    assert set(listening) == {"127.0.0.1"}

    os.killpg(driver.process.pid, signal.SIGINT)
    assert "Finished runs are saved" in driver.finish(130)
    wait_until(lambda: not driver.family(), 10)
    assert campaign.open(file).status().done == len(lines(tmp_path / "begun")) - 2

    (tmp_path / "hold").unlink()
    cli("resume", file.with_suffix(".campaign"), "--workers", 1, "--no-fit")
    resumed = campaign.open(file).samples()
    cli("run", file, "--workers", 1, "--no-fit", "--dir", tmp_path / "one")
    assert np.array_equal(resumed, campaign.open(tmp_path / "one").samples())
    assert np.array_equal(resumed, run(file, dir=tmp_path / "two").samples())


def test_nothing_outlives_a_killed_driver_and_the_next_starts_at_once(held, tmp_path, run):
    driver, file = held
    driver.process.kill()
    wait_until(lambda: not driver.family(), 10)
    (tmp_path / "hold").unlink()
    assert run(file).status().done == 40


def test_a_simulator_in_a_group_of_its_own_dies_when_all_of_campaign_is_killed(tmp_path):
    simulator = "command = 'timeout 600 sleep 600; echo {{ x }} {{ seed }}'"
    with Started("run", write_campaign(tmp_path, simulator=simulator), "--workers", 1) as driver:
        wait_until(lambda: any(process.name() == "sleep" for process in driver.family()))
        driver.kill([process for process in driver.family() if "python" in process.name()])
        wait_until(lambda: not driver.family(), 10)


def test_sigterm_saves_and_stops(held):
    driver, file = held
    driver.process.terminate()
    driver.finish(130)
    assert campaign.open(file).status().done >= 5


def test_a_gentle_stop_finishes_the_runs_in_progress_and_starts_no_more(held, tmp_path):
    driver, file = held
    assert campaign.open(file).fit(method="kernel")["y"].info["runs"] >= 2
    cli("stop", file)
    (tmp_path / "hold").unlink()
    driver.finish(1)
    status = campaign.open(file).status()
    assert status.done == len(lines(tmp_path / "begun"))
    assert status.pending > 0


def test_a_lost_worker_is_replaced_and_fails_no_run(held, tmp_path):
    driver, file = held
    driver.kill(driver.workers())
    (tmp_path / "hold").unlink()
    driver.finish(0)
    assert campaign.open(file).status().done == 40


def test_a_driver_starts_no_run_that_its_own_walltime_cannot_hold(tmp_path, run, monkeypatch):
    model = "import time\ndef simulate(x):\n    time.sleep(0.3)\n    return x"
    simulator = 'function = "model.py:simulate"\ntimeout = "100s"'
    file = write_campaign(tmp_path, model, simulator=simulator, replicates=500)
    monkeypatch.setenv("CAMPAIGN_DEADLINE", str(int(time.time() + 50)))
    with pytest.raises(campaign.CampaignError, match="a run needs 100 s"):
        run(file)
    monkeypatch.setenv("CAMPAIGN_DEADLINE", str(int(time.time() + 110)))
    status = run(file).status()
    assert status.pending > 0
    assert status.failed == 0


@pytest.fixture
def run_for(run, monkeypatch):
    """Run as a driver whose own job has so many seconds left."""

    def run_for(seconds, file):
        monkeypatch.setattr(driving, "_SAVING_SECONDS", 0)
        monkeypatch.setattr(driving, "own_deadline", lambda: time.time() + seconds)
        return run(file)

    return run_for


SLEEPING = """
    import time
    def simulate(x):
        with open("begun", "a") as log:
            print(x, file=log)
        time.sleep({})
        return x
"""


def test_a_run_that_was_queued_early_still_needs_more_than_the_longest_seen(tmp_path, run_for):
    study = run_for(9.5, write_campaign(tmp_path, SLEEPING.format(4)))
    assert study._ending == "out of time"
    assert study.status().done == len(lines(tmp_path / "begun")) == 2


def test_a_driver_leaves_before_its_job_ends_though_a_run_goes_on(tmp_path, run_for):
    file = write_campaign(tmp_path, SLEEPING.format("60 * (x > 0.75)"), replicates=1)
    study = run_for(6, file)
    assert study._ending == "out of time"
    assert 0 < study.status().done < 4
    file = write_campaign(tmp_path / "all slow", SLEEPING.format(60))
    with pytest.raises(campaign.CampaignError, match="longer walltime"):  # no job would do better
        run_for(2, file)


def in_private_mounts(script, *words):
    """Run a shell script that may mount, with the campaign command as its arguments."""
    unshare = ["unshare", "--mount", *["--map-root-user"] * (os.geteuid() != 0)]
    if not shutil.which("unshare") or subprocess.run([*unshare, "true"]).returncode:
        pytest.skip("this system gives no private mount namespace")
    return subprocess.run(
        [*unshare, "sh", "-c", script, "sh", *command(*words)], capture_output=True, text=True
    )


def test_a_full_disk_stops_the_campaign_cleanly_and_it_resumes(tmp_path, run):
    file = write_campaign(tmp_path, points=50, replicates=1000)
    disk = tmp_path / "disk"
    disk.mkdir()
    script = f'mount -t tmpfs -o size=900k none {disk}; "$@"; echo $?; cp -r {disk}/c {tmp_path}'
    done = in_private_mounts(script, "run", file, "--dir", disk / "c", "--no-fit")
    assert done.stdout == "1\n"
    assert "No space left" in done.stderr
    assert "Traceback" not in done.stderr
    assert 0 < campaign.open(tmp_path / "c").status().done < 50_000
    assert np.array_equal(run(file, dir=tmp_path / "c").samples(), run(file).samples())


def test_status_and_fit_work_on_a_read_only_folder(tmp_path, run):
    folder = run(write_campaign(tmp_path, points=8, replicates=20)).folder
    script = f"""mount --bind -o ro {folder} {folder} && ! touch {folder}/x &&
        "$@" status {folder} && "$@" fit {folder} --out {tmp_path}/y.npz"""
    done = in_private_mounts(script)
    assert done.returncode == 0, done.stderr
    assert "160 of 160" in done.stdout
    assert (tmp_path / "y.npz").exists()
