"""When a saved emulator counts as stale."""

from types import SimpleNamespace

import pytest

from campaign._emulate.current import Staleness, staleness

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
