"""Job scripts as text. `test_slurm.py` runs them."""

import shlex
from pathlib import Path

import pytest

import campaign
from campaign._cluster.choosing import ClusterOptions
from campaign._study.run import job_script, located
from tests.support.campaigns import FUNCTION, cli, write_campaign

DEPLOY = Path(__file__).parents[3] / "deploy"
SITE = """[cluster]\nkind = "{}"\ncores = 8\nmemory = "16GiB"\nwalltime = "90m"\nqueue = "short"
account = "p1"\nprologue = "module load a b"\ndirectives = ["{}"]\ninterface = "ib0"
"""


@pytest.mark.parametrize(
    ("kind", "directive", "expected"),
    [
        (
            "slurm",
            "--qos=low",
            ["-p short", "-A p1", "-t 01:30:00", "--mem=16G", "#SBATCH --qos=low"],
        ),
        ("pbs", "-V", ["-q short", "-A p1", "walltime=01:30:00", "ncpus=8", "#PBS -V"]),
        ("sge", "-pe smp 8", ["-q short", "-P p1", "h_rt=01:30:00", "#$ -pe smp 8"]),
        ("lsf", "-x", ["-q short", "-W 01:30\n", "-n 8", "#BSUB -x"]),
        ("oar", "-t besteffort", ["-q short", "walltime=01:30:00", "#OAR -t besteffort"]),
        ("htcondor", "getenv = True", ["MY.DaskWorkerCores = 8", "getenv = True"]),
    ],
)
@pytest.mark.filterwarnings("ignore")
def test_each_batch_system_gets_the_sites_settings(tmp_path, kind, directive, expected):
    file = write_campaign(tmp_path, rest=SITE.format(kind, directive))
    script = job_script(*located(file, None), ClusterOptions())
    for text in [*expected, "module load a b", "--interface ib0"]:
        assert text in script


@pytest.mark.parametrize("site", ["slurm", "pbs"])
def test_a_dry_run_prints_the_script_with_paths_as_text_and_makes_nothing(tmp_path, site):
    file = write_campaign(tmp_path / "it's $(here)")
    script = cli("run", file, "--dry-run", "--cluster", DEPLOY / f"{site}.toml").stdout
    keys = file.with_suffix(".campaign") / "cluster" / "keys.pem"
    assert str(keys) in shlex.split(script.strip().splitlines()[-1])
    assert not file.with_suffix(".campaign").exists()


@pytest.mark.parametrize(
    ("setting", "message"),
    [
        ("cores = 9", "a job has only 8 cores"),
        ('memory = "1TB"', "needs 1 core and 1 TB"),
        ('timeout = "2h"', "a run needs 2 h.*walltime is 90 min"),
    ],
)
def test_a_run_that_no_job_can_hold_is_refused(tmp_path, setting, message):
    file = write_campaign(
        tmp_path, simulator=f"{FUNCTION}\n{setting}", rest=SITE.format("pbs", "-V")
    )
    with pytest.raises(campaign.CampaignError, match=message):
        campaign.run(file)


WIDE = (
    'command = "{{ launch }} solve {{ x }} {{ seed }}"\nranks = 8\nthreads = 2\nnodes = 2\n'
    'gpus = 1\nmemory = "4GiB"'
)
JOBS = '[cluster]\nkind = "{}"\nmode = "jobs"\nwalltime = "1d"\n'


@pytest.mark.parametrize(
    ("kind", "expected"),
    [
        (
            "slurm",
            "--nodes=2|--ntasks-per-node=4|--cpus-per-task=2|--mem=4G|--gres=gpu:1|--requeue",
        ),
        ("pbs", "-l select=2:ncpus=8:mpiprocs=4:ompthreads=2:mem=4096MB:ngpus=1|-r y"),
        ("sge", "-S /bin/bash|-l mem_free=512M|-l gpu=1|-l h_rt=24:00:00|-pe mpi 16"),
        ("lsf", '-n 16|-R "span[ptile=8]"|-M 4096MB|-gpu "num=1"|-W 24:00'),
    ],
)
def test_a_runs_own_job_has_the_size_of_the_run(tmp_path, kind, expected):
    rest = JOBS.format(kind) + 'directives = "-pe mpi 16"' * (kind == "sge")
    file = write_campaign(tmp_path / "it's $(here)", simulator=WIDE, rest=rest)
    *lines, last = job_script(*located(file, None), ClusterOptions()).splitlines()
    assert {line.partition(" ")[2] for line in lines} >= set(expected.split("|"))
    assert str(file.with_suffix(".campaign")) in shlex.split(last)


@pytest.mark.parametrize(
    ("kind", "message"),
    [("htcondor", "slurm, pbs, sge or lsf"), ("local", "not local"), ("sge", "-pe smp 16")],
)
def test_jobs_that_cannot_be_asked_for_are_refused(tmp_path, kind, message):
    file = write_campaign(tmp_path, simulator=WIDE, rest=JOBS.format(kind))
    with pytest.raises(campaign.CampaignError, match=message):
        job_script(*located(file, None), ClusterOptions())


@pytest.mark.parametrize(
    ("timeout", "mode", "is_advised"),
    [("1h", "workers", True), ("1m", "workers", False), ("1h", "jobs", False)],
)
def test_check_advises_jobs_where_runs_are_long(tmp_path, timeout, mode, is_advised):
    rest = SITE.format("slurm", "--qos=low") + f'mode = "{mode}"'
    file = write_campaign(tmp_path, simulator=f'{FUNCTION}\ntimeout = "{timeout}"', rest=rest)
    assert ('mode = "jobs"' in (campaign.check(file, run=False).advice or "")) == is_advised
