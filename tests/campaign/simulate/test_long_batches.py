"""Batches of many seconds, and runs that only just fit a job."""

import os
import signal
import time
from types import SimpleNamespace

import numpy as np
import pytest

from campaign._driver.pace import Pace
from campaign._driver.stop_rules import StopRules
from campaign._simulate.walltime import has_time
from campaign._store.journal import read_folder
from tests.support.campaigns import FUNCTION, lines
from tests.support.supervised import Supervised

SLEEPER = """
    import os, time
    def simulate(x):
        time.sleep(0.05)
        with open("log", "a") as log:
            print(os.getppid(), file=log)
        return x
"""


def test_a_killed_supervisor_has_saved_all_but_the_last_two_seconds_of_a_long_batch(tmp_path):
    run = Supervised(tmp_path, FUNCTION, model=SLEEPER)

    def kill():
        if len(done := lines(tmp_path / "log")) > 50:
            os.kill(int(done[0]), signal.SIGKILL)

    assert run.job(until=kill, runs=600, batch_seconds=30).lost
    saved = sum(map(len, read_folder(run.layout.inbox)))
    assert 0 <= len(lines(tmp_path / "log")) - saved <= 40


def test_a_stop_ends_a_long_batch_within_a_second_of_runs(tmp_path):
    run = Supervised(tmp_path, FUNCTION, model=SLEEPER)
    run.layout.stop.touch()
    report = run.job(runs=600, batch_seconds=30)
    assert len(report.results) == len(lines(tmp_path / "log")) <= 19


@pytest.mark.parametrize(("slots", "runs"), [(2, 12), (12, 200), (2000, 1200)])
def test_batches_grow_with_the_number_of_slots(slots, runs):
    pace = Pace()
    pace.slots = slots
    pace.note(SimpleNamespace(results=[1] * 200, seconds=10))
    assert pace.batch_size == runs


def test_a_run_that_a_fresh_job_could_hold_is_not_refused():
    tally = SimpleNamespace(done=np.ones(4, int), longest=42.0)
    simulator = SimpleNamespace(restart=None, timeout=None)
    rules = StopRules(simulator, tally, 60, float("inf"), patient=False)
    rules.check_start()
    assert rules.fault(4, is_last=False) is None
    now = time.time()
    assert has_time(None, rules.need, now, now + 45)  # its prologue took a while
    assert not has_time(None, rules.need, now - 42, now + 16)
