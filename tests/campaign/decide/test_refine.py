import signal

import numpy as np
import pytest

import campaign
from tests.support.campaigns import Started, cli, cli_json, lines, wait_until, write_campaign

pytestmark = pytest.mark.slow

CURVE = """
    import math
    def simulate(x, rng): return math.sin(7 * x) + 0.2 * rng.normal()
"""


def test_the_budget_is_spent_in_batches_and_the_true_error_falls(tmp_path, client):
    file = write_campaign(tmp_path, CURVE, points=5, replicates=20)
    study = campaign.run(file, client=client, progress=False)
    x, before = np.linspace(0, 1, 50), study.samples()

    def error():
        return abs(study.emulator().predict(x).mean() - np.sin(7 * x)).mean()

    first = error()
    result = campaign.refine(study, 301, client=client, progress=False)
    assert [step.spent for step in result.steps] == [0, 100, 202, 301]
    assert result.steps[-1].error < result.steps[0].error / 2
    assert error() < first / 2
    np.testing.assert_array_equal(study.samples()[:5, :20], before)
    status = campaign.run(file, client=client, fit=False, progress=False).status()
    assert (status.planned, status.done) == (401, 401)

    again = campaign.refine(file, 500, until=2 * result.steps[-1].error, client=client)
    assert (again.ending, len(again.steps), study.status().done) == ("error reached", 1, 401)


def test_one_run_is_not_taken_for_an_emulator_with_no_error(tmp_path, client):
    file = write_campaign(tmp_path, CURVE, points=1, replicates=1)
    result = campaign.refine(file, 4, until=0.01, batch=4, client=client, progress=False)
    assert [step.spent for step in result.steps] == [0, 4]


def test_a_simulator_that_has_broken_down_does_not_use_up_the_budget(tmp_path, client):
    model = f"""
        import os
        def simulate(x, rng):
            assert not os.path.exists({str(tmp_path / "broken")!r})
            return x + rng.normal()
    """
    file = write_campaign(tmp_path, model, points=6, replicates=2)
    study = campaign.run(file, client=client, fit=False, progress=False)
    (tmp_path / "broken").touch()
    assert campaign.refine(file, 1000, batch=24, client=client).ending == "runs fail"
    assert study.status().failed == 24


def test_bad_requests_are_refused_before_any_run(tmp_path):
    file = write_campaign(tmp_path)
    for options in ({"budget": 0}, {"budget": 10**12}, {"budget": 5, "until": -1}):
        with pytest.raises(campaign.CampaignError, match="must be"):
            campaign.refine(file, **options)
    with pytest.raises(campaign.CampaignError, match="no quantity"):
        campaign.refine(file, 5, of="average")
    with pytest.raises(campaign.CampaignError, match="is an emulator"):
        campaign.refine(tmp_path / "y.npz", 5)
    assert not file.with_suffix(".campaign").exists()


@pytest.mark.filterwarnings("ignore::campaign.CampaignWarning")
def test_decisions_keep_out_of_a_region_where_runs_fail(tmp_path, client):
    model = """
        def simulate(x, part, rng):
            assert x < 0.7
            return {"y": x + (part == "b") + 0.1 * rng.normal(), "trace": x + rng.normal(size=30)}
    """
    inputs = 'x = [0, 1]\npart = { choices = ["a", "b"] }'
    file = write_campaign(tmp_path, model, inputs=inputs, points=30, replicates=4)
    failed = campaign.run(file, client=client, progress=False).status().failed
    campaign.refine(file, 100, batch=50, client=client, progress=False)
    assert campaign.open(file).status().failed - failed <= 15  # 30 if it paid no heed
    best = campaign.optimize(file, "y:mean", maximize=True).inputs
    assert best == {"x": pytest.approx(0.65, abs=0.06), "part": "b"}


def test_a_batch_is_recorded_before_it_runs_and_resume_finishes_it(tmp_path, client):
    model = f"""
        import os, time
        def simulate(x, rng):
            while os.path.exists({str(tmp_path / "hold")!r}):
                print("held", file=open({str(tmp_path / "log")!r}, "a"), flush=True)
                time.sleep(0.1)
            return x + rng.normal()
    """
    file = write_campaign(tmp_path, model, points=6, replicates=5)
    study = campaign.run(file, client=client, progress=False)
    (tmp_path / "hold").touch()
    with Started("refine", file, "--budget", 60, "--workers", 1) as refining:
        wait_until(lambda: lines(tmp_path / "log"))
        assert study.status().pending == 20
        refining.process.send_signal(signal.SIGINT)
        assert "campaign resume" in refining.finish(130)
    (tmp_path / "hold").unlink()
    assert campaign.resume(study.folder, client=client, progress=False).status().done == 50

    where = "--scheduler", client.scheduler.address
    answer = cli_json("refine", study.folder, "--budget", 10, "--batch", 10, "--of", "q0.9", *where)
    assert [step["runs"] for step in answer["steps"]] == [50, 60]
    assert "The error is at most" in cli("refine", file, "--budget", 9, "--until", 9, *where).stdout
