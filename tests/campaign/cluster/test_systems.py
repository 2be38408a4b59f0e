"""Each batch system's commands, with stand-ins that print what the real ones do."""

import math
import os
import time

import pytest

from campaign._cluster.batch_workers import cancel_leftovers
from campaign._cluster.systems import batch_system, own_deadline
from campaign._cluster.systems.base import JobState, NotSubmittedError, Refusal

NAME = "campaign-abcdef"
PBS = f"""
Job ID      Username Queue Jobname         SessID NDS TSK Memory Time  S Time
----------- -------- ----- --------------- ------ --- --- ------ ----- - -----
7[].head    ada      workq {NAME}     --   1   1     -- 01:00 B   --
7[1].head   ada      workq {NAME}   4242   1   1     -- 01:00 R 00:01
7[2].head   ada      workq {NAME}     --   1   1     -- 01:00 Q   --
7[3].head   ada      workq {NAME}     --   1   1     -- 01:00 X   --
8.head      ada      workq other               --   1   1     -- 01:00 R   --
"""
SGE = f"""<job_info><queue_info><job_list><JB_job_number>7</JB_job_number><JB_name>{NAME}</JB_name>
<state>Rr</state><tasks>1</tasks></job_list></queue_info><job_info><job_list>
<JB_job_number>8</JB_job_number><JB_name>{NAME}</JB_name><state>qw</state></job_list>
</job_info></job_info>"""


@pytest.fixture
def fake(tmp_path, monkeypatch):
    """Make a command that prints an answer, and saves its arguments and its environment."""
    monkeypatch.setenv("PATH", f"{tmp_path}:{os.environ['PATH']}")

    def make(name, out="", err="", code=0):
        (tmp_path / f"{name}.out").write_text(out)
        (tmp_path / f"{name}.err").write_text(err)
        body = f'echo "$@" >$0.seen; env >>$0.seen; cat $0.out; cat $0.err >&2; exit {code}'
        (tmp_path / name).write_text(f"#!/bin/sh\n{body}\n")
        (tmp_path / name).chmod(0o755)
        return tmp_path / f"{name}.seen"

    return make


@pytest.mark.parametrize(
    ("kind", "command", "listing", "running", "queued"),
    [
        ("slurm", "squeue", "7_1 COMPLETING\n7_2 PENDING\n", "7_1", "7_2"),
        ("pbs", "qstat", PBS, "7[1]", "7[2]"),
        ("sge", "qstat", SGE, "7.1", "8.1"),
        ("lsf", "bjobs", "7 1 SSUSP\n7 2 PEND\n7 3 DONE\n", "7[1]", "7[2]"),
        ("htcondor", "condor_q", "7 2\n8 1\n9 4\n", "7", "8"),
    ],
    ids=lambda value: value[:8],
)
def test_jobs_are_listed_by_name_and_silence_is_not_an_empty_list(
    fake, kind, command, listing, running, queued
):
    fake(command, listing)
    found = {job.id: job.state for job in batch_system(kind).jobs(NAME)}
    assert found == {running: JobState.RUNNING, queued: JobState.QUEUED}
    fake(command, err="cannot connect to server", code=1)
    assert batch_system(kind).jobs(NAME) is None


@pytest.mark.parametrize(
    ("message", "refusal"),
    [
        ("Socket timed out on send/recv operation", Refusal.SILENT),
        ("AssocMaxSubmitJobLimit\nJob violates policy (job submit limit)", Refusal.CAP),
        ("QOSMaxWallDurationPerJobLimit\nJob violates policy (job submit limit)", Refusal.OTHER),
        ("Invalid job array specification", Refusal.ARRAY),
    ],
)
def test_a_failed_submission_is_told_by_its_cause(fake, tmp_path, message, refusal):
    fake("sbatch", err=message, code=1)
    with pytest.raises(NotSubmittedError) as caught:
        batch_system("slurm").submit(tmp_path / "sbatch", NAME, 5)
    assert caught.value.refusal is refusal


def test_lsf_gets_its_script_on_standard_input_and_its_refusal_is_shown(fake, tmp_path):
    seen = fake("bsub", err="No such queue. Job not submitted.", code=255)
    with pytest.raises(NotSubmittedError, match="No such queue"):
        batch_system("lsf").submit(tmp_path / "bsub", NAME, 3)
    assert seen.read_text().startswith(f"-J {NAME}[1-3]\n")


def test_jobs_on_another_cluster_are_asked_for_and_cancelled_there(fake, tmp_path):
    slurm = batch_system("slurm", ["#SBATCH --clusters=far"])
    fake("sbatch", "12;far\n")
    assert slurm.submit(tmp_path / "sbatch", NAME) == "12"
    asked, cancelled = fake("squeue", "CLUSTER: far\n12 RUNNING\n"), fake("scancel")
    assert slurm.cancel(slurm.jobs(NAME))
    assert asked.read_text().startswith("-M far ")
    assert cancelled.read_text().startswith("-M far 12\n")


def test_a_drivers_own_job_does_not_leak_into_those_it_submits(fake, tmp_path, monkeypatch):
    leaks = ["SLURM_JOB_ID", "SLURM_MEM_PER_CPU", "SBATCH_TIMELIMIT", "CAMPAIGN_DEADLINE"]
    for name in [*leaks, "SLURM_CONF", "SBATCH_ACCOUNT"]:
        monkeypatch.setenv(name, "5")
    seen = fake("sbatch", "12\n")
    batch_system("slurm").submit(tmp_path / "sbatch", NAME)
    names = {line.partition("=")[0] for line in seen.read_text().splitlines()}
    assert names.isdisjoint(leaks)
    assert names >= {"SLURM_CONF", "SBATCH_ACCOUNT"}


def test_a_silent_controller_does_not_mean_that_there_is_no_deadline(fake, monkeypatch):
    monkeypatch.setenv("SLURM_JOB_ID", "7")
    fake("squeue", err="Socket timed out on send/recv operation", code=1)
    monkeypatch.setattr(time, "sleep", lambda _: fake("squeue", "1-00:01:40\n"))
    assert own_deadline() - time.time() == pytest.approx(86_500, abs=60)
    fake("squeue", "UNLIMITED\n")
    assert own_deadline() == math.inf


def test_workers_stay_on_record_until_their_cancellation_succeeds(fake, tmp_path):
    record = tmp_path / "jobs" / NAME
    record.parent.mkdir()
    record.write_text(f'[{{"kind": "slurm", "directives": []}}, {tmp_path.stat().st_ino}]')
    fake("squeue", "12 RUNNING\n")
    for code in (1, 0):
        fake("scancel", code=code)
        cancel_leftovers(tmp_path)
        assert record.exists() == bool(code)
