"""Ranks, GPUs and restarts on a real Slurm of three nodes, with four cores and two GPUs each."""

import subprocess
from pathlib import Path

import pytest

import campaign
from tests.support.batch import ON_SLURM, extra, wait_for_no_job
from tests.support.campaigns import cli, command, lines, write_campaign

pytestmark = ON_SLURM

ALLOCATION = Path(__file__).parents[3] / "deploy" / "allocation.sbatch"
# Each rank waits for all the others of all runs, so runs that took turns would time out.
RANK = """
echo $1 `hostname` $OMP_NUM_THREADS ${{CUDA_VISIBLE_DEVICES:--}} $PWD >> {0}/log
until test `wc -l < {0}/log` -ge {1}; do sleep 0.2; done
"""
WORKER = '[cluster]\nkind = "slurm"\ncores = 4\nmemory = "1GB"\nwalltime = "5m"\n'


def side_by_side(folder, launch, shape, ranks, site=""):
    """A campaign of two runs that must overlap."""
    (folder / "rank.sh").write_text(RANK.format(folder, 2 * ranks))
    line = f"{launch} sh rank.sh {{{{ point }}}} && echo 1"
    simulator = f'command = "{line}"\n{shape}\ntimeout = "60s"'
    return write_campaign(folder, simulator=simulator, points=2, replicates=1, rest=site)


def seen(folder, column):
    """What the ranks of each of the two runs saw."""
    rows = [line.split() for line in lines(folder / "log")]
    return [sorted(row[column] for row in rows if row[0] == point) for point in "01"]


def in_allocation(folder, *words):
    subprocess.run(["sbatch", "--output=out", *map(str, words)], cwd=folder, check=True)
    wait_for_no_job(200)
    assert campaign.open(folder / "study.toml").status().done == 2, (folder / "out").read_text()


@pytest.mark.parametrize(
    ("launch", "site"),
    [("{{ launch }}", ""), extra("{{ launch }}", 'launcher = "srun"'), extra("srun -n 2", "")],
)
def test_runs_in_one_worker_go_side_by_side_on_their_own_gpus(tmp_path, launch, site):
    file = side_by_side(tmp_path, launch, "cores = 2\ngpus = 1", 2, f"{WORKER}gpus = 2\n{site}")
    cli("run", file, "--no-fit")
    assert sorted(seen(tmp_path, 3)) == [["0", "0"], ["1", "1"]]
    assert seen(tmp_path, 2) == [["1", "1"]] * 2
    assert all(run.job and run.host.startswith("n") for run in campaign.open(file).runs())


@pytest.mark.parametrize("launch", ["srun -n 2", extra("mpirun --allow-run-as-root -n 2")])
def test_in_an_allocation_a_run_stays_on_its_workers_node(tmp_path, launch):
    file = side_by_side(tmp_path, launch, "cores = 2", 2)
    in_allocation(tmp_path, "--nodes=2", "--cpus-per-task=2", ALLOCATION, file, "--no-fit")
    first, second = map(set, seen(tmp_path, 1))
    assert (len(first), len(second), len(first | second)) == (1, 1, 2)


@pytest.mark.extra
@pytest.mark.parametrize("site", ["", '[cluster]\nlauncher = "srun"'])
def test_in_an_allocation_a_wide_run_is_spread_over_its_nodes_in_a_shared_folder(tmp_path, site):
    file = side_by_side(tmp_path, "{{ launch }}", "ranks = 4\nnodes = 2", 2, site)
    in_allocation(tmp_path, "--nodes=3", "--cpus-per-task=2", ALLOCATION, file, "--no-fit")
    for hosts in seen(tmp_path, 1):
        assert hosts[0] == hosts[1] != hosts[2] == hosts[3]
    assert seen(tmp_path, 4)[1] == [f"{tmp_path}/study.campaign/active/1-0"] * 4


# Each rank saves on SIGUSR1, and finishes at once if it finds what it saved.
SAVING_RANK = """
test -e state.`hostname` && exit
trap 'echo $1 > state.`hostname`; exit' USR1
while true; do sleep 0.2; done
"""


@pytest.mark.parametrize("site", [extra(""), 'launcher = "srun"'])
def test_ranks_on_every_node_save_before_the_walltime_and_go_on_in_the_next_job(tmp_path, site):
    (tmp_path / "rank.sh").write_text(SAVING_RANK)
    simulator = """command = "{{ launch }} sh rank.sh {{ segment }}; ls state.* | wc -l"
    nodes = 2\nrestart = { files = "state.*", signal = "USR1", before = "38s" }"""
    site = WORKER.replace("5m", "1m") + site
    file = write_campaign(tmp_path, simulator=simulator, points=1, replicates=1, rest=site)
    cli("run", file, "--no-fit")
    study = campaign.open(file)
    assert (study.samples().item(), study.runs()[0].segments) == (2, 2)


@pytest.mark.extra
def test_a_timeout_leaves_no_step_holding_the_cores(tmp_path):
    steps = f"squeue -h -s -o %j >> {tmp_path}/steps"
    line = f"{steps}; srun sh -c 'trap : TERM; while true; do sleep 0.2; done'"
    simulator = f'command = "{line}"\ntimeout = "3s"\nretries = 1'
    file = write_campaign(tmp_path, simulator=simulator, points=1, replicates=1, rest=WORKER)
    assert subprocess.run(command("run", file, "--no-fit"), check=False).returncode == 1
    assert lines(tmp_path / "steps") == ["batch", "batch"]
    wait_for_no_job()


@pytest.mark.extra
def test_runs_that_only_just_fit_get_a_fresh_job_each(tmp_path):
    site, simulator = WORKER.replace("5m", "1m").replace("4", "1"), 'command = "sleep 42; echo 1"'
    file = write_campaign(tmp_path, simulator=simulator, points=2, replicates=1, rest=site)
    cli("run", file, "--no-fit")
    assert len({run.job for run in campaign.open(file).runs() if run.state == "done"}) == 2
