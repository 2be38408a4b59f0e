"""`calibrate` with a budget."""

import numpy as np
import pytest
from scipy import stats

import campaign
from tests.support.campaigns import write_campaign

pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("ignore::campaign.CampaignWarning")]

LINE = """
    from pathlib import Path

    def simulate(x, rng):
        here = Path(__file__).parent
        if abs(x - 1) < 0.05 and (here / "interrupt").exists():
            (here / "study.campaign" / "stop").touch()
        return {"y": x + 0.1 * rng.normal()}

    def feasible(x):
        return x < 1
"""


def moments(values):
    return values.mean(), values.std()


def test_waves_go_where_the_posterior_lies_and_a_later_call_gives_the_same_answer(tmp_path, client):
    model = """
        def simulate(x, kind, rng):
            return {"y": x**2 + (kind == "worn") * 100 + 0.05 * rng.normal()}
    """
    inputs = 'x = [-5, 5]\nkind = { choices = ["new", "worn"] }'
    file = write_campaign(tmp_path, model, inputs=inputs, points=40, replicates=1)
    posterior = campaign.calibrate(file, {"y": 4}, budget=100, client=client, progress=False)
    study = campaign.open(file)
    assert (posterior.spent, posterior.ending, study.status().done) == (100, "budget spent", 140)
    assert np.median(abs(abs(study.inputs["x"][40:]) - 2)) < 0.1
    assert moments(abs(posterior.draws["x"])) == pytest.approx((2, 0.0125), abs=0.005)
    assert [mode.share for mode in posterior.modes] == pytest.approx([0.5, 0.5], abs=0.1)
    assert posterior.chances["kind"]["new"] > 0.99
    assert campaign.calibrate(file, {"y": 4}).interval == posterior.interval
    assert "Inputs that match the data" in campaign.report_html(study, fit=False)


def test_a_replicated_design_gets_replicated_waves(tmp_path, client):
    file = write_campaign(tmp_path, LINE, inputs="x = [-5, 5]", points=8, replicates=30)
    posterior = campaign.calibrate(file, {"y": 1}, budget=16, client=client, progress=False)
    study = campaign.open(file)
    assert (posterior.spent, study.status().done) == (16, 256)
    assert abs(study.inputs["x"][8:] - 1).max() < 1
    assert moments(posterior.draws["x"]) == pytest.approx((1, 0.1), abs=0.025)


def test_streams_are_calibrated_to_their_single_samples(tmp_path, client):
    model = LINE.replace("rng.normal()", "rng.normal(size=200)")
    file = write_campaign(tmp_path, model, inputs="x = [-5, 5]", points=8, replicates=1)
    seen = {"y": [0.9, 1, 1, 1.1]}
    posterior = campaign.calibrate(file, seen, budget=8, client=client, progress=False)
    assert posterior.spent == 8
    assert moments(posterior.draws["x"]) == pytest.approx((1, 0.05), abs=0.015)


def test_the_constraint_bounds_the_waves_and_the_posterior(tmp_path, client):
    rest = 'constraint = "model.py:feasible"'
    file = write_campaign(tmp_path, LINE, inputs="x = [-2, 2]", points=60, replicates=1, rest=rest)
    posterior = campaign.calibrate(file, {"y": 1}, budget=140, client=client, progress=False)
    assert max(campaign.open(file).inputs["x"].max(), posterior.draws["x"].max()) < 1
    half = stats.halfnorm(scale=0.1)
    assert moments(1 - posterior.draws["x"]) == pytest.approx((half.mean(), half.std()), abs=0.02)


def test_a_wave_that_is_cut_short_is_finished_by_the_next_run(tmp_path, client):
    file = write_campaign(tmp_path, LINE, inputs="x = [-5, 5]", points=30, replicates=1)
    options = {"client": client, "progress": False}
    campaign.run(file, fit=False, **options)
    (tmp_path / "interrupt").touch()
    posterior = campaign.calibrate(file, {"y": 1}, budget=200, **options)
    assert (posterior.ending, posterior.spent) == ("stopped", 40)
    (tmp_path / "interrupt").unlink()
    status = campaign.run(file, fit=False, **options).status()
    assert (status.done, status.pending) == (70, 0)
