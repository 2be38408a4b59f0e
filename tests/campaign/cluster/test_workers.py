import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace

import numpy as np
import pytest

import campaign
from campaign._cluster.base import Size
from campaign._cluster.executor import ClusterExecutor
from campaign._cluster.existing import ExistingCluster
from campaign._driver import driver
from campaign._simulate.messages import WatchedFile
from campaign._spec.sections import Site
from tests.support.campaigns import FUNCTION, lines, needs, wait_until, write_campaign

TIMED = """
    import os, time
    def simulate(x):
        start = time.time()
        time.sleep(0.7)
        return {"start": start, "end": time.time(), "threads": int(os.environ["OMP_NUM_THREADS"])}
"""


def most_at_once(study):
    start, end = study.samples("start").ravel(), study.samples("end").ravel()
    return ((start <= start[:, None]) & (start[:, None] < end)).sum(axis=1).max()


def test_a_script_with_no_main_guard_runs_two_four_core_runs_at_once_on_eight_cores(tmp_path):
    simulator = f"{FUNCTION}\ncores = 4"
    file = write_campaign(tmp_path, TIMED, simulator=simulator, rest="[cluster]\ncores = 8")
    (tmp_path / "script.py").write_text(f"import campaign\ncampaign.run({str(file)!r}, fit=False)")
    subprocess.run([sys.executable, tmp_path / "script.py"], check=True)
    assert most_at_once(campaign.open(file)) == 2
    assert (campaign.open(file).samples("threads") == 4).all()


@pytest.mark.slow
def test_an_existing_tls_cluster_is_joined_and_its_cores_are_respected(tmp_path):
    from distributed import LocalCluster, Security

    security = Security.temporary()
    (tmp_path / "cert.pem").write_text(security.tls_client_cert)
    (tmp_path / "key.pem").write_text(security.tls_client_key)
    rest = '[cluster]\ntls_ca_file = "cert.pem"\ntls_cert = "cert.pem"\ntls_key = "key.pem"'
    file = write_campaign(tmp_path, TIMED, simulator=f"{FUNCTION}\ncores = 4", rest=rest)
    loopback = dict.fromkeys(["dashboard_address", "worker_dashboard_address"], "127.0.0.1:0")
    with LocalCluster(
        n_workers=1, threads_per_worker=8, host="127.0.0.1", security=security, **loopback
    ) as cluster:
        study = campaign.run(file, scheduler=cluster.scheduler_address, fit=False)
    assert most_at_once(study) == 2


def test_a_run_larger_than_any_existing_worker_is_refused(tmp_path, run):
    with pytest.raises(campaign.CampaignError, match="largest has 1 threads"):
        run(write_campaign(tmp_path, simulator=f"{FUNCTION}\ncores = 2"))


def test_a_worker_that_cannot_see_the_simulators_files_says_so(tmp_path, run, monkeypatch):
    make = driver.make_simulator

    def with_a_file_that_only_the_driver_has(spec, layout):
        simulator = make(spec, layout)
        unseen = WatchedFile(str(tmp_path / "model-on-the-login-node.py"), 0, "")
        return replace(simulator, spec=replace(simulator.spec, watched=(unseen,)))

    monkeypatch.setattr(driver, "make_simulator", with_a_file_that_only_the_driver_has)
    with pytest.raises(campaign.CampaignError, match=r"cannot see .*login-node\.py.*share"):
        run(write_campaign(tmp_path))


@needs("mpirun")
@pytest.mark.slow
def test_mpi_ranks_are_not_bound_to_the_same_cores(tmp_path):
    import os

    (tmp_path / "cores.py").write_text("import os; print('cores', len(os.sched_getaffinity(0)))")
    words = f'"mpirun", "--allow-run-as-root", "-n", "1", "{sys.executable}", "cores.py"'
    file = write_campaign(
        tmp_path,
        simulator=f'command = [{words}, "{{{{ x }}}}", "{{{{ seed }}}}"]',
        replicates=1,
        rest="[outputs]\ny.pattern = 'cores (.*)'",
    )
    study = campaign.run(file, workers=2, fit=False)
    assert (study.samples() == len(os.sched_getaffinity(0))).all()


def test_the_executor_runs_tasks_on_the_workers_and_passes_their_errors_on(client, tmp_path):
    import os

    cluster = ExistingCluster(Site(), tmp_path, client)
    assert cluster.slots(Size()) == 2
    with ClusterExecutor(cluster) as executor:
        assert executor.submit(os.getpid).result() != os.getpid()
        assert executor.submit(np.sum, [[1, 2]], axis=1).result() == [3]
        with pytest.raises(ValueError, match="invalid literal"):
            executor.submit(int, "x").result()


@pytest.mark.slow
def test_wide_runs_fit_an_existing_workers_memory_and_reach_one_that_joins_late(tmp_path):
    from distributed import Client, LocalCluster

    model = """
        import psutil, time
        def simulate(x):
            start = time.time()
            with open("log", "a") as log:
                print(x, file=log)
            while len(open("log").readlines()) < 2 and time.time() < start + 20:
                time.sleep(0.05)
            return {"worker": psutil.Process().parent().ppid()}
    """
    simulator = f'{FUNCTION}\nmemory = "3GB"'
    file = write_campaign(tmp_path, model, simulator=simulator, points=2, replicates=1)
    loopback = dict.fromkeys(["dashboard_address", "worker_dashboard_address"], "127.0.0.1:0")
    options = {"n_workers": 1, "threads_per_worker": 4, "memory_limit": "4GB", **loopback}
    with (
        LocalCluster(host="127.0.0.1", **options) as cluster,
        Client(cluster, set_as_default=False) as client,
        ThreadPoolExecutor() as threads,
    ):
        running = threads.submit(campaign.run, file, client=client, fit=False)
        wait_until(lambda: lines(tmp_path / "log"))
        cluster.scale(2)
        assert len(np.unique(running.result().samples())) == 2
