import json

import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure
from scipy import stats

import campaign
import emulators
from campaign._report.content import gather
from campaign._report.posteriors import posteriors
from emulators import Input
from tests.support.campaigns import cli
from tests.support.exact import Normal, normal_emulator

pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("ignore::campaign.CampaignWarning")]
TIMES = np.linspace(0, 3, 31)


def exact(names, mean, std):
    """An emulator of inputs from -8 to 8."""
    return normal_emulator(
        dict.fromkeys(names, Input(-8, 8)),
        lambda *u: mean(*(16 * np.array(u) - 8)),
        lambda *u: std,
    )


def imported(folder, columns, outputs, **options):
    pd.DataFrame(columns).to_csv(folder / "runs.csv", index=False)
    return campaign.import_runs(
        folder / "runs.csv", outputs, folder / "s.campaign", **options
    ).folder


def moments(values):
    return values.mean(), values.std()


@pytest.fixture(scope="module")
def linear(tmp_path_factory):
    """Single runs of a + b and a - b, whose noises of 0.1 have a correlation of 0.8."""
    rng = np.random.default_rng(0)
    a, b, idle = rng.uniform(-1, 1, (3, 400))
    noise = 0.1 * rng.multivariate_normal([0, 0], [[1, 0.8], [0.8, 1]], 400).T
    columns = {"a": a, "b": b, "idle": idle, "plus": a + b + noise[0], "minus": a - b + noise[1]}
    return imported(tmp_path_factory.mktemp("linear"), columns, ["plus", "minus"])


@pytest.fixture(scope="module")
def decay(tmp_path_factory):
    """A deterministic curve, with a column for each day."""
    size, rate = np.random.default_rng(0).uniform(0.5, 1.5, (2, 60))
    days = pd.date_range("2020-02-20", periods=len(TIMES)).strftime("level_%Y-%m-%d")
    levels = dict(zip(days, size * np.exp(-rate * TIMES[:, None]), strict=True))
    columns = {"size": size, "rate": rate} | levels
    return imported(tmp_path_factory.mktemp("decay"), columns, "level", along="date")


def test_a_normal_prior_and_several_noisy_observations_give_the_closed_form():
    posterior = campaign.calibrate(
        exact("a", lambda a: 2 * a, 0.6),
        {"y": [1.0, np.nan, 2.0, 3.0]},
        noise={"y": [0.8, 0, 0.8, 0]},
        inputs={"a": stats.norm()},
    )
    precision = 1 + 4 * (1 + 1 + 1 / 0.36)
    truth = 2 * (1 + 2 + 3 / 0.36) / precision, precision**-0.5
    assert moments(posterior.draws["a"]) == pytest.approx(truth, abs=0.015)


def test_observations_share_the_emulators_error_so_many_do_not_remove_it():
    class Doubtful(Normal):
        def widened(self, u):
            return Normal(self.mean, lambda u: np.hypot(0.3, 0.3), self.doubt).knots(u)

    model = Doubtful(lambda u: 16 * u - 8, lambda u: 0.3, lambda u: 0.3)
    observed = {"y": 0.3 * stats.norm.ppf((np.arange(20) + 0.5) / 20)}
    with pytest.warns(campaign.CampaignWarning, match="emulator's own error"):
        posterior = campaign.calibrate(emulators.Emulator({"a": Input(-8, 8)}, {}, model), observed)
    assert posterior.draws["a"].std() == pytest.approx(0.3 * np.sqrt(1 + 1 / 20), rel=0.1)


def test_modes_get_their_shares():
    emulator = exact("a", lambda a: np.where(a > 0, a, -3 * a), 0.1)
    modes = campaign.calibrate(emulator, {"y": 3}).modes
    assert [mode.share for mode in modes] == pytest.approx([0.75, 0.25], abs=0.04)
    assert [mode.inputs["a"] for mode in modes] == pytest.approx([3, -1], abs=0.05)


def test_inputs_that_trade_off_are_named():
    posterior = campaign.calibrate(exact("ab", lambda a, b: a + b, 0.1), {"y": 0})
    assert (posterior.tied, len(posterior.modes)) == ([("a", "b")], 1)


def test_an_input_may_be_known_for_each_observation():
    observed = {"y": [-2, 4], "load": [-1, 2]}
    posterior = campaign.calibrate(exact(["a", "load"], lambda a, load: a * load, 0.5), observed)
    assert list(posterior.draws) == ["a"]
    assert moments(posterior.draws["a"]) == pytest.approx((2, 0.5 / 5**0.5), abs=0.02)


def test_single_runs_give_the_joint_law_and_the_answer_repeats_and_is_reported(linear, tmp_path):
    posterior = campaign.calibrate(linear, {"plus": 0.5, "minus": 0.1})
    assert moments(posterior.draws["a"]) == pytest.approx((0.3, 0.1 * 0.9**0.5), abs=0.015)
    assert moments(posterior.draws["b"]) == pytest.approx((0.2, 0.1 * 0.1**0.5), abs=0.006)
    assert (posterior.unpinned, posterior.cautions) == (["idle"], [])
    again = campaign.calibrate(linear, {"minus": 0.1, "plus": 0.5})
    assert np.array_equal(again.sample(9, 0)["a"], posterior.sample(9, 0)["a"])
    blocks = list(posteriors(gather(campaign.open(linear), None, fit=False)))
    assert ["idle", "no"] in [row[:3:2] for row in blocks[2].rows]
    assert [len(gallery.pictures) for gallery in blocks[3:]] == [1, 2]
    posterior.save(tmp_path / "draws.csv")
    assert pd.read_csv(tmp_path / "draws.csv")["b"].mean() == pytest.approx(0.2, abs=0.01)


def test_outputs_that_no_input_gives_together_are_unexplained(linear):
    with pytest.warns(campaign.CampaignWarning, match="No input explains"):
        assert campaign.calibrate(linear, {"plus": 1.7, "minus": 1.7}).unexplained


def test_a_deterministic_simulator_with_exact_data_is_inverted(tmp_path):
    a, b = np.random.default_rng(0).random((2, 40))
    runs = imported(tmp_path, {"a": a, "b": b, "u": np.sin(a) + b, "v": a * np.exp(b)}, ["u", "v"])
    posterior = campaign.calibrate(runs, {"u": np.sin(0.3) + 0.2, "v": 0.3 * np.exp(0.2)})
    assert posterior.median == pytest.approx({"a": 0.3, "b": 0.2}, abs=0.01)


def test_data_that_an_emulator_rules_out_lead_to_the_nearest_inputs_and_a_warning():
    with pytest.warns(campaign.CampaignWarning, match="No input explains the data of `y`"):
        assert campaign.calibrate(exact("a", lambda a: a, 0.1), {"y": 20}).median["a"] > 7.9


def test_a_dated_series_with_gaps_and_errors_agrees_with_a_grid(decay, tmp_path):
    level = np.exp(-TIMES) + 0.03 * np.random.default_rng(1).normal(size=len(TIMES))
    level[[0, 7, 8]] = np.nan
    days = pd.date_range("2020-02-20", periods=len(TIMES))
    table = pd.DataFrame({"date": days, "level": level, "level_noise": 0.03})
    table[::-1].to_csv(tmp_path / "seen.csv", index=False)
    posterior = campaign.calibrate(decay, tmp_path / "seen.csv")
    grid = np.reshape(np.meshgrid(*[np.linspace(0.8, 1.2, 100)] * 2), (2, -1, 1))
    weights = np.exp(-np.nansum((grid[0] * np.exp(-grid[1] * TIMES) - level) ** 2, 1) / 2 / 0.03**2)
    for name, values in zip(("size", "rate"), grid[..., 0], strict=True):
        std = np.sqrt(np.cov(values, aweights=weights, ddof=0))
        truth = np.average(values, weights=weights), std
        assert moments(posterior.draws[name]) == pytest.approx(truth, abs=0.2 * std)
    ax = campaign.plots.predictions(posterior, ax=Figure().add_subplot())
    assert (ax.get_xlabel(), posterior.unexplained) == ("days since 2020-02-20", [])


@pytest.mark.parametrize(
    ("observed", "options", "message"),
    [
        ({"levle": 1}, {}, "no output `levle`.*level"),
        ({"level": [1, 2]}, {}, "curve of 31 steps"),
        ({"level": ([0, 99], [1, 0])}, {}, "from 0 to 30"),
        ({"level": ([2, 1], [1, 0])}, {}, "Sort the steps"),
        ({"level": TIMES * np.nan}, {}, "finite values"),
        ({"level": TIMES}, {"noise": {"level": -1}}, "0 or more"),
        ({"level": TIMES}, {"noise": {"level": [1, 2]}}, "one for each value"),
        ({"level": TIMES}, {"noise": 0.1}, "noise by output"),
        ({"level": TIMES}, {"at": {"size": 1, "rate": 1}}, "nothing to find"),
        ({"level": TIMES}, {"budget": 10}, "simulator"),
        ("absent.csv", {}, "no file absent.csv"),
    ],
)
def test_a_bad_question_is_refused_with_its_cure(decay, observed, options, message):
    with pytest.raises(campaign.CampaignError, match=message):
        campaign.calibrate(decay, observed, **options)


def test_the_command_takes_a_joint_emulators_file_and_writes_draws_and_a_picture(tmp_path):
    arviz = pytest.importorskip("arviz")
    x, rng = np.linspace(0, 1, 12), np.random.default_rng(0)
    rate = rng.normal(10 * x[:, None], 1, (12, 60))
    wear = rate[..., None] * [1, 2, 3] + rng.normal(0, 0.3, (12, 60, 3))
    outputs = {"rate": rate, "wear": emulators.Curve([1, 2, 3], wear)}
    emulators.fit_joint({"load": x}, outputs).save(tmp_path / "joint.npz")
    (tmp_path / "seen.csv").write_text("time,wear\n1,5\n3,15\n")
    words = "calibrate joint.npz --data seen.csv --observed rate=5"
    assert "either" in cli(*words.split(), cwd=tmp_path, code=2).stderr
    words = "calibrate joint.npz --data seen.csv --json --out draws.nc --plot fit.png"
    printed = json.loads(cli(*words.split(), cwd=tmp_path).stdout)
    assert printed["interval"]["load"] == pytest.approx([0.335, 0.665], abs=0.05)
    assert arviz.ess(arviz.from_netcdf(tmp_path / "draws.nc"))["load"] > 1000
    assert (tmp_path / "fit.png").read_bytes().startswith(b"\x89PNG")
