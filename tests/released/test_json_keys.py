"""Every released route answers, and every released JSON key remains."""

from pathlib import Path

import pytest

from tests.released.json_keys import command_keys, route_keys

RELEASED = set(Path(__file__).with_name("json_keys.txt").read_text().splitlines())
OF_COMMANDS = {key for key in RELEASED if key.startswith("$")}

pytestmark = pytest.mark.slow


def test_commands_print_every_released_key(released, client, monkeypatch):
    monkeypatch.chdir(released)
    assert sorted(OF_COMMANDS - set(command_keys(client.scheduler.address))) == []


def test_routes_give_every_released_key(released):
    assert sorted(RELEASED - OF_COMMANDS - set(route_keys(released))) == []
