"""Starting, stopping and killing the service."""

import os
import signal

import numpy as np
import pytest

import campaign
from tests.support.campaigns import cli, lines, wait_until, write_campaign
from tests.support.service import GATED, KERNEL, Service, gate

PACED = """
    import pathlib, time
    here = pathlib.Path(__file__).parent
    def simulate(x, seed, rng):
        time.sleep(float((here / "delay").read_text()))
        with open(here / "log", "a") as log:
            print(seed, file=log)
        return {} * x + rng.normal()
"""


def test_a_second_service_is_refused_and_so_is_a_taken_port(service, tmp_path):
    with pytest.raises(campaign.CampaignError, match=f"already running.* {service.process.pid} "):
        campaign.serve(queue=service.queue, port=0)
    with pytest.raises(campaign.CampaignError, match=r"Cannot listen on port.*--port"):
        campaign.serve(queue=tmp_path / "queue", port=service.port)


@pytest.mark.slow
def test_after_a_cancel_and_a_kill_the_others_end_as_run_would_have_them(tmp_path, run):
    def make(name, seed, delay):
        size = {"points": 6, "replicates": 8, "rest": f"seed = {seed}\n{KERNEL}"}
        file = write_campaign(tmp_path / name, PACED.format(seed), **size)
        file.with_name("delay").write_text(delay)
        return file

    queue, files = tmp_path / "queue", [make(name, seed, "1") for seed, name in enumerate("abc", 1)]
    ids = [campaign.submit(file, queue=queue).id for file in files]
    with Service(queue, "--workers", 3) as service:
        for id in ids:
            service.reached(id, 1)
        cli("cancel", ids[2], "--queue", queue)
        service.process.kill()
        wait_until(lambda: not service.family())  # nothing outlives it
        token = service.token
    assert [service.entry(id).state for id in ids] == ["queued", "queued", "cancelled"]
    before = [service.entry(id).status for id in ids]
    assert all(status.pending for status in before)
    for file in files:
        file.with_name("delay").write_text("0")
        file.with_name("log").unlink()
    with Service(queue) as service:
        assert service.token == token
        for id in ids[:2]:
            service.ended(id)
        assert service.entry(ids[2]).status == before[2]
        service.ended(service.submit(files[2]))
        service.process.terminate()
        service.finish(130)
        wait_until(lambda: not service.family())
    for seed, (file, status) in enumerate(zip(files, before, strict=True), 1):
        assert len(lines(file.parent / "log")) == status.pending
        served, direct = campaign.open(file), run(make(f"direct{seed}", seed, "0"), fit=True)
        assert served.samples().tobytes() == direct.samples().tobytes()
        answers = [s.emulator().predict({"x": 0.3}).ppf([0.1, 0.9]) for s in (served, direct)]
        assert np.array_equal(*answers)


@pytest.mark.slow
def test_it_joins_a_cluster_and_a_gentle_stop_keeps_the_runs_in_progress(tmp_path, client):
    model = GATED.replace("        while", '        (here / "begun").touch()\n        while')
    file = gate(write_campaign(tmp_path, model), 0)
    with Service(tmp_path / "queue", "--scheduler", client.scheduler.address) as service:
        id = service.submit(file)
        wait_until((tmp_path / "begun").exists)
        assert not service.workers()
        service.process.send_signal(signal.SIGUSR1)
        wait_until((tmp_path / "study.campaign/stop").exists)
        gate(file, 1)
        service.finish()
    entry = service.entry(id)
    assert entry.state == "queued"
    assert 0 < entry.status.done == len(lines(tmp_path / "log")) < 12


@pytest.mark.slow
def test_one_study_is_shown_with_no_cluster_and_no_change_to_its_folder(fitted, tmp_path):
    def stamps():
        walk = os.walk(fitted.folder)
        return {(d, n): os.stat(f"{d}/{n}").st_mtime_ns for d, _, names in walk for n in names}

    before = stamps()
    with Service(tmp_path / "queue", fitted.file) as service:
        [entry] = service.http.get("/api/v1/campaigns").json()
        assert (entry["id"], entry["state"]) == (fitted.id, "done")
        address = f"/api/v1/campaigns/{fitted.id}"
        query = {"at": {"x": 0.5, "kind": "b"}, "output": "y"}
        assert service.http.post(f"{address}/predict", json=query).json()["std"] > 0
        report = service.http.get(f"{address}/report")
        assert "Campaign report" in report.text
        assert "<img src=x" not in report.text
        assert [process.pid for process in service.family()] == [service.process.pid]
    assert stamps() == before
