import sys

import numpy as np
import pytest
from scipy.stats import norm

import campaign
from campaign import CampaignError, CampaignWarning
from emulators import Input
from tests.support.campaigns import edit, lines, write_campaign
from tests.support.exact import normal_emulator

SLOPE = normal_emulator("ab", lambda a, b: 10 * a + b, doubt=lambda a, b: 0.1)


def test_a_quantile_has_another_optimum_than_the_mean():
    emulator = normal_emulator("a", lambda a: 10 * (a - 0.5) ** 2, lambda a: 1 + a)
    assert campaign.optimize(emulator).inputs["a"] == pytest.approx(0.5, abs=1e-3)
    best = 0.5 - norm.ppf(0.95) / 20
    assert campaign.optimize(emulator, "q0.95").inputs["a"] == pytest.approx(best, abs=1e-3)


def test_a_narrow_global_optimum_beats_a_wide_local_one_over_mixed_inputs():
    inputs = {
        "rate": Input(1, 1e4, log=True),
        "stages": Input(0, 10, integer=True),
        "part": Input(choices=("film", "ceramic")),
    }

    def mean(rate, stages, film, ceramic):
        return film + 2 * ceramic * np.exp(-200 * (rate - 0.75) ** 2) - (stages - 0.33) ** 2

    found = campaign.optimize(normal_emulator(inputs, mean), maximize=True).inputs
    assert found == {"rate": pytest.approx(1000, rel=0.01), "stages": 3, "part": "ceramic"}
    assert type(found["stages"]) is int


def test_an_optimum_on_a_bound_is_reached_and_has_the_emulators_band():
    optimum = campaign.optimize(SLOPE, maximize=True, at={"b": "0.25"})
    assert optimum.inputs == {"a": 1, "b": 0.25}
    assert optimum.band == pytest.approx(SLOPE.band(optimum.inputs, lambda law: law.mean()))


@pytest.mark.parametrize("confidence", [0.5, 0.9])
def test_a_limit_holds_with_the_margin_that_its_confidence_needs(confidence):
    optimum = campaign.optimize(SLOPE, limits=["below:0 <= 1%"], confidence=confidence)
    margin = optimum.value - norm.ppf(0.99)
    assert margin == pytest.approx(0.1 * norm.ppf(confidence), abs=0.025)
    assert optimum.findings[1].value <= 0.01
    assert optimum.findings[1].confidence >= confidence


def test_an_input_can_be_the_objective():
    found = campaign.optimize(SLOPE, "a", limits=["mean >= 5"], confidence=0.5).inputs
    assert found == pytest.approx({"a": 0.4, "b": 1}, abs=1e-3)


def test_an_input_can_be_limited():
    optimum = campaign.optimize(SLOPE, maximize=True, limits=["a <= 0.3"])
    assert optimum.inputs == pytest.approx({"a": 0.3, "b": 1}, abs=1e-3)
    assert optimum.inputs["a"] <= 0.3


def test_a_tiny_region_is_found_although_the_probability_is_flat_around_it():
    emulator = normal_emulator("abc", lambda a, b, c: 1e5 * (a + b * c))
    optimum = campaign.optimize(emulator, "between:7000:7006", maximize=True)
    assert optimum.value > 0.99


def test_several_outputs_reach_their_targets_whatever_their_units():
    emulators = {
        "sum": normal_emulator("ab", lambda a, b: 1e6 * (a + b)),
        "gap": normal_emulator("ab", lambda a, b: 1e-6 * (a - b), lambda a, b: 1e-7),
    }
    found = campaign.optimize(emulators, targets={"sum": 1e6, "gap:q0.5": 4e-7}).inputs
    assert found == pytest.approx({"a": 0.7, "b": 0.3}, abs=1e-3)


def test_what_cannot_be_had_is_said():
    with pytest.warns(CampaignWarning, match="no nearer to 20 than 11"):
        campaign.optimize(SLOPE, targets={"mean": 20})
    with pytest.warns(CampaignWarning, match="only 70% sure"):
        campaign.optimize(SLOPE, limits=["mean >= 10.95"])
    with pytest.raises(CampaignError, match=r"closest.* give 11\."):
        campaign.optimize(SLOPE, limits=["mean >= 12"])


@pytest.mark.parametrize(
    ("options", "cure"),
    [
        ({"at": {"aa": 1}}, "Did you mean `a`"),
        ({"at": {"a": 2}}, "from 0 to 1"),
        ({"of": "a"}, "add a limit"),
        ({"of": "a", "limits": ["b <= 0.5"]}, "add a limit on an output"),
        ({"of": "aa", "limits": ["mean >= 5"]}, "Did you mean `a`"),
        ({"of": "std", "targets": {"mean": 1}}, "either targets or"),
        ({"targets": {"mean": "high"}}, "must be a number"),
        ({"confidence": 95}, "below 1"),
        ({"confirm": 10}, "needs a simulator"),
    ],
)
def test_bad_questions_are_refused(options, cure):
    with pytest.raises(CampaignError, match=cure):
        campaign.optimize(SLOPE, **options)


def test_a_misspelt_argument_is_not_taken_for_a_cluster_option():
    with pytest.raises(TypeError, match="maximise"):
        campaign.optimize(SLOPE, maximise=True)


@pytest.mark.slow
def test_the_constraint_and_the_files_ranges_hold_and_confirming_runs_are_kept(tmp_path, client):
    model = """
        with open(__file__ + ".imports", "a") as log: print("imported", file=log)
        def simulate(x, z, rng): return 2 * x + z + 0.05 * rng.normal()
        def ok(x, z): return x + z <= 1
    """
    size = {"points": 12, "replicates": 10, "inputs": "x = [0, 1]\nz = [0, 1]"}
    file = write_campaign(tmp_path, model, **size, rest='constraint = "model.py:ok"')
    study = campaign.run(file, client=client, progress=False)
    edit(file, "x = [0, 1]", "x = [0, 0.75]")
    limits = ["below:1.5 <= 5%", "below:1 <= 0.1%"]
    options = {"confirm": 100, "client": client, "accept_change": True}
    optimum = campaign.optimize(file, maximize=True, limits=limits, **options)
    assert optimum.inputs == pytest.approx({"x": 0.75, "z": 0.25}, abs=1e-3)
    assert sum(optimum.inputs.values()) <= 1
    assert len(lines(tmp_path / "model.py.imports")) < 10
    assert "model" not in sys.modules
    assert [found.verdict for found in optimum.findings] == [None, "met", "undecided"]
    runs = study.samples()[optimum.confirmation.point]
    assert optimum.findings[0].observed == pytest.approx(runs.mean())
    assert study.status().done == study.emulator().info["runs"] == 220


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::campaign.CampaignWarning")
def test_confirming_says_when_its_figures_leave_out_failed_runs(tmp_path, client):
    model = """
        def simulate(x, rng):
            assert rng.random() < 0.8
            return x + rng.normal()
    """
    file = write_campaign(tmp_path, model, points=6, replicates=8)
    campaign.run(file, client=client, progress=False)
    with pytest.warns(CampaignWarning, match=r"leave out \d+ failed runs"):
        runs = campaign.optimize(file, confirm=40, client=client, progress=False).confirmation
    assert runs.done + runs.failed == 40


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::campaign.CampaignWarning")
def test_confirming_says_when_its_runs_lack_the_output(tmp_path, client):
    model = """
        def simulate(x, rng):
            return {"y": x, "t": x + 0.01 * rng.normal()} if x > 0.3 else {"y": x}
    """
    file = write_campaign(tmp_path, model, points=8, replicates=4)
    campaign.run(file, client=client, progress=False)
    with pytest.raises(CampaignError, match="gave `t`"):
        campaign.optimize(file, "t:q0.5", confirm=4, client=client, progress=False)
