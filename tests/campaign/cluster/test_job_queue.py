from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from types import SimpleNamespace

import numpy as np
import pytest

from campaign._cluster.jobs.queue import JobQueue
from campaign._cluster.jobs.submitter import Submitter
from campaign._cluster.systems.base import Job, JobState
from campaign._cluster.systems.slurm import Slurm
from campaign._driver.bundles import Bundle
from campaign._simulate.messages import Batch
from campaign._store.layout import Layout


@pytest.fixture
def queue(tmp_path):
    queue = JobQueue(Layout(tmp_path))
    for number in range(60):
        queue.add(f"b{number:02d}", number, np.zeros((2, 3), np.int64))
    return queue


def test_racing_jobs_fill_no_more_than_the_seats_and_take_each_bundle_once(queue):
    with ThreadPoolExecutor(8) as pool:
        seats = [seat for seat in pool.map(lambda n: queue.take_seat(f"{n}", 3), range(8)) if seat]
        taken = pool.map(lambda seat: [ticket.bundle for ticket in iter(seat.take, None)], seats)
    assert sorted(seat.number for seat in seats) == [0, 1, 2]
    assert sorted(name for names in taken for name in names) == queue.bundle_names()
    assert queue.runs_left() == 120


@pytest.mark.parametrize(
    ("listed", "is_given_back"),
    [
        (None, False),
        ([Job("7_1", JobState.RUNNING)], False),
        ([Job("7_1", JobState.QUEUED)], True),
        ([Job("7_2", JobState.RUNNING)], True),
    ],
    ids=["silent", "running", "requeued", "gone"],
)
def test_a_run_is_given_back_only_when_its_job_is_known_to_have_ended(
    queue, monkeypatch, listed, is_given_back
):
    ticket = (seat := queue.take_seat("7_1", 1)).take()
    monkeypatch.setattr(Slurm, "jobs", lambda *_: listed)
    Submitter(queue, Slurm()).poll()
    assert (queue.waiting()[0].bundle == ticket.bundle) == is_given_back
    assert seat.update(ticket, ticket) != is_given_back
    assert bool(queue.take_seat("8", 1)) == is_given_back


def test_withdrawing_spares_the_bundle_that_a_job_holds(queue):
    held = queue.take_seat("7", 1).take()
    queue.withdraw(waiting=True)
    assert (queue.bundle_names(), queue.waiting()) == ([held.bundle], [])


def test_part_of_a_bundle_keeps_each_runs_own_inputs_and_draws():
    point = np.array([9, 2, 5, 9])
    draws = {"wind": list("abcd")}
    batch = Batch("", point, np.arange(4), np.arange(4), {"x": np.array([0.2, 0.5, 0.9])}, draws)
    batch = replace(batch, watched=[SimpleNamespace(path=path) for path in ("a", "c/1", "d")])
    part = Bundle(batch, np.zeros(4, np.uint8), keep_folders=False).part(np.array([2, 3]))
    assert part.arguments() == [{"x": 0.5, "wind": "c"}, {"x": 0.9, "wind": "d"}]
    assert [file.path for file in part.watched] == ["c/1", "d"]
