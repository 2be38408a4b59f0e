"""Campaigns side by side."""

import shutil
import time
import warnings

import numpy as np
import psutil
import pytest

import campaign
from campaign._cluster.base import Size
from campaign._cluster.existing import ExistingCluster
from campaign._cluster.local import LocalWorkers
from campaign._driver.control import Control
from campaign._service.dispatching import Dispatcher
from campaign._service.folder import QueueFolder
from campaign._service.submission_thread import SubmissionThread
from campaign._spec.sections import Site
from campaign._store.lease import Lease
from campaign._store.writer import writing
from tests.support.campaigns import FUNCTION, edit, lines, wait_until, write_campaign
from tests.support.service import GATED, KERNEL, gate

CONSTRAINED = """
    import os, pathlib, time
    def simulate(x, rng):
        return x + rng.normal()
    def allowed(x):
        pathlib.Path(__file__).with_name("pid").write_text(str(os.getpid()))
        {}
"""


def constrained(folder, body):
    rest = f'constraint = "model.py:allowed"\n{KERNEL}'
    return write_campaign(folder, CONSTRAINED.format(body), rest=rest)


@pytest.mark.slow
def test_an_urgent_campaign_overtakes_a_large_one_and_gets_its_own_model(service, tmp_path):
    model = (
        "import time, offset\ndef simulate(x, rng):\n    time.sleep(0.05)\n    return offset.Y + x"
    )
    large = write_campaign(tmp_path / "large", model, replicates=100_000)
    wide = f"{FUNCTION}\ncores = 2"  # so it needs both of the cores that the large one keeps busy
    small = write_campaign(tmp_path / "small", model, simulator=wide, rest=KERNEL)
    for file, offset in ((large, 100), (small, 200)):
        file.with_name("offset.py").write_text(f"Y = {offset}")
    slow = service.submit(large)
    service.reached(slow, 1)
    service.ended(service.submit(small, priority=5))
    assert service.entry(slow).state == "running"
    campaign.cancel(slow, queue=service.queue)
    wait_until(lambda: not service.entry(slow).status.driver)
    assert service.entry(slow).status.done > 0
    assert np.nanmax(campaign.open(large).samples()) < 101
    assert campaign.open(small).samples().min() > 200
    assert campaign.open(small).emulator().info["runs"] == 12


@pytest.mark.slow
def test_a_campaign_behind_a_large_one_can_be_stopped_or_moved_ahead(service, tmp_path):
    model = "import time\ndef simulate(x):\n    time.sleep(1)\n    return x"
    large = service.submit(write_campaign(tmp_path / "large", model, replicates=9999), priority=5)
    try:
        service.reached(large, 4)
        files = [gate(write_campaign(tmp_path / name, GATED, rest=KERNEL), 1) for name in "ab"]
        moved, stopped = map(service.submit, files)
        for id in (moved, stopped):
            wait_until(lambda id=id: "higher priority" in service.entry(id).message)
        service.reached(large, service.entry(large).status.done + 4)
        status = service.entry(moved).status
        assert status.pending
        assert not status.runs_per_second
        assert not status.seconds_left
        assert campaign.open(files[1]).stop()
        service.submit(files[0], priority=9)
        wait_until(lambda: service.entry(moved).state == "done", 60)
        wait_until(lambda: service.entry(stopped).state == "stopped", 60)
        assert len(lines(tmp_path / "a/log")) == 12
    finally:
        campaign.cancel(large, queue=service.queue)


@pytest.mark.slow
def test_broken_campaigns_stop_no_other(service, tmp_path):
    hung = service.submit(constrained(tmp_path / "hung", "time.sleep(1e6)"))
    pid = int(wait_until(lambda: lines(tmp_path / "hung/pid"))[0])
    broken = {
        "ZeroDivisionError": constrained(tmp_path / "a", "1 / 0"),
        "with exit code 0": constrained(tmp_path / "b", "os._exit(0)"),
        "none succeeded": write_campaign(tmp_path / "c", "import os\ndef simulate(x): os._exit(3)"),
        "serve --workers": write_campaign(tmp_path / "d", simulator=f"{FUNCTION}\ncores = 3"),
    }
    ids = {message: service.submit(file) for message, file in broken.items()}
    sound = constrained(tmp_path / "sound", "return x < 0.5")
    service.ended(service.submit(sound))
    assert campaign.open(sound).inputs["x"].max() < 0.5
    assert lines(tmp_path / "sound/pid") != [str(service.process.pid)]
    for message, id in ids.items():
        assert message in service.ended(id, "failed").message
    assert service.entry(hung).state == "running"
    campaign.cancel(hung, queue=service.queue)
    wait_until(lambda: not psutil.pid_exists(pid))


@pytest.mark.slow
def test_a_campaign_that_is_submitted_again_repeats_no_run(service, tmp_path):
    file = gate(write_campaign(tmp_path, GATED, rest=KERNEL), 0)
    with writing(file.with_suffix(".campaign")):  # as `campaign run` would hold it
        id = service.submit(file)
        wait_until(lambda: "in use by" in service.entry(id).message)
    wait_until(lambda: (status := service.entry(id).status) and status.driver)
    assert service.submit(file) == id
    edit(file, "replicates = 3", "replicates = 5")
    service.submit(file)
    gate(file, 1)
    assert service.ended(id).status.done == 20
    assert campaign.cancel(id, queue=service.queue).state == "done"
    assert len(lines(tmp_path / "log")) == 20


@pytest.mark.slow
def test_a_submitted_folder_keeps_the_plan_that_it_recorded(service, tmp_path):
    file = write_campaign(tmp_path, points=None, rest=f'file = "points.csv"\n{KERNEL}')
    (tmp_path / "points.csv").write_text("x\n0\n0.5\n1\n")
    id = service.ended(service.submit(file)).id
    (tmp_path / "points.csv").write_text("x\n0.2\n")
    assert service.ended(service.submit(file.with_suffix(".campaign"))).status.done == 9
    assert f"{id}: Fitting `y`" in "".join(service.output)


def test_a_filter_that_another_thread_left_behind_hides_no_warning(tmp_path, client):
    model = "def simulate(x, rng):\n    assert x < 0.75\n    return x + rng.normal()"
    home = QueueFolder(tmp_path / "queue")
    id = campaign.submit(write_campaign(tmp_path, model, rest=KERNEL), queue=home.root).id
    thread = SubmissionThread(
        home, id, home.submission(id), ExistingCluster(Site(), tmp_path, client), np.inf
    )
    with warnings.catch_warnings(record=True, action="ignore") as heard:
        thread.run()
    assert thread.progress.state == "done"
    assert any("3 runs of 12 failed" in str(warning.message) for warning in heard)


def test_a_service_whose_queue_was_deleted_leaves_it_to_the_next(tmp_path):
    home = QueueFolder(tmp_path / "queue")
    home.create()
    lease = Lease(home.lease, "")
    shutil.rmtree(home.root)
    with pytest.raises(campaign.CampaignError, match="taken over"):
        Dispatcher(home, LocalWorkers(1, Size(), 1), lease).run(Control())
    lease.release()


@pytest.mark.slow
def test_campaign_stop_leaves_a_campaign_stopped(service, tmp_path):
    file = gate(write_campaign(tmp_path, GATED), 0)
    id = service.submit(file)
    wait_until(lambda: (status := service.entry(id).status) and status.driver)
    wait_until(lambda: service.entry(id).message == "")
    campaign.open(file).stop(now=True)
    assert service.ended(id, "stopped").status.pending == 12


@pytest.mark.slow
def test_late_in_its_walltime_it_leaves_to_a_successor_what_one_could_do(tmp_path, monkeypatch):
    home = QueueFolder(tmp_path / "queue")
    for timeout in ("2h", "20h"):
        file = write_campaign(tmp_path / timeout, simulator=f'{FUNCTION}\ntimeout = "{timeout}"')
        campaign.submit(file, queue=home.root)
    monkeypatch.setenv("CAMPAIGN_DEADLINE", f"{time.time() + 10 * 3600:.0f}")
    with LocalWorkers(1, Size(), 1) as cluster:
        lease = Lease(home.lease, "")
        dispatcher = Dispatcher(home, cluster, lease)
        monkeypatch.setenv("CAMPAIGN_DEADLINE", f"{time.time() + 3600:.0f}")
        dispatcher.run(Control())
        lease.release()
    waiting, hopeless = campaign.queue(home.root)
    assert (waiting.state, hopeless.state) == ("queued", "failed")
    assert "a run needs 20 h" in hopeless.message
