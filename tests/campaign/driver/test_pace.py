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


class Timeline:
    """A `Pace` on a clock of its own."""

    def __init__(self, monkeypatch):
        self.now = 0
        monkeypatch.setattr(pace, "time", SimpleNamespace(monotonic=lambda: self.now))
        self.pace = pace.Pace()
        self.pace.begin()

    def finish(self, runs, every):
        for _ in range(runs):
            self.now += every
            self.pace.note(SimpleNamespace(results=[1], seconds=1))


@pytest.mark.parametrize("wait", [20, 5000])
def test_time_behind_another_campaign_has_no_rate_and_slows_no_later_one(monkeypatch, wait):
    timeline = Timeline(monkeypatch)
    timeline.finish(10, every=1)
    timeline.pace.set_share(0)
    timeline.finish(1, every=0.5)  # it was in progress
    assert timeline.pace.rate is None
    timeline.now += wait
    timeline.pace.set_share(1)
    timeline.finish(2, every=1)
    assert timeline.pace.rate == pytest.approx(1)


def test_the_rate_follows_at_once_when_a_campaign_of_equal_priority_ends(monkeypatch):
    timeline = Timeline(monkeypatch)
    timeline.pace.set_share(0.5)
    timeline.finish(50, every=2)
    assert timeline.pace.rate == pytest.approx(0.5)
    timeline.pace.set_share(1)
    assert timeline.pace.rate == pytest.approx(1)


def test_a_long_wait_for_workers_slows_no_later_rate(monkeypatch):
    timeline = Timeline(monkeypatch)
    timeline.now += 3600
    timeline.finish(5, every=1)
    assert timeline.pace.rate == pytest.approx(1)
