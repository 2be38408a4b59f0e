from functools import partial

import numpy as np
import pytest
from scipy import stats

import campaign
from campaign._decide.allocation import Design
from campaign._decide.assumptions import assumed_distribution, holding
from campaign._decide.domain import Domain
from campaign._decide.importance import Sampler, adapt
from campaign._decide.pooled import Pooled, laws_at
from campaign._decide.quantities import Quantity
from campaign._decide.scattering import allowed_scatter
from campaign._decide.settling import next_batch
from campaign._decide.spending import check_quantity
from campaign._decide.surrogates import Surrogates
from campaign._report.content import gather
from campaign._report.risks import risks
from campaign._spec.distribution import InputDistribution
from campaign._spec.reading import read_spec
from emulators import Input
from tests.support.campaigns import cli, cli_json, write_campaign
from tests.support.exact import normal_emulator

pytestmark = pytest.mark.filterwarnings("ignore::emulators.ExtrapolationWarning")
NORMAL = '{ distribution = "normal", mean = 0, std = 1 }'
WITH_A_COUNT = "x = [0, 1]\nn = { low = 1, high = 9, integer = true }"
FOUR_BRANCH = """
    def simulate(a, b):
        return min(3 + 0.1 * (a - b) ** 2 - abs(a + b) / 2**0.5, 7 / 2**0.5 - abs(a - b))
"""


def exact(names, mean, std=0.0, doubt=0.0):
    """An emulator of standard normal inputs, and those inputs."""
    emulator = normal_emulator(
        dict.fromkeys(names, Input(-8, 8)),
        lambda *u: mean(*(16 * np.array(u) - 8)),
        lambda *u: std,
        lambda *u: doubt,
    )
    return emulator, dict.fromkeys(names, stats.norm())


def test_a_chance_of_one_in_three_million_over_ten_inputs():
    emulator, inputs = exact("abcdefghij", lambda *x: 5 * np.sqrt(10) - sum(x))
    risk = campaign.propagate(emulator, "below:0", inputs=inputs)
    assert risk.value == pytest.approx(stats.norm.sf(5), rel=0.05)
    assert risk.importance == pytest.approx(dict.fromkeys(inputs, 0.1), abs=0.03)


def test_regions_that_lie_apart_are_all_found_with_their_shares():
    emulator, inputs = exact("ab", lambda a, b: np.minimum(4 - a, 4.2 + b))
    risk = campaign.propagate(emulator, "below:0", inputs=inputs)
    chances = stats.norm.sf([4, 4.2])
    assert risk.value == pytest.approx(chances.sum(), rel=0.02)
    assert [r.share for r in risk.regions] == pytest.approx(chances / chances.sum(), abs=0.02)
    assert risk.regions[1].inputs == pytest.approx({"a": 0, "b": -4.42}, abs=0.1)


def test_one_wide_way_to_fail_is_one_region():
    emulator, inputs = exact("abc", lambda a, b, c: 3 - a - 0.06 * b**2)
    (region,) = campaign.propagate(emulator, "below:0", inputs=inputs).regions
    assert (region.share, region.inputs["b"]) == pytest.approx((1, 0), abs=0.1)


@pytest.mark.parametrize(
    ("quantity", "truth"),
    [
        ("std", 2),
        ("q0.99999", stats.norm.ppf(0.99999, 0, 2)),
        ("above:8", stats.norm.sf(4)),
        ("between:-7:7", 1 - 2 * stats.norm.sf(3.5)),
    ],
)
@pytest.mark.slow
def test_any_quantity_pools_correlated_inputs_and_the_simulators_noise(quantity, truth):
    emulator, inputs = exact("ab", np.add, std=1)
    rank = 6 / np.pi * np.arcsin(0.25)  # a linear correlation of a half
    risk = campaign.propagate(emulator, quantity, inputs=inputs, correlations={("a", "b"): rank})
    assert risk.value == pytest.approx(truth, rel=0.01, abs=0)
    assert min(risk.value, abs(1 - risk.value)) == pytest.approx(
        min(truth, abs(1 - truth)), rel=0.02
    )
    assert risk.quantiles == pytest.approx(stats.norm.ppf(risk.levels, 0, 2), rel=0.04, abs=0.02)


def test_a_quantile_is_not_lost_in_the_range_of_a_heavy_tail():
    emulator, _ = exact("a", lambda a: np.exp(5 * a))
    pooled = Pooled(laws_at(emulator, {"a": np.linspace(-7, 7, 2001)}), np.full(2001, 1 / 2001))
    assert pooled.ppf(0.5) == pytest.approx(1, rel=0.04)


def test_a_table_of_fractions_and_their_chances_will_do():
    table = stats.rv_discrete(values=([0.1, 0.3], [0.25, 0.75]))(loc=0.5)
    risk = campaign.propagate(normal_emulator("a", lambda a: a), inputs={"a": table})
    assert risk.value == pytest.approx(0.75, abs=0.005)


def test_a_held_input_moves_those_correlated_with_it():
    emulator, inputs = exact("ab", lambda a, b: b)
    risk = campaign.propagate(emulator, inputs=inputs, correlations={"a.b": 0.5}, at={"a": 2})
    assert risk.value == pytest.approx(4 * np.sin(np.pi / 12), rel=0.01)
    assert risk.assumed["a"] == "held at 2.0"


def test_the_interval_includes_the_emulators_error():
    emulator, inputs = exact("a", lambda a: 3 - a, doubt=0.2)
    risk = campaign.propagate(emulator, "below:0", inputs=inputs)
    assert -stats.norm.ppf(risk.interval) == pytest.approx([3.33, 2.67], abs=0.08)


@pytest.mark.parametrize("extremes", [[1, 1], [-1, 1]])  # the second failed at other inputs
def test_a_failure_that_no_run_met_is_neither_zero_nor_ruled_out(extremes):
    emulator, inputs = exact("a", lambda a: 1 + 0 * a)
    emulator.info.update(runs=30, extremes=extremes)
    with pytest.warns(campaign.CampaignWarning, match="None of the 30 runs"):
        risk = campaign.propagate(emulator, "below:0", inputs=inputs)
    assert 0 < risk.value < risk.interval[1] == pytest.approx(0.1)


def test_a_distribution_beyond_the_runs_is_named():
    emulator = normal_emulator("ab", np.add)
    for ask in campaign.propagate, campaign.sensitivity:
        with pytest.warns(campaign.CampaignWarning, match="beyond the runs in `b`"):
            ask(emulator, inputs={"b": stats.norm(1, 0.5)})


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        ({"inputs": {"c": (0, 1)}}, "no input `c`"),
        ({"inputs": {"a": stats.norm(0, -1)}}, "no distribution"),
        ({"correlations": {"a": 0.5}}, "no pair"),
        ({"at": {"a": 7}}, "from 0 to 1"),
        ({"at": ["a"]}, "takes a dict"),
        ({"inputs": {"a": stats.norm()}, "at": {"a": "x"}}, "must be a number; got"),
        ({"inputs": {"a": ["u", "v"]}}, "is a number"),
        ({"budget": 10}, "need a simulator"),
        ({"budget": -1}, "budget must be"),
    ],
)
def test_bad_arguments_are_refused(arguments, words):
    with pytest.raises(campaign.CampaignError, match=words):
        campaign.propagate(normal_emulator("ab", np.add), **arguments)


@pytest.mark.parametrize(
    "arguments",
    [
        {"inputs": {"z": (0, 1)}},
        {"inputs": "missing.toml"},
        {"inputs": {"n": (1.2, 1.8)}},
        {"correlations": {("x", "n"): 2}},
        {"at": {"x": 7}},
        {"at": {"n": 1.5}},
    ],
)
@pytest.mark.parametrize(
    "ask", [campaign.propagate, partial(campaign.calibrate, observed={"y": 1})]
)
def test_a_wrong_assumption_is_refused_before_any_run(tmp_path, ask, arguments):
    file = write_campaign(tmp_path, "def simulate(x, n): return x", inputs=WITH_A_COUNT)
    with pytest.raises(campaign.CampaignError):
        ask(file, budget=10, **arguments)
    assert not file.with_suffix(".campaign").exists()


def test_wrong_observations_are_refused_before_any_run(tmp_path):
    file = write_campaign(tmp_path)
    with pytest.raises(campaign.CampaignError, match="noise for `z`"):
        campaign.calibrate(file, {"y": 1}, noise={"z": 1}, budget=10)
    assert not file.with_suffix(".campaign").exists()


def test_before_its_first_run_a_function_may_have_outputs_that_are_not_declared(tmp_path):
    rest = '[outputs]\nmargin = { expression = "strength - load" }'
    spec, folder = read_spec(write_campaign(tmp_path, rest=rest)), tmp_path / "study.campaign"
    for text in "q0.1", "strength:q0.1", "load > margin":
        check_quantity(spec, folder, text, None)
    with pytest.raises(campaign.CampaignError, match="Did you mean `margin`"):
        check_quantity(spec, folder, "margni:q0.1", None)


@pytest.mark.parametrize(
    ("given", "chances"),
    [((1, 3), [1 / 3] * 3), (stats.triang(0.5, 1, 2), [0.125, 0.75, 0.125])],
)
def test_a_declared_whole_number_stays_whole_under_any_distribution(tmp_path, given, chances):
    spec = read_spec(write_campaign(tmp_path, inputs=WITH_A_COUNT))
    fitted = {"y": normal_emulator(spec.sections.inputs, np.add)}
    n = assumed_distribution(Surrogates(fitted, None, spec), fitted, {"n": given}).sample(9999)["n"]
    assert np.bincount(n)[1:] / len(n) == pytest.approx(chances, abs=0.015)


def test_a_deterministic_point_that_is_all_held_is_run_just_once():
    emulator = normal_emulator("a", lambda a: a, lambda a: 0)
    held, quantity = holding(InputDistribution.uniform(emulator.inputs), {"a": 0.5}), Quantity("y")
    rng = np.random.default_rng(0)
    adapted = adapt(emulator, quantity, Sampler(held), rng)

    def runs_after(*points):
        design = Design({"a": np.array(points)}, np.full(len(points), 2))
        can_run = Domain(emulator.inputs).allows
        return next_batch(emulator, quantity, held, adapted, design, can_run, (9, 9), rng).size

    assert (runs_after(0.1), runs_after(0.1, 0.5)) == (1, 0)


def test_confirming_runs_keep_to_the_constraint(tmp_path):
    model = "def simulate(x): return x\ndef allowed(x): return x > 0"
    rest = 'constraint = "model.py:allowed"'
    spec = read_spec(write_campaign(tmp_path, model, inputs=f"x = {NORMAL}", rest=rest))
    with pytest.warns(campaign.CampaignWarning, match=r"forbids [45]\d% of the scatter"):
        x = allowed_scatter(spec, spec.distribution, 600)["x"]
    assert (len(x), x.min() > 0) == (600, True)


def test_indices_follow_the_inputs_distributions():
    emulator, inputs = exact("ab", np.add)
    result = campaign.sensitivity(emulator, inputs=inputs | {"b": stats.gumbel_r(0, 0.5)})
    assert result.first["a"] == pytest.approx(1 / (1 + np.pi**2 / 24), abs=0.01)
    assert result.shapley is None
    assert result.assumed["b"] == "gumbel_r(0, 0.5)"


def test_shapley_effects_match_the_closed_form_of_iooss_and_prieur():
    emulator, inputs = exact("abc", lambda a, b, c: a + b + 2 * c)
    r = 0.7
    rank = 6 / np.pi * np.arcsin(r / 2)
    result = campaign.sensitivity(emulator, inputs=inputs, correlations={"b": {"c": rank}})
    variance = 6 + 4 * r
    for found, truth in [
        (result.shapley, [1, 1 + 2 * r + 1.5 * r**2, 4 + 2 * r - 1.5 * r**2]),
        (result.first, [1, (1 + 2 * r) ** 2, (2 + r) ** 2]),
        (result.total, [1, 1 - r**2, 4 * (1 - r**2)]),
    ]:
        assert [*found.values()] == pytest.approx(np.divide(truth, variance), abs=0.015)


def test_optimize_chooses_some_inputs_while_the_others_scatter():
    emulator, _ = exact("ab", lambda a, b: a - b, std=0.5)
    best = campaign.optimize(
        emulator, "a", limits=["below:0 <= 1e-5"], inputs={"b": stats.norm()}, confidence=0.5
    )
    assert best.inputs == pytest.approx({"a": stats.norm.isf(1e-5) * np.hypot(1, 0.5)}, abs=0.06)
    assert best.scattered == {"b": "norm()"}


@pytest.mark.slow
def test_a_budget_finds_all_four_branches_and_the_answer_repeats_and_is_reported(tmp_path):
    inputs = f"a = {NORMAL}\nb = {NORMAL}"
    file = write_campaign(tmp_path, FOUR_BRANCH, inputs=inputs, points=20, replicates=1)
    risk = cli_json("propagate", file, "--of", "below:0", "--budget", 60, "--workers", 1)
    assert risk["value"] == pytest.approx(2.223e-3, rel=0.15)
    assert (len(risk["regions"]), risk["spent"], campaign.open(file).status().done) == (4, 60, 80)
    saved = tmp_path / "study.campaign/emulators/y.npz"
    assert campaign.propagate(saved, "below:0").value == risk["value"]
    (tmp_path / "calm.toml").write_text(f"[inputs]\na = {NORMAL.replace('1', '0.5')}")
    calm = cli("propagate", file, "--of", "below:0", "--inputs", tmp_path / "calm.toml")
    assert "normal, mean 0, std 0.5" in calm.stdout
    blocks = risks(gather(campaign.open(file), None, fit=False))
    assert sum("P(y ≤ 0) is" in getattr(block, "text", "") for block in blocks) == 2


@pytest.mark.slow
def test_confirming_runs_scatter_too(tmp_path, client):
    model = "def simulate(a, b, rng): return a - b + rng.normal(0, 0.1)"
    file = write_campaign(tmp_path, model, inputs=f"a = [0, 4]\nb = {NORMAL}", points=20)
    study = campaign.run(file, client=client, progress=False)
    options = {"limits": ["below:0 <= 10%"], "client": client, "progress": False}
    best = campaign.optimize(study, "a", confirm=100, **options)
    assert best.inputs["a"] == pytest.approx(1.29, abs=0.1)
    assert study.inputs["b"][20:].std() == pytest.approx(1, abs=0.2)
    assert best.findings[1].observed == pytest.approx(0.1, abs=0.07)
