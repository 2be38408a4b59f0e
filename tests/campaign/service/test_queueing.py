"""The queue folder, with no service."""

import json
import os

import pytest

import campaign
from campaign import CampaignError
from campaign._service.folder import QueueFolder
from tests.support.campaigns import cli, cli_json, edit, write_campaign


@pytest.fixture
def queue(tmp_path):
    return tmp_path / "queue"


def test_the_commands_use_a_private_folder_of_the_user_by_default(tmp_path):
    env = {**os.environ, "HOME": str(tmp_path), "XDG_STATE_HOME": ""}
    submitted = cli("submit", write_campaign(tmp_path / "a"), "--priority", -3, env=env, umask=0)
    assert "No service is running" in submitted.stderr
    id = submitted.stdout.strip()
    assert cli("queue", env=env).stdout.splitlines()[1].split()[:3] == [id, "queued", "-3"]
    assert cli_json("cancel", id, env=env)["state"] == "cancelled"
    assert (tmp_path / ".local/state/campaign/queue").stat().st_mode & 0o777 == 0o700


def test_a_campaign_has_one_entry_however_it_is_named(tmp_path, queue):
    file = write_campaign(tmp_path / "a")
    (tmp_path / "link").symlink_to(file.parent)
    first = campaign.submit(file, priority=4, queue=queue)
    again = campaign.submit(tmp_path / "link" / file.name, queue=queue)
    assert (again.id, again.priority, again.submitted) == (first.id, 4, first.submitted)
    assert campaign.submit(file, priority=0, queue=queue).priority == 0
    assert len(campaign.queue(queue)) == 1


def test_the_queue_is_in_order_of_priority_then_age_with_ended_campaigns_last(tmp_path, queue):
    files = [write_campaign(tmp_path / name) for name in "abcd"]
    a, b, c, d = (
        campaign.submit(file, priority=priority, queue=queue).id
        for file, priority in zip(files, (0, 9, 0, 1), strict=True)
    )
    campaign.cancel(files[1], queue=queue)
    assert [entry.id for entry in campaign.queue(queue)] == [d, a, c, b]
    assert campaign.submit(files[1], queue=queue).state == "queued"


def test_cancelling_an_unknown_id_suggests_the_nearest(tmp_path, queue):
    id = campaign.submit(write_campaign(tmp_path), queue=queue).id
    with pytest.raises(CampaignError, match=f"Did you mean `{id}`"):
        campaign.cancel(id[:-1], queue=queue)


def test_a_file_names_its_campaign_wherever_the_folder_is(tmp_path, queue):
    file = write_campaign(tmp_path)
    a, b = (campaign.submit(file, dir=tmp_path / name, queue=queue).id for name in "ab")
    with pytest.raises(CampaignError, match=f"Name one: {a}, {b}"):
        campaign.cancel(file, queue=queue)
    assert campaign.cancel(tmp_path / "a", queue=queue).id == a
    assert campaign.cancel(file, queue=queue).id == b


def test_only_a_change_to_its_files_asks_for_the_work_anew(tmp_path, queue):
    file = write_campaign(tmp_path, points=None, rest='file = "points.csv"')

    def ticket(points):
        (tmp_path / "points.csv").write_text(points)
        return QueueFolder(queue).submission(campaign.submit(file, queue=queue).id).ticket

    first, same, longer = ticket("x\n0\n"), ticket("x\n0\n"), ticket("x\n0\n1\n")
    edit(tmp_path / "model.py", "x + ", "x - ")
    assert first == same != longer != ticket("x\n0\n1\n")


def test_too_many_local_cores_are_refused(queue):
    with pytest.raises(CampaignError, match="past the limit"):
        campaign.serve(queue=queue, workers=5000, port=0)


def test_a_faulty_file_is_refused_at_once_and_submitting_runs_no_code(tmp_path, queue):
    file = write_campaign(tmp_path, "raise SystemExit", rest='constraint = "model.py:allowed"')
    campaign.cancel(campaign.submit(file, queue=queue).id, queue=queue)
    edit(file, "model.py:simulate", "absent.py:simulate")
    with pytest.raises(CampaignError, match=r"there is no file .*absent"):
        campaign.submit(file, queue=queue)
    assert [entry.state for entry in campaign.queue(queue)] == ["cancelled"]


def test_a_files_own_cluster_is_said_to_have_no_effect(tmp_path, queue):
    with pytest.warns(campaign.CampaignWarning, match="its own cluster"):
        campaign.submit(write_campaign(tmp_path, rest="[cluster]\njobs = 3"), queue=queue)


@pytest.mark.parametrize(
    ("part", "mode"), [("", 0o770), ("", 0o1777), ("submitted", 0o707), ("cluster", 0o720)]
)
def test_a_folder_that_others_can_write_to_is_refused(tmp_path, queue, part, mode):
    file = write_campaign(tmp_path)
    id = campaign.submit(file, queue=queue).id
    (queue / part).chmod(mode)
    for act in (
        lambda: campaign.submit(file, queue=queue),
        lambda: campaign.cancel(id, queue=queue),
        lambda: campaign.queue(queue),
        lambda: campaign.serve(queue=queue, port=0),
    ):
        with pytest.raises(CampaignError, match="chmod go-w"):
            act()


def test_another_users_folder_is_refused(queue, monkeypatch):
    queue.mkdir(0o700)
    monkeypatch.setattr(os, "geteuid", lambda: queue.stat().st_uid + 1)
    with pytest.raises(CampaignError, match="belongs to another user"):
        campaign.queue(queue)


def test_a_token_that_others_can_read_is_refused(queue):
    queue.mkdir(0o700)
    (queue / "token").touch()
    (queue / "token").chmod(0o644)
    with pytest.raises(CampaignError, match="chmod 600"):
        campaign.serve(queue=queue, port=0)


@pytest.mark.parametrize(
    ("change", "message"),
    [({"priority": None}, "is damaged"), ({"format": 2}, "Upgrade")],
)
def test_an_unreadable_record_hides_no_other_and_can_be_replaced(tmp_path, queue, change, message):
    files = [write_campaign(tmp_path / name) for name in "ab"]
    bad, good = (campaign.submit(file, queue=queue).id for file in files)
    record = queue / "submitted" / f"{bad}.json"
    record.write_text(json.dumps(json.loads(record.read_text()) | change))
    entries = {entry.id: entry for entry in campaign.queue(queue)}
    assert (entries[good].state, entries[bad].state) == ("queued", "failed")
    assert message in entries[bad].message
    assert campaign.submit(files[0], queue=queue).state == "queued"


def test_a_path_that_is_not_utf8_gives_an_entry_that_json_can_hold(tmp_path, queue):
    campaign.submit(write_campaign(tmp_path / os.fsdecode(b"caf\xe9")), queue=queue)
    [entry] = campaign.queue(queue)
    assert entry.state == "queued"
    assert b"caf?" in json.dumps(vars(entry), ensure_ascii=False).encode()
