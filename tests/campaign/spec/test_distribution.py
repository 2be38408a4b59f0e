import numpy as np
import pytest
from scipy import stats

import campaign
from campaign._plan import tails
from campaign._plan.planning import plan_for
from campaign._spec.keywords import input_table
from campaign._spec.marginal import Marginal
from campaign._spec.reading import read_spec
from tests.support.campaigns import edit, write_campaign

SCORES = stats.norm.ppf((np.arange(200_000) + 0.5) / 200_000)
FLOOD = """flow = { distribution = "gumbel", mean = 1300, std = 700, low = 0 }
friction = { distribution = "lognormal", mean = 30, std = 7.5 }
level = [49, 51]
part = { choices = ["film", "ceramic"], weights = [0.8, 0.2] }
[correlations]
flow.friction = -0.6"""


def spec_of(folder, inputs, **sections):
    return read_spec(
        write_campaign(folder, "def simulate(**x): return 1", inputs=inputs, **sections)
    )


def marginal(folder, table):
    return spec_of(folder, f"x = {{ distribution = {table} }}").distribution.marginals["x"]


@pytest.mark.parametrize(
    "name", ['"normal"', '"lognormal"', '"gumbel"', '"gamma"', '"beta", low = 1, high = 9']
)
def test_mean_and_std_are_those_of_the_variable(tmp_path, name):
    values = marginal(tmp_path, f"{name}, mean = 3, std = 0.8").at(SCORES)
    assert (values.mean(), values.std()) == pytest.approx((3, 0.8), rel=1e-3)


@pytest.mark.parametrize(
    ("table", "truth"),
    [
        ('"weibull", shape = 2.6, scale = 48', stats.weibull_min(2.6, scale=48)),
        ('"triangular", mode = 2, low = 1, high = 5', stats.triang(0.25, 1, 4)),
        ('"normal", mean = 1, std = 2, low = 0, high = 9', stats.truncnorm(-0.5, 4, 1, 2)),
        ('"normal", mean = 0, std = 1, low = 9', stats.truncnorm(9, np.inf)),
        ('"normal", mean = 0, std = 1, high = -9', stats.truncnorm(-np.inf, -9)),
        ('"uniform", low = 1, high = 5', stats.uniform(1, 4)),
        ('"scipy.t", parameters = { df = 4, scale = 2 }', stats.t(4, scale=2)),
    ],
)
def test_quantiles_agree_with_scipy_and_scores_invert_them(tmp_path, table, truth):
    found, scores = marginal(tmp_path, table), np.linspace(-5, 5, 11)
    assert found.at(scores) == pytest.approx(truth.ppf(stats.norm.cdf(scores)), rel=1e-6)
    assert found.scores(found.at(scores)) == pytest.approx(scores, abs=1e-5)


def test_scipys_discrete_and_newer_distributions_will_do():
    counts = Marginal.of_scipy(stats.poisson(3)).at(SCORES)
    assert counts.dtype.kind == "i"
    assert np.mean(counts == 0) == pytest.approx(np.exp(-3), rel=1e-3)
    assert Marginal.of_scipy(stats.Normal(mu=1, sigma=2)).at(np.array([3.0])) == pytest.approx(7)


def test_correlations_are_of_ranks_and_weights_are_chances(tmp_path):
    x = spec_of(tmp_path, FLOOD).distribution.at(np.random.default_rng(0).normal(size=(10**5, 4)))
    assert stats.spearmanr(x["flow"], x["friction"]).statistic == pytest.approx(-0.6, abs=0.006)
    assert np.mean(x["part"] == "film") == pytest.approx(0.8, abs=0.005)


@pytest.mark.parametrize("method", ["lhs", "sobol", "uniform"])
def test_a_design_follows_the_distribution_and_reaches_into_its_tails(tmp_path, method):
    spec = spec_of(tmp_path, FLOOD, points=200, rest=f'method = "{method}"')
    x = plan_for(spec).columns
    scores = spec.distribution.marginals["friction"].scores(x["friction"])
    assert abs(np.median(scores)) < 0.2
    assert scores.min() < -3 < 3 < scores.max()
    assert stats.spearmanr(x["flow"], x["friction"]).statistic == pytest.approx(-0.6, abs=0.12)
    assert stats.kstest(x["level"], stats.uniform(49, 2).cdf).pvalue > 0.01
    assert np.mean(x["part"] == "film") == pytest.approx(0.8, abs=0.07)
    again = tails.from_unit(spec.distribution, tails.to_unit(spec.distribution, x))
    assert again["flow"] == pytest.approx(x["flow"])


@pytest.mark.parametrize(
    ("inputs", "words"),
    [
        ('x = { distribution = "gumble", mean = 1, std = 1 }', "Did you mean `gumbel`\\?$"),
        ('x = { distribution = "normal", mean = 1 }', "takes `mean`, `std`"),
        ('x = { distribution = "normal", mean = 1, std = 0 }', "x.std: must be greater than 0"),
        ('x = { distribution = "gamma", mean = -1, std = 1 }', "`mean` must be above 0"),
        ('x = { distribution = "gamma", mean = 1, std = 1, high = -1 }', "leaves nothing"),
        ('x = { distribution = "beta", mean = 1, std = 2, low = 0, high = 2 }', "below 1"),
        ("x = { mean = 1, std = 2 }", "needs a distribution"),
        ("x = { choices = [1, 2], weights = [1] }", "one for each choice"),
        ("x = [0, 1]\n[correlations]\nx.z = 0.5", "x.z: there is no input `z`"),
        ("x = [0, 1]\nz = [0, 1]\n[correlations]\nx.z = 1", "between -1 and 1"),
        ("x = [0, 1]\nz = [0, 1]\nw = [0, 1]\n[correlations]\nx.z = 0.9\nz.w = 0.9", "contradict"),
    ],
)
def test_an_impossible_distribution_is_refused_by_place(tmp_path, inputs, words):
    with pytest.raises(campaign.CampaignError, match=f"study.toml: .*{words}"):
        spec_of(tmp_path, inputs)


def test_a_new_distribution_keeps_every_run_and_says_if_it_is_beyond_them(tmp_path, client):
    file = write_campaign(tmp_path, "def simulate(x, rng): return x + rng.normal()")
    before = campaign.run(file, client=client, fit=False, progress=False).samples()
    for old, new in [
        ("[0, 1]", '{ distribution = "normal", mean = 0.5, std = 0.1 }'),
        ("std = 0.1", "std = 0.1, low = 0.4"),
    ]:
        edit(file, old, new)
        study = campaign.run(file, client=client, fit=False, progress=False)
        assert np.array_equal(study.samples(), before)
    edit(file, "mean = 0.5", "mean = 1.5")
    with pytest.warns(campaign.CampaignWarning, match="study.toml: .* beyond the runs in `x`"):
        study = campaign.run(file, client=client, fit=False, progress=False)
    assert np.array_equal(study.samples(), before)


def test_a_range_stands_for_its_whole_numbers():
    assert input_table("n", range(1, 3)) == {"low": 1, "high": 2, "integer": True}
    assert input_table("n", range(2, 6, 2)) == {"choices": [2, 4]}
