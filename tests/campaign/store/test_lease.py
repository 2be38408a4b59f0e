import json
import os
import shutil
import socket
from dataclasses import asdict

import psutil
import pytest

from campaign import CampaignError
from campaign._store import lease
from campaign._store.lease import Lease, current_holder
from tests.support.campaigns import wait_until

REFUSAL = "held by {holder}"


@pytest.fixture(autouse=True)
def quick_heart(monkeypatch):
    monkeypatch.setattr(lease, "HEARTBEAT_SECONDS", 0.1)
    monkeypatch.setattr(lease, "STALE_SECONDS", 1.5)


@pytest.fixture
def held(tmp_path):
    holder = Lease(tmp_path / "lease", REFUSAL)
    yield holder
    holder.release()


def test_a_second_holder_is_refused_and_told_of_the_first(tmp_path, held):
    with pytest.raises(CampaignError, match=f"process {os.getpid()} on {socket.gethostname()}"):
        Lease(tmp_path / "lease", REFUSAL)


def test_another_host_is_refused_while_the_heart_beats(tmp_path, held, monkeypatch):
    monkeypatch.setattr(socket, "gethostname", lambda: "elsewhere")
    with pytest.raises(CampaignError, match="held by"):
        Lease(tmp_path / "lease", REFUSAL)


def test_another_host_takes_over_from_a_frozen_holder_which_then_stops(tmp_path, held, monkeypatch):
    monkeypatch.setattr(held, "_write_heartbeat", lambda: None)
    monkeypatch.setattr(socket, "gethostname", lambda: "elsewhere")
    second = Lease(tmp_path / "lease", REFUSAL)
    with pytest.raises(CampaignError, match="taken over"):
        held.check()
    assert current_holder(tmp_path / "lease").host == "elsewhere"
    second.release()


def test_a_claim_from_before_a_reboot_is_void(tmp_path, held, monkeypatch):
    monkeypatch.setattr(held, "_write_heartbeat", lambda: None)
    claim = tmp_path / "lease" / "1"
    claim.write_text(json.dumps(json.loads(claim.read_text()) | {"boot": "earlier"}))
    assert current_holder(tmp_path / "lease") is None


def test_a_claim_has_only_the_keys_that_the_first_release_accepts(tmp_path, held):
    claim = json.loads((tmp_path / "lease" / "1").read_text())
    assert claim.keys() == {"host", "pid", "started", "boot", "namespace", "inode", "beat"}


@pytest.mark.parametrize("release", ["earlier", "later"])
def test_another_release_s_claim_is_respected(tmp_path, release):
    claim = asdict(lease._this_process(tmp_path))
    del claim["ticks"]
    (tmp_path / "1").write_text(json.dumps(claim | ({"new": 1} if release == "later" else {})))
    with pytest.raises(CampaignError, match="held by"):
        Lease(tmp_path, REFUSAL)


def test_a_copy_of_a_held_folder_is_free(tmp_path, held):
    shutil.copytree(tmp_path / "lease", tmp_path / "copy")
    assert current_holder(tmp_path / "copy") is None
    assert current_holder(tmp_path / "lease").pid == os.getpid()


def test_a_stepped_clock_does_not_hide_a_holder_on_this_host(tmp_path, held, monkeypatch):
    monkeypatch.setattr(held, "_write_heartbeat", lambda: None)  # as if it were suspended
    monkeypatch.setattr(psutil.Process, "create_time", lambda self: 1e9)
    assert current_holder(tmp_path / "lease").pid == os.getpid()
    with pytest.raises(CampaignError, match="held by"):
        Lease(tmp_path / "lease", REFUSAL)


@pytest.mark.parametrize("step", [-3600, 3600])
def test_another_host_goes_by_the_heartbeat_when_the_clocks_differ(
    tmp_path, held, monkeypatch, step
):
    write = os.pwrite

    def with_another_clock(descriptor, content, offset):
        claim = json.loads(content)
        claim |= {"beat": claim["beat"] + step, "host": "elsewhere"}
        write(descriptor, json.dumps(claim).encode().ljust(len(content)), offset)

    monkeypatch.setattr(os, "pwrite", with_another_clock)
    monkeypatch.setattr(lease, "HEARTBEAT_SECONDS", 0.4)
    held._write_heartbeat()
    assert current_holder(tmp_path / "lease").host == "elsewhere"
    with pytest.raises(CampaignError, match="held by"):
        Lease(tmp_path / "lease", REFUSAL)
    monkeypatch.setattr(held, "_write_heartbeat", lambda: None)
    wait_until(lambda: current_holder(tmp_path / "lease") is None, 5)
