from types import SimpleNamespace

import pytest

from campaign._driver import pace


def test_the_rate_is_unknown_once_runs_stop_coming(monkeypatch):
    clock = SimpleNamespace(monotonic=lambda: now)
    monkeypatch.setattr(pace, "time", clock)
    now, measured = 0, pace.Pace()
    measured.begin()
    now = 100
    measured.note(SimpleNamespace(results=[1], seconds=100))
    now = 300
    assert measured.rate == pytest.approx(0.01)
    now = 1000
    assert measured.rate is None
