"""`mode = "jobs"` on a real Slurm: `scripts/test-slurm`."""

import os
import shutil
import signal
import subprocess
import sys
import time
from pathlib import Path

import numpy as np
import pytest

import campaign
from tests.support.batch import ON_SLURM, controller_paused, extra, jobs, site, wait_for_no_job
from tests.support.campaigns import (
    FUNCTION,
    Started,
    cli,
    edit,
    lines,
    needs,
    wait_until,
    write_campaign,
)

pytestmark = ON_SLURM

MODEL = """
    import os, time
    def simulate(x, seed, rng):
        with open("begun", "a") as log:
            print(seed, file=log)
        while os.path.exists("hold"):
            time.sleep(0.05)
        return x + rng.normal()
"""


@pytest.fixture(autouse=True)
def _no_job_is_left():
    yield
    try:
        wait_for_no_job(30)
    finally:
        subprocess.run(["scancel", "--partition=main"], check=True)


@pytest.fixture
def sbatch(tmp_path, monkeypatch):
    """Put shell lines in front of `sbatch`, which they can call as `real`. Calls are logged."""

    def wrap(body=""):
        script = tmp_path / "bin" / "sbatch"
        script.parent.mkdir(exist_ok=True)
        script.write_text(
            f'#!/bin/bash\ncd {tmp_path}; echo "$@" >>calls\nreal() {{ {real} "$@"; }}\n'
            f'{body}\nreal "$@"\n'
        )
        script.chmod(0o755)
        return tmp_path / "calls"

    real = shutil.which("sbatch")
    monkeypatch.setenv("PATH", f"{tmp_path / 'bin'}:{os.environ['PATH']}")
    return wrap


def assert_done_once(file):
    study, begun = campaign.open(file), lines(file.with_name("begun"))
    assert not study.status().pending
    assert sorted(map(int, begun)) == sorted(study._snapshot().record("seed").flat)


def test_ten_thousand_runs_take_one_submission_and_no_driver(tmp_path, sbatch, monkeypatch):
    calls = sbatch()
    (tmp_path / "queue.py").write_text("raise SystemExit('not the queue module')")
    monkeypatch.chdir(tmp_path)
    file = write_campaign(tmp_path / "a", MODEL, points=100, replicates=100, rest=site())
    with monkeypatch.context() as hostile:
        hostile.setenv("SBATCH_PARTITION", "absent")
        edit(file, "[cluster]", '[cluster]\nqueue = "main"')
        study = campaign.run(file, detach=True)
    assert (study.ending, study.status().driver) == ("detached", None)
    wait_for_no_job()
    assert np.isfinite(study.samples()).all()
    assert_done_once(file)
    assert len(lines(calls)) == 1
    assert len(list((study.folder / "inbox").iterdir())) < 420


@pytest.mark.parametrize(
    "mishap",
    ["kill -9 $PPID", extra("echo 'Socket timed out on send/recv operation' >&2")],
    ids=["driver killed", "timed out"],
)
def test_jobs_whose_submission_was_never_confirmed_are_found(tmp_path, sbatch, mishap):
    calls = sbatch(f'real "$@" >/dev/null; {mishap}; exit 1')
    file = write_campaign(tmp_path, MODEL, rest=site())
    (tmp_path / "hold").touch()
    hiding = {"SQUEUE_STATES": "FAILED", "SQUEUE_PARTITION": "absent", "SBATCH_TIMELIMIT": "1"}
    for _ in range(2):
        with Started("run", file, "--detach", env=hiding) as driver:
            driver.process.wait()
    limits = subprocess.check_output(["squeue", "-h", "--array", "-o", "%l"], text=True)
    assert limits.split() == ["10:00"] * 2
    (tmp_path / "hold").unlink()
    campaign.run(file, fit=False)
    assert_done_once(file)
    assert len(lines(calls)) == 1


@pytest.mark.extra
def test_a_site_that_caps_arrays_and_jobs_is_filled_and_the_user_told(tmp_path, sbatch):
    sbatch("""size=1; [[ $* =~ --array=0-([0-9]+) ]] && size=$((BASH_REMATCH[1] + 1))
        ((size > 2)) && { echo "Invalid job array specification" >&2; exit 1; }
        ((size + $(squeue -h --array | wc -l) > $(cat cap))) &&
          { echo "sbatch: error: QOSMaxSubmitJobPerUserLimit" >&2; exit 1; }""")
    file = write_campaign(tmp_path, MODEL, rest=site(jobs=8))
    (tmp_path / "cap").write_text("0")
    assert "Still to do: 12 runs. Run again when" in cli("run", file, "--detach", code=1).stderr
    (tmp_path / "cap").write_text("3")
    (tmp_path / "hold").touch()
    said = cli("run", file, "--detach").stderr
    (tmp_path / "hold").unlink()
    assert "took only 3 of 8 jobs" in said
    assert "all the 12 runs left" in said
    wait_for_no_job()
    assert_done_once(file)


def test_runs_in_jobs_are_not_doubled_by_workers_a_changed_file_or_a_silent_slurm(tmp_path):
    file = write_campaign(tmp_path, MODEL, rest=site())
    (tmp_path / "hold").touch()
    study = campaign.run(file, detach=True)
    wait_until(lambda: len(lines(tmp_path / "begun")) == 2)
    (tmp_path / "local.toml").write_text("[cluster]")
    with pytest.raises(campaign.CampaignError, match="has batch jobs at work"):
        campaign.run(file, cluster=tmp_path / "local.toml")
    edit(file, "[0, 1]", "[0.5, 2]")
    with pytest.raises(campaign.CampaignError, match="changed since"):
        campaign.run(file)
    edit(file, "[0.5, 2]", "[0, 1]")
    shutil.copytree(study.folder, tmp_path / "copy")
    assert not campaign.open(tmp_path / "copy").stop(now=True)
    with controller_paused():
        assert study.status().running == 2
    (tmp_path / "hold").unlink()
    wait_for_no_job()
    assert_done_once(file)


def test_the_run_of_a_job_that_is_killed_outright_goes_to_another_with_no_driver(tmp_path):
    file = write_campaign(tmp_path, MODEL, rest=site())
    (tmp_path / "hold").touch()
    study = campaign.run(file, detach=True)
    wait_until(lambda: len(lines(tmp_path / "begun")) == 2)
    subprocess.run(["scancel", "--full", "--signal=KILL", min(jobs())], check=True)
    wait_until(lambda: len(jobs("RUNNING,COMPLETING")) == 1, pause=0.5)
    (tmp_path / "hold").unlink()
    wait_for_no_job()
    assert (study.status().done, len(lines(tmp_path / "begun"))) == (12, 13)


@pytest.mark.extra
def test_a_job_that_cannot_be_requeued_submits_the_next(tmp_path):
    model = "import os, time\ndef simulate(x):\n    time.sleep(4)\n    return int(os.environ['SLURM_JOB_ID'])"  # noqa: E501
    rest = site(jobs=1, walltime="20s") + 'directives = "--no-requeue"'
    file = write_campaign(
        tmp_path, model, simulator=f'{FUNCTION}\ntimeout = "16s"', points=2, replicates=1, rest=rest
    )
    study = campaign.run(file, detach=True)
    wait_until(lambda: study.status().done == 2, pause=1)
    assert len(np.unique(study.samples())) == 2


@pytest.mark.parametrize(
    ("setting", "walltime", "message"),
    [
        extra('prologue = ["echo no such module", "exit 1"]', "10m", "no such module"),
        ('queue = "absent"', "10m", "nvalid partition"),
        # On a busy machine, the job's start alone takes most of its walltime.
        ("", "10s", "walltime is 10 s, and (a run had not ended|too little of it).*restart"),
    ],
)
def test_jobs_that_can_never_finish_a_run_say_why(tmp_path, setting, walltime, message):
    file = write_campaign(tmp_path, MODEL, rest=site(jobs=1, walltime=walltime) + setting)
    (tmp_path / "hold").touch()
    with pytest.raises(campaign.CampaignError, match=message):
        campaign.run(file)


@pytest.mark.extra
def test_check_refine_and_confirm_have_their_runs_done_by_jobs(tmp_path):
    rest = site(jobs=1) + '[emulator]\nmethod = "auto"'
    file = write_campaign(tmp_path, MODEL, points=8, replicates=10, rest=rest)
    assert campaign.check(file).outputs
    study = campaign.run(file, fit=False)
    campaign.refine(study, budget=10, batch=10)
    assert campaign.optimize(study, "mean", confirm=5).confirmation.done == 5
    assert len(lines(tmp_path / "begun")) == study.status().done == 95
    assert len(list((study.folder / "cluster/logs").iterdir())) == 4


def test_the_jobs_of_a_service_outlive_it_and_end_when_their_campaign_is_cancelled(tmp_path):
    file, queue = write_campaign(tmp_path, MODEL), tmp_path / "queue"
    (tmp_path / "site.toml").write_text(site())
    (tmp_path / "hold").touch()
    campaign.submit(file, queue=queue)
    words = "serve", "--queue", queue, "--port", 0, "--cluster", tmp_path / "site.toml"
    with Started(*words) as service:
        wait_until(lambda: len(lines(tmp_path / "begun")) == 2)
        service.process.terminate()
        service.finish(130)
        assert len(jobs("RUNNING")) == 2
        with Started(*words):
            wait_until(lambda: campaign.open(file).status().driver, pause=0.5)
            campaign.cancel(file, queue=queue)
            wait_for_no_job()
    assert len(lines(tmp_path / "begun")) == 2


SAVING = """
    import os, pathlib, signal, sys, time
    def save(*_):
        pathlib.Path("saved").write_text(str(time.time()))
        sys.exit()
    signal.signal(signal.SIGUSR1, save)
    pathlib.Path("count").write_text(str(time.time()))
    with open(sys.argv[1], "a") as log:
        print(os.environ["SLURMD_NODENAME"], os.path.exists("saved"), file=log)
    time.sleep(1000 * (int(sys.argv[2]) < 3))
    print(sys.argv[2])
"""


def test_a_run_goes_on_after_a_requeue_a_dead_node_and_stop_now(tmp_path):
    log = tmp_path / "log"
    command = f"{sys.executable} model.py {log} {{{{ segment }}}} {{{{ x }}}} {{{{ seed }}}}"
    simulator = (
        f'command = "{command}"\nrestart = {{ files = ["count", "saved"], signal = "USR1" }}'
    )
    file = write_campaign(
        tmp_path, SAVING, simulator=simulator, points=1, replicates=1, rest=site()
    )
    study = campaign.run(file, detach=True)
    wait_until(lambda: len(lines(log)) == 1)
    assert study.stop(now=True)
    wait_for_no_job()
    campaign.run(file, detach=True)
    wait_until(lambda: len(lines(log)) == 2)
    node, was_saved = lines(log)[1].split()
    assert was_saved == "True"
    try:
        subprocess.run(["scontrol", "update", f"node={node}", "state=down", "reason=x"], check=True)
        wait_until(lambda: len(lines(log)) == 3)
    finally:
        subprocess.run(["scontrol", "update", f"node={node}", "state=resume"], check=True)
    assert node not in lines(log)[2]
    subprocess.run(["scontrol", "requeue", *jobs()], check=True)  # as preemption does
    wait_for_no_job()
    assert study.samples().tolist() == [[3]]


FAILING_RANK = """
echo $1 $SLURMD_NODENAME | tee -a {0}/log >> saved
until test -e {0}/fail; do sleep 0.2; done
test $1 = 1
"""


@pytest.mark.parametrize("is_node_dead", [False, extra(True)])
def test_a_wide_run_that_fails_goes_on_only_if_it_lost_a_node(tmp_path, is_node_dead):
    (tmp_path / "rank.sh").write_text(FAILING_RANK.format(tmp_path))
    simulator = """command = "{{ launch }} sh rank.sh {{ segment }} {{ x }} {{ seed }} && echo 1"
    nodes = 2\nrestart.files = "saved\""""
    file = write_campaign(tmp_path, simulator=simulator, points=1, replicates=1, rest=site())
    study = campaign.run(file, detach=True)
    wait_until(lambda: len(lines(tmp_path / "log")) == 2)
    if is_node_dead:
        node = max(line.split()[1] for line in lines(tmp_path / "log"))
        daemon = int(Path(os.environ["PRIVATE_SLURM"], f"slurmd-{node}.pid").read_text())
        os.kill(daemon, signal.SIGSTOP)
        (tmp_path / "fail").touch()
        time.sleep(40)  # the launcher has failed, and Slurm has not yet missed the node
        subprocess.run(["scontrol", "update", f"node={node}", "state=down", "reason=x"], check=True)
        os.kill(daemon, signal.SIGCONT)
        subprocess.run(["scontrol", "update", f"node={node}", "state=resume"], check=True)
    (tmp_path / "fail").touch()
    wait_for_no_job()
    assert (study.status().done, study.status().failed) == (is_node_dead, not is_node_dead)


@needs("lmp")
@pytest.mark.timeout(600)
def test_lammps_goes_on_over_two_nodes_through_three_walltimes_with_no_driver(tmp_path):
    file = campaign.init(tmp_path, "lammps-restart")
    edit(file, "points = 8\nreplicates = 4", "points = 1\nreplicates = 1")
    edit(tmp_path / "slurm.toml", '"1h"', '"1m"')
    # Few steps, for a busy machine. In three segments, each rank then hangs on opening a pipe.
    pipes = " ".join(f"dump{segment}.{rank}" for segment in range(3) for rank in range(2))
    edit(tmp_path / "start.in", "run 1000", f"run 10\nshell mkfifo {pipes}")
    edit(tmp_path / "run.in", "restart 1000", "restart 10")
    pause = "write_dump all atom dump{{ segment }}.%"
    edit(tmp_path / "run.in", "run 10000 upto", f'run 100 upto every 10 "{pause}"')
    edit(tmp_path / "continue.in", "read_restart", "processors * * * file ranks\nread_restart")
    edit(file, "ranks = 2", "ranks = 2\nkeep_folders = true")
    study = campaign.run(file, cluster=tmp_path / "slurm.toml", detach=True)
    wait_for_no_job(400)
    assert study.status().done == 1, study.failures()
    assert 0.02 < study.samples()[0, 0] < 2
    folder = study.folder / "runs/0-0"
    assert len({line.split()[-1] for line in lines(folder / "ranks")[-2:]}) == 2  # host names
    assert (folder / "run.stdout").read_text().count("Reading restart file") == 3
    (log,) = (study.folder / "cluster/logs").iterdir()
    assert log.read_text().count("the walltime is nearly over") == 3


def test_a_few_random_faults_lose_and_repeat_nothing():
    script = Path(__file__).parents[3] / "scripts/fault_test_jobs.py"
    subprocess.run([sys.executable, script, "--faults", "5", "--seed", "1"], check=True)
