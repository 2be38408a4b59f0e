"""When a saved emulator counts as stale."""

from types import SimpleNamespace

import pytest

from campaign._emulate.current import Staleness, curve_staleness, staleness

FITTED = SimpleNamespace(info={"runs": 8, "runs_done": 10, "parser": "a"})


@pytest.mark.parametrize(
    ("done", "parser", "with_output", "newer", "redefined"),
    [
        (10, "a", 8, 0, False),
        (10, None, 0, 0, False),
        (13, "a", 0, 3, False),
        (10, "a", 10, 2, False),  # two good runs gained the output
        (10, "b", 8, 0, True),
        (10, "", 8, 0, True),
    ],
)
def test_new_runs_or_a_new_parser_make_it_stale(done, parser, with_output, newer, redefined):
    found = staleness(FITTED, done, parser, with_output)
    assert found == Staleness(newer, redefined)
    assert bool(found) == (newer > 0 or redefined)


def test_a_curve_is_judged_by_its_own_parser():
    basis = {"outputs": {"ill": ["a", 8], "dead": ["b", 8]}}
    joint = SimpleNamespace(info={"runs": 8, "runs_done": 10, "basis": basis})
    assert curve_staleness(joint, "ill", 12, "a") == Staleness(2, False)
    assert curve_staleness(joint, "dead", 10, "a") == Staleness(0, True)
