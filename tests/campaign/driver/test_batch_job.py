"""A batch job's program, in this process, with a list in place of Slurm."""

import pickle
from dataclasses import replace

import pytest

import campaign
from campaign._cluster.jobs.control import require_no_jobs, submitter_of
from campaign._cluster.jobs.queue import Seat
from campaign._cluster.systems.base import Job, JobState
from campaign._cluster.systems.slurm import Slurm
from campaign._driver.backlog import MAX_LOSSES
from campaign._driver.batch_job import BatchJob
from campaign._simulate.messages import Report
from campaign._simulate.supervisor_client import SupervisorClient
from campaign._store.active import ActivePaths, ActiveRun
from campaign._store.layout import Layout
from tests.support.campaigns import edit, write_campaign

SITE = '[cluster]\nkind = "slurm"\nmode = "jobs"\njobs = 1\nwalltime = "1h"'


@pytest.fixture
def file(tmp_path, monkeypatch):
    """A campaign of one run, which is queued for a job that has not started."""
    listed = []
    monkeypatch.setattr(Slurm, "jobs", lambda *_: list(listed))
    monkeypatch.setattr(Slurm, "submit", lambda *_: listed.append(Job("7", JobState.QUEUED)))
    monkeypatch.setattr(Slurm, "cancel", lambda *_, **__: True)
    monkeypatch.setattr(Slurm, "seconds_left", lambda *_: None)
    simulator = 'command = "echo {{ x }} {{ seed }} > n; echo 1"\nrestart.files = "n"'
    file = write_campaign(tmp_path, simulator=simulator, points=1, replicates=1, rest=SITE)
    campaign.run(file, detach=True)
    return file


@pytest.fixture
def submitter(file):
    return submitter_of(Layout(campaign.open(file).folder))


def job(submitter, walltime=3600):
    return BatchJob(submitter, "7", walltime, submitter.queue.settings().script)


def test_a_driver_and_status_load_no_pickle_of_the_queue(file, submitter, monkeypatch):
    for name in ("load", "loads"):
        monkeypatch.setattr(pickle, name, None)
    edit(file, "replicates = 1", "replicates = 3")
    assert campaign.run(file, detach=True).status().queued == 3
    assert len(submitter.queue.bundle_names()) == 3


def test_runs_that_are_added_as_a_job_looks_for_work_are_done(file, submitter, monkeypatch):
    take = Seat.take

    def extend_then_take(seat):
        if not submitter.queue.bundle_names() and "replicates = 1" in file.read_text():
            edit(file, "replicates = 1", "replicates = 2")
            monkeypatch.setattr(Slurm, "jobs", lambda *_: [Job("7", JobState.RUNNING)])
            campaign.run(file, detach=True)
        return take(seat)

    monkeypatch.setattr(Seat, "take", extend_then_take)
    job(submitter).run()
    assert campaign.open(file).status().done == 2


@pytest.mark.parametrize(("tries", "done"), [(1, 1), (MAX_LOSSES, 0)])
def test_a_run_that_lost_many_jobs_is_given_up_only_if_it_gets_no_further(
    file, submitter, tries, done
):
    seat = submitter.queue.take_seat("6", 1)
    ticket = seat.take()
    seat.update(ticket, replace(ticket, losses=MAX_LOSSES))
    state = ActiveRun(0, 0, restarts=True, tries=tries)
    ActivePaths.of(submitter.queue.layout, 0, 0).write(state, sync=False)
    job(submitter).run()
    assert campaign.open(file).status().done == done


@pytest.mark.parametrize(("walltime", "requeued"), [(0, ["7"]), (3600, [])])
def test_a_job_that_is_out_of_time_requeues_before_it_waits_for_its_run(
    submitter, monkeypatch, walltime, requeued
):
    program, calls = job(submitter, walltime), []

    def get_sigterm(client, batch, must_end):
        program.is_signalled = True
        assert must_end()
        assert calls == requeued
        return Report(lost=True)

    monkeypatch.setattr(Slurm, "requeue", lambda _, id: not calls.append(id))
    monkeypatch.setattr(SupervisorClient, "run", get_sigterm)
    program.run()
    assert calls == requeued


def test_a_run_that_is_finishing_after_stop_is_not_ended_by_a_silent_slurm(submitter, monkeypatch):
    queue = submitter.queue
    queue.take_seat("7", 1).take()
    monkeypatch.setattr(Slurm, "jobs", lambda *_: None)
    queue.request_stop(now=False)
    with pytest.raises(campaign.CampaignError, match="has batch jobs at work"):
        require_no_jobs(queue.layout)
    queue.request_stop(now=True)
    require_no_jobs(queue.layout)
    assert not queue.seats()


def test_a_bundle_that_a_power_cut_truncated_is_queued_again(file, submitter):
    (bundle,) = (submitter.queue.script.parent / "bundles").iterdir()
    bundle.write_bytes(bundle.read_bytes()[:-50])
    campaign.run(file, detach=True)
    job(submitter).run()
    assert campaign.open(file).status().done == 1
