"""One suite for both back ends: Dask workers, and runs as batch jobs.

`scripts/with-slurm` and `scripts/with-gridengine` each run it on their own batch system.
"""

import os
import signal

import numpy as np
import pytest

import campaign
from tests.support.batch import site, wait_for_no_job
from tests.support.campaigns import FUNCTION, Started, cli, edit, lines, wait_until, write_campaign

MODEL = """
    import os, time
    def simulate(x, seed, rng):
        with open("begun", "a") as log:
            print(seed, file=log)
        while os.path.exists("hold"):
            time.sleep(0.05)
        if os.path.exists("fail") and seed % 2:
            raise ValueError("odd")
        return x + rng.normal()
"""


@pytest.fixture(
    params=[
        pytest.param("local", marks=pytest.mark.slow),
        pytest.param("workers", marks=pytest.mark.slurm),
        pytest.param("jobs", marks=pytest.mark.slurm),
    ]
)
def write(request, tmp_path):
    """Write a campaign that this back end does two runs at a time."""
    is_local = request.param == "local"
    cluster = "[cluster]\njobs = 2" if is_local else site(request.param)
    yield lambda model=MODEL, **keys: write_campaign(
        tmp_path / "it's $a", model, rest=cluster, **keys
    )
    if not is_local:
        wait_for_no_job()


def assert_right(study):
    seeds = study._snapshot().record("seed")
    noise = np.vectorize(lambda seed: np.random.default_rng(seed).normal())(seeds)
    assert np.array_equal(study.samples(), study.inputs["x"][:, None] + noise)


def test_each_run_is_done_once_and_failures_only_when_asked_again(write):
    file = write(points=5, replicates=4)
    file.with_name("fail").touch()
    failed = campaign.run(file, fit=False).status().failed
    assert 0 < failed < 20
    assert len(set(begun := lines(file.with_name("begun")))) == len(begun) == 20
    file.with_name("fail").unlink()
    edit(file, "replicates = 4", "replicates = 5")
    study = campaign.run(file, fit=False, retry_failed=True)
    assert len(lines(file.with_name("begun"))) == 25 + failed
    assert_right(study)


@pytest.mark.parametrize("now", [False, True])
def test_a_detached_campaign_is_stopped_and_later_finished(write, now):
    file = write(points=3, replicates=2)
    hold, begun = file.with_name("hold"), file.with_name("begun")
    hold.touch()
    with Started("run", file, "--detach", "--no-fit") as shell:
        assert "in the background" in shell.finish()
        with pytest.raises(ProcessLookupError):  # nothing is left for a logout to hang up on
            os.killpg(shell.process.pid, signal.SIGHUP)
        study = campaign.open(file)
        wait_until(lambda: (study.status().running, study.status().queued) == (2, 4))
        wait_until(lambda: len(lines(begun)) == 2)
        assert study.stop(now=now)
        if not now:
            hold.unlink()
        wait_until(lambda: not (study.status().driver or study.status().running))
    assert (study.status().done, study.status().queued) == (0 if now else 2, 0)
    hold.unlink(missing_ok=True)
    assert_right(campaign.resume(file, fit=False))
    assert len(lines(begun)) == 6 + 2 * now


def test_a_simulator_that_changes_midway_stops_the_runs(write):
    model = """
        def simulate(x):
            import time
            with open(__file__, "a") as source:
                print("pass", file=source)
            time.sleep(1.2)
            return x
    """
    file = write(model, points=10, replicates=1)
    with pytest.raises(campaign.StoppedError, match=r"model\.py changed while"):
        campaign.run(file, fit=False)
    assert not campaign.open(file).status().done  # a run that may have seen the edit is dropped


def test_a_campaign_whose_first_runs_all_fail_stops(write):
    model = "import time\ndef simulate(x):\n    time.sleep(0.1)\n    return 1 / 0"
    file = write(model, points=100, replicates=5, simulator=FUNCTION)
    assert "ZeroDivisionError" in cli("run", file, code=1).stderr
    assert campaign.open(file).status().pending > 250
