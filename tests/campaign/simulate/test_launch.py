"""Ranks, threads and GPUs on one machine. `cluster/test_ranks.py` has them on Slurm."""

import os
import sys
import threading

import pytest

import campaign
from campaign._cluster import worker_state
from campaign._cluster.base import Size
from campaign._cluster.choosing import choose_cluster
from campaign._simulate import machine
from campaign._spec.sections import Site
from tests.support.campaigns import lines, needs, write_campaign
from tests.support.supervised import Supervised

pytestmark = pytest.mark.filterwarnings("ignore::campaign.CampaignWarning")


@pytest.mark.parametrize(
    ("simulator", "ranks", "threads"),
    [
        ('command = "solver"\ncores = 4', 1, 4),
        ('command = "mpirun -np {{ cores }} solver"\ncores = 4', 4, 1),
        ('command = "mpirun -np 2 solver -n 7"\ncores = 8', 2, 4),
        ('command = "srun solver"\ncores = 4', 1, 4),
        ('command = "{{ launch }} solver"\ncores = 8\nthreads = 2', 4, 2),
        ('command = "{{ launch }} solver"\nranks = 6\nnodes = 2', 6, 1),
    ],
)
def test_ranks_times_threads_is_the_runs_cores(tmp_path, simulator, ranks, threads):
    site = '[cluster]\nkind = "slurm"\ncores = 8\nmemory = "1GB"\nwalltime = "1h"'
    check = campaign.check(write_campaign(tmp_path, simulator=simulator, rest=site), run=False)
    assert (check.ranks, check.threads) == (ranks, threads)


@pytest.mark.parametrize("command", ['"{{ launch }} a.out"', '["{{ launch }}", "a.out"]'])
def test_the_launcher_is_several_words_and_each_stays_text(tmp_path, command):
    (tmp_path / "my launcher").write_text(
        f'#!/bin/sh\nprintf "%s\\n" "$@" > {tmp_path}/log; echo 1'
    )
    (tmp_path / "my launcher").chmod(0o755)
    site = f'[cluster]\nlauncher = ["{tmp_path}/my launcher", "$(a b)"]'
    assert Supervised(tmp_path, f"command = {command}\nranks = 3", site).job().results.good.all()
    assert lines(tmp_path / "log") == ["$(a b)", "-n", "3", "a.out"]


def test_an_input_wins_over_a_new_placeholder(tmp_path):
    inputs = "ranks = { choices = [7] }\nlaunch = { choices = [8] }"
    file = write_campaign(
        tmp_path, simulator='command = "a {{ ranks }} {{ launch }}"', inputs=inputs
    )
    assert campaign.check(file, run=False).call == "a 7 8"


@pytest.mark.slow
@needs("mpirun")
@pytest.mark.parametrize(
    ("setting", "threads"), [("", "2"), ("env = { OMP_NUM_THREADS = 5 }", "5")]
)
def test_each_rank_gets_its_threads_unless_the_user_sets_them(tmp_path, setting, threads):
    (tmp_path / "rank.sh").write_text(
        f"echo $OMPI_COMM_WORLD_RANK $OMP_NUM_THREADS >> {tmp_path}/log"
    )
    simulator = 'command = "{{ launch }} sh rank.sh; echo 1"\nranks = 3\nthreads = 2\n' + setting
    Supervised(tmp_path, simulator).job()
    assert sorted(lines(tmp_path / "log")) == [f"{rank} {threads}" for rank in range(3)]


def test_runs_in_one_worker_get_their_own_gpus_and_wait_for_one(monkeypatch):
    monkeypatch.setenv("CUDA_VISIBLE_DEVICES", "4,5,6")
    given = []

    def third():
        with worker_state.share(1, 1, 8, bool) as gpus:
            given.append(gpus)

    with worker_state.share(1, 1, 8, bool) as first:
        with worker_state.share(1, 2, 8, bool) as second:
            (thread := threading.Thread(target=third)).start()
            thread.join(0.1)
            assert (first, second, given) == (("4",), ("5", "6"), [])
        thread.join()
    assert given == [("5",)]


@pytest.mark.slow
def test_local_workers_each_get_their_own_gpu(tmp_path, monkeypatch):
    monkeypatch.setenv("CUDA_VISIBLE_DEVICES", "4,5")
    wait = f"until test `ls {tmp_path}/seen* | wc -l` = 2; do sleep 0.1; done"
    command = f"touch {tmp_path}/seen{{{{ point }}}}; {wait}; echo $CUDA_VISIBLE_DEVICES"
    file = write_campaign(
        tmp_path, simulator=f'command = "{command}"\ngpus = 1', points=2, replicates=1
    )
    study = campaign.run(file, workers=2, fit=False, progress=False)
    assert sorted(study.samples().flat) == [4, 5]


@pytest.mark.skipif(sys.platform != "linux", reason="only Linux has control groups")
@pytest.mark.parametrize(
    ("files", "variables", "workers"),
    [
        ({}, {}, 16),
        ({"a/cpu.max": "250000 100000", "a/b/cpu.max": "max 100000"}, {}, 3),
        ({"a/b/memory.max": "2500000"}, {}, 2),
        ({"cpu/a/cpu.cfs_quota_us": "400000", "cpu/a/cpu.cfs_period_us": "100000"}, {}, 4),
        ({}, {"SLURM_JOB_ID": "1", "SLURM_CPUS_ON_NODE": "5"}, 5),
        ({}, {"SLURM_JOB_ID": "1", "SLURM_MEM_PER_NODE": "6"}, 6),
    ],
)
def test_local_workers_respect_cgroups_and_the_job(
    tmp_path, monkeypatch, files, variables, workers
):
    for name, text in {"own": "0::/a/b\n3:cpu:/a", **files}.items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(text)
    for name, value in variables.items():
        monkeypatch.setenv(name, value)
    monkeypatch.setattr(machine, "_CGROUPS", tmp_path)
    monkeypatch.setattr(machine, "_OWN_CGROUPS", tmp_path / "own")
    monkeypatch.setattr(os, "sched_getaffinity", lambda _: range(16))
    assert choose_cluster(Site(), tmp_path, tmp_path, Size(1, 2**20)).max_workers == workers


def test_slurms_host_lists_are_expanded():
    assert machine.expand_hosts("n[08-10,12],r[1-2]g3") == [
        "n08",
        "n09",
        "n10",
        "n12",
        "r1g3",
        "r2g3",
    ]


def test_more_ranks_than_cores_get_a_warning(tmp_path):
    file = write_campaign(tmp_path, simulator='command = "mpirun -np 4 a {{ x }} {{ seed }}"')
    with pytest.warns(campaign.CampaignWarning, match="starts 4 ranks.*`ranks = 4`"):
        campaign.check(file, run=False)
