"""What `status --runs`, `logs --follow` and the records say of real runs."""

import contextlib
import socket
import threading
import time

import pytest

import campaign
from campaign._store.layout import Layout
from campaign._study import following
from tests.support.campaigns import cli, cli_json, wait_until, write_campaign

pytestmark = pytest.mark.filterwarnings("ignore::campaign.CampaignWarning")

HELD = """
import os, sys, time
block = b"x" * 80_000_000
print("begun", flush=True)
while not os.path.exists(sys.argv[1]):
    time.sleep(0.05)
print("y = 1")
"""


@pytest.fixture
def held(tmp_path, run):
    """Three runs on two workers, which go on until the file `go` exists."""
    (tmp_path / "sim.py").write_text(HELD)
    simulator = f'command = "python3 -S sim.py {tmp_path}/go"'
    rest = "[outputs]\ny.pattern = 'y = (\\S+)'"
    file = write_campaign(tmp_path, simulator=simulator, points=3, replicates=1, rest=rest)

    def drive():
        with contextlib.suppress(KeyboardInterrupt):  # how a script hears of `stop --now`
            run(file)

    driver = threading.Thread(target=drive)
    driver.start()
    try:
        wait_until((tmp_path / "study.campaign" / "tally.npz").exists)
        wait_until(lambda: campaign.open(file).status().running == 2)
        yield campaign.open(file), driver
    finally:
        (tmp_path / "go").touch()
        driver.join()


def test_runs_are_listed_followed_and_recorded(held, tmp_path, monkeypatch):
    study, driver = held
    assert study.status().queued == 1
    first, _, third = study.runs()
    assert (first.state, first.host, third.state) == ("running", socket.gethostname(), "queued")
    assert (first.folder / "run.stdout").exists()

    here = following.printed_by(Layout(study.folder), first.point, 0, follow=True)
    assert next(here) == "begun\n"
    with monkeypatch.context() as patch:  # from a host that cannot see the run's folder
        patch.setattr(following, "socket", type("", (), {"gethostname": lambda: "login"}))
        assert (
            next(following.printed_by(Layout(study.folder), first.point, 0, follow=True))
            == "begun\n"
        )
    (tmp_path / "go").touch()
    assert "".join(here) == "y = 1\n"

    driver.join()
    runs, status = study.runs(), study.status()
    assert [(run.state, run.segments, run.host) for run in runs] == [("done", 1, first.host)] * 3
    assert all(time.time() - 600 < run.start < time.time() for run in runs)
    assert max(run.memory for run in runs) == pytest.approx(90e6, rel=0.2)
    assert status.core_hours * 3600 == pytest.approx(sum(run.seconds for run in runs), rel=1e-3)
    assert (status.running, status.queued, status.core_hours_lost) == (0, 0, 0)


@pytest.mark.slow
def test_the_commands_show_runs_in_progress_and_a_stop_counts_as_lost(held):
    study, driver = held
    first = cli_json("status", study.folder, "--runs")["runs"][0]
    assert first["folder"].rpartition("/")[2] in cli("status", study.folder, "--runs").stdout
    assert cli("logs", study.folder, first["point"], 0).stdout == "begun\n"
    assert "has no point 9" in cli("logs", study.folder, 9, 0, "--follow", code=2).stderr
    study.stop(now=True)
    driver.join()
    wait_until(lambda: not study.status().running)
    status = study.status()
    assert status.core_hours == status.core_hours_lost > 0


def test_every_short_run_has_a_record_and_failures_count_as_lost(tmp_path, run):
    model = "def simulate(x, rng):\n    assert rng.random() < 0.8\n    return x"
    study = run(write_campaign(tmp_path, model, replicates=50))
    runs, status = study.runs(), study.status()
    assert len({(run.point, run.replicate) for run in runs if run.host and run.start}) == 200
    lost = sum(run.seconds for run in runs if run.state == "failed")
    assert status.core_hours_lost * 3600 == pytest.approx(lost, rel=1e-3)
    assert lost > 0
