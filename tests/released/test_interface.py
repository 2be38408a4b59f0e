"""A program written against a release keeps working. Additions pass, and removals fail."""

from pathlib import Path

import pytest

from tests.released.interface import facts

RELEASED = set(Path(__file__).with_name("interface.txt").read_text().splitlines())
# Defaults that gave wrong results. The old values can still be asked for (docs/paper.md).
CORRECTED = {f"method {name} defaults coefficients to 'clip'" for name in ("aqm", "cpca", "mmp")}


@pytest.fixture(scope="module")
def current():
    return facts()


def test_every_released_name_argument_flag_and_key_remains(current):
    assert sorted(fact for fact in RELEASED - CORRECTED - current if " requires " not in fact) == []


def test_nothing_released_requires_more_than_it_did(current):
    demands = [fact.split(" requires ") for fact in current - RELEASED if " requires " in fact]
    assert [(what, name) for what, name in demands if f"{what} exists" in RELEASED] == []
