"""Folders that a release left behind open whole, and their work goes on."""

import json
import logging

import numpy as np
import pytest

import campaign
from tests.support.service import Service


@pytest.mark.filterwarnings("error::campaign.CampaignWarning")
@pytest.mark.parametrize(("simulator", "done"), [("function", 4), ("program", 5)])
@pytest.mark.parametrize("go_on", ["run", "resume"])
def test_a_killed_campaign_resumes_bit_identically(
    released, client, caplog, simulator, done, go_on
):
    file, folder = released / simulator / "study.toml", released / simulator / "study.campaign"
    assert any((folder / "journal").iterdir())
    assert any((folder / "inbox").iterdir())
    assert campaign.open(folder).status().done == done

    with caplog.at_level(logging.WARNING, "campaign"):
        study = getattr(campaign, go_on)(file, client=client, fit=False, progress=False)

    assert [record.message for record in caplog.records if record.name == "campaign"] == []
    history = json.loads((folder / "campaign.json").read_text())["history"]
    assert [event["event"] for event in history] == ["created"]
    with np.load(file.with_name("undisturbed.npz")) as undisturbed:
        assert sorted(study.outputs) == sorted(undisturbed)
        for output, samples in undisturbed.items():
            assert study.samples(output).tobytes() == samples.tobytes()
    # The release's runs each slept for a second, so a repeated one would show.
    campaign.export_runs(study, released / "runs.csv")
    runs = np.genfromtxt(released / "runs.csv", delimiter=",", names=True)
    assert np.count_nonzero(runs["duration"] >= 1) >= done


def test_a_queue_opens_whole(released):
    entries = campaign.queue(queue=released / "queue")
    assert [(entry.id, entry.state, entry.priority) for entry in entries] == [
        ("waiting-7a0a55c3", "queued", 7),
        ("cancelled-25d0da6c", "cancelled", 0),
        ("done-1dc0f594", "done", 0),
    ]
    assert (entries[2].status.done, entries[2].status.failed) == (115, 5)


@pytest.mark.slow
def test_a_queue_is_served(released):
    queue = released / "queue"
    token = {"Authorization": f"Bearer {(queue / 'token').read_text().strip()}"}
    with Service(queue, "--workers", 1) as service, service.client(headers=token) as http:
        waiting = service.ended("waiting-7a0a55c3")
        listed = http.get("/api/v1/campaigns").json()
        done = http.get("/api/v1/campaigns/done-1dc0f594").json()
        answer = http.post(
            "/api/v1/campaigns/done-1dc0f594/predict", json={"at": {"x": 0.5, "z": 0.5}}
        )
    assert sorted(entry["state"] for entry in listed) == ["cancelled", "done", "done"]
    assert done["emulators"]["y"]["newer_runs"] == 0
    assert answer.json()["mean"] == pytest.approx(3, abs=0.1)  # 4x + z + a uniform number
    # The two campaigns have the same simulator and seed, and the release ran the second.
    np.testing.assert_array_equal(
        campaign.open(waiting.folder).samples(), campaign.open(done["folder"]).samples()
    )
