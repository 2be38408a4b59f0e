"""Expressions, conditions, curves and `cvar` as quantities."""

import math

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import campaign
import emulators
from campaign import CampaignError
from campaign._decide.confirming import observe
from campaign._decide.pooled import Pooled
from campaign._decide.quantities import Limit, Quantity, evaluate
from tests.support.browser import browse, expect
from tests.support.campaigns import write_campaign
from tests.support.service import Service

OUTPUTS, INPUTS = ["y", "peak-temp", "ill", "q1"], ["x", "z"]
BELOW_0 = math.nextafter(0, -1)


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("max(ill):q0.99", ("max(ill)", "q", (0.99,))),
        ("y:cvar1%", ("y", "cvar", (0.01,))),
        ("q1 * x", ("q1 * x", "mean", ())),
        ("`peak-temp`:std", ("peak-temp", "std", ())),
        ("y <= 0", ("y", "below", (0,))),
        ("((y < 0))", ("y", "below", (BELOW_0,))),
        ("max(ill) * x >= 0", ("max(ill) * x", "above", (BELOW_0,))),
        ("y > 1 and q1 < 2", ("y > 1 and q1 < 2", "above", (0.5,))),
        ("not y > 1", ("not y > 1", "above", (0.5,))),
    ],
)
def test_a_quantity_may_start_with_an_expression(text, expected):
    quantity = Quantity.parse(text, OUTPUTS, None, INPUTS)
    assert (quantity.output, quantity.kind, quantity.numbers) == expected
    assert Quantity.parse(str(quantity), OUTPUTS, None, INPUTS) == quantity


def test_the_last_comparison_is_the_limit():
    mean, chance = (Limit.parse(text, OUTPUTS) for text in ("y > 5", "(y > 5) <= 1%"))
    assert (mean.quantity, mean.sign, mean.bound) == (Quantity("y"), -1, 5)
    assert (chance.quantity.label, chance.sign, chance.bound) == ("P((y > 5))", 1, 0.01)
    assert chance.quantity.window == (5, math.inf)
    assert Limit.parse("y > 1 and q1 < 2 >= 0.9", OUTPUTS).quantity.subject == "y > 1 and q1 < 2"


@pytest.mark.parametrize("text", ["y > 1 and q1 < 0.5", "y > 60 or q1 <= 8", "0 < y < 1"])
def test_a_condition_is_not_taken_for_a_limit(text):
    with pytest.raises(CampaignError, match="Bound its chance"):
        Limit.parse(text, OUTPUTS)


@pytest.mark.parametrize(
    ("text", "fault"),
    [
        ("max(il)", "'il' is unknown"),
        ("x * z", "uses no output"),
        ("y > 1:q0.5", "true or false"),
        ("y + " * 1000 + "y", "the most is"),
        ("__import__('os')", "Cannot read"),
    ],
)
def test_a_bad_expression_is_refused(text, fault):
    with pytest.raises(CampaignError, match=fault):
        Quantity.parse(text, OUTPUTS, None, INPUTS)


def test_cvar_is_the_mean_of_a_tail_for_laws_mixtures_and_runs():
    edges = np.linspace(-9, 9, 3601)
    centres = (edges[1:] + edges[:-1]) / 2
    law = emulators.Densities(centres, [stats.norm(m).pdf(centres) for m in (0, 2)]).law()
    upper, lower = (Quantity("y", "cvar", (level,)) for level in (0.99, 0.01))
    exact = stats.norm.pdf(stats.norm.ppf(0.99)) / 0.01
    expected = [[exact, -exact], [2 + exact, 2 - exact]]
    np.testing.assert_allclose(evaluate([upper, lower], law), expected, atol=1e-3)
    rng = np.random.default_rng(0)
    runs = rng.normal(2 * (rng.random(1_000_000) < 0.3))
    pooled = Pooled([law], np.array([0.7, 0.3])).as_law()
    for quantity in (upper, lower):
        seen, (low, high) = observe(quantity, runs)
        assert quantity.of(pooled) == pytest.approx([seen], abs=high - low)
        assert high - low < 0.03


def test_a_margin_is_positive_just_where_its_condition_holds():
    rng = np.random.default_rng(0)
    values = {"a": rng.poisson(3, (5, 40)), "b": rng.normal(0, 1e-6, (5, 40))}
    for text in ("a <= 3 and b > 0", "not (a < 3 or b >= 1e-6)", "a == 2 or 2 < a < 5 and b < 0"):
        condition = emulators.Expression(text)
        np.testing.assert_array_equal(condition.margin(values) > 0, condition.evaluate(values))


def ramp(x, z, rng, size=None):
    """A line from N(z, 0.1) at time 0 to N(2 x, 0.1) at time 1, with a correlation of 0.8."""
    first, second = rng.normal(size=(2, *np.atleast_1d(size or 1)))
    start, end = z + 0.1 * first, 2 * x + 0.1 * (0.8 * first + 0.6 * second)
    return start, end, start[..., None] + (end - start)[..., None] * np.linspace(0, 1, 5)


@pytest.fixture(scope="module")
def ramps(tmp_path_factory):
    folder, rng = tmp_path_factory.mktemp("ramps"), np.random.default_rng(0)
    x, z = stats.qmc.LatinHypercube(2, rng=rng).random(24).repeat(60, axis=0).T
    start, end, line = ramp(x, z, rng, len(x))
    steps = {f"line_{t:g}": line[:, k] for k, t in enumerate(np.linspace(0, 1, 5))}
    pd.DataFrame({"x": x, "z": z, "start": start, "end": end, **steps}).to_csv(
        folder / "runs.csv", index=False
    )
    outputs = ["start", "end", "line"]
    campaign.import_runs(folder / "runs.csv", outputs, folder / "r.campaign", along="t")
    study = campaign.open(folder / "r.campaign")
    study.fit()
    return study


@pytest.mark.slow
def test_predict_answers_for_whole_runs_from_a_study_or_its_file(ramps):
    both, at = "start > 0.5 and end < 1", {"x": 0.5, "z": 0.5}
    exact = 0.25 - math.asin(0.8) / (2 * math.pi)
    for source in (ramps, ramps.folder / "joint.npz"):
        found = campaign.predict(source, at, of=[both, "end - start:std", "line:q0.9"])
        low, high = found[both].bands["mean"][0]
        assert low - 0.01 < exact < high + 0.01 < 0.2
        assert found["end - start"].values["std"] == pytest.approx([0.1 * 0.4**0.5], rel=0.1)
        assert found["line"].values["mean"][0] == pytest.approx(np.linspace(0.5, 1, 5), abs=0.02)
    rare = campaign.predict(ramps, at, of=["end < 0.75", "end:below:0.75"])
    assert rare["end < 0.75"].values["mean"] == pytest.approx(rare["end"].values["below:0.75"])


@pytest.mark.slow
def test_a_curves_indices_move_along_its_coordinate(ramps):
    result = campaign.sensitivity(ramps, "line")
    t = np.array(result.coordinates)
    shares = [step.total["x"] for step in result.steps]
    assert shares == pytest.approx(4 * t**2 / (4 * t**2 + (1 - t) ** 2), abs=0.05)
    assert result.total["x"] == pytest.approx(0.8, abs=0.05)
    assert campaign.sensitivity(ramps, "line(0.5)").total["x"] == pytest.approx(0.8, abs=0.03)


@pytest.fixture(scope="module")
def noisy():
    """A curve of x + N(0, 1) whatever z and n are, and a count that is often 0."""
    rng = np.random.default_rng(0)
    x, z = stats.qmc.LatinHypercube(2, rng=rng).random(24).T
    ill = x[:, None, None] + rng.normal(size=(24, 200, 1)) + 0.2 * rng.normal(size=(24, 200, 3))
    outputs = {"ill": emulators.Curve([0, 1, 2], ill), "day": rng.poisson(1, (24, 200))}
    inputs = dict.fromkeys("xz", emulators.Input(0, 1)) | {"n": emulators.Input(choices=(1, 4))}
    return emulators.fit_joint({"x": x, "z": z, "n": [1, 4] * 12}, outputs, inputs=inputs)


@pytest.mark.slow
def test_the_noise_of_a_curve_is_not_blamed_on_an_input(noisy):
    result = campaign.sensitivity(noisy, "ill")
    assert result.total == pytest.approx({"x": 1, "z": 0, "n": 0}, abs=0.025)
    assert result.noise == pytest.approx(1.04 / (1.04 + 1 / 12), abs=0.02)
    table = result.to_dataframe()
    assert table[table.input == "z"].coordinate.tolist() == [0, 1, 2]


@pytest.mark.slow
def test_an_expression_may_use_a_numeric_choice_and_says_where_it_is_undefined(noisy):
    at = {"x": 0.5, "z": 0.5, "n": 4}
    found = campaign.predict(noisy, at, of="day * n", widen=True)
    assert found["day * n"].values["mean"] == pytest.approx([4], abs=0.3)
    with pytest.raises(CampaignError, match=r"no value at 9\.$"):
        campaign.predict(noisy, at, of="ill(9)")
    undefined = noisy.predict(at).of("log(ill)")
    assert np.isnan([undefined.cdf(0), undefined.ppf(0.1)]).all()


@pytest.mark.slow
def test_a_chance_counts_the_runs_in_which_a_ratio_is_infinite(noisy):
    found = campaign.predict(noisy, {"x": 0.5, "z": 0.5, "n": 4}, of="4 / day > 3", widen=True)
    assert found["4 / day > 3"].values["mean"] == pytest.approx([2 / math.e], abs=0.03)


@pytest.mark.slow
def test_optimize_and_propagate_take_a_joint_chance(ramps):
    both, rng = "start > 0.5 and line(1) > 1", np.random.default_rng(1)
    best = campaign.optimize(ramps, "2 * x + z", limits=[f"({both}) >= 90%"], confidence=0.5)
    start, end, _ = ramp(**best.inputs, rng=rng, size=100_000)
    assert np.mean((start > 0.5) & (end > 1)) == pytest.approx(0.9, abs=0.03)
    start, end, _ = ramp(*rng.random((2, 100_000)), rng, 100_000)
    risk = campaign.propagate(ramps, both)
    assert risk.value == pytest.approx(np.mean((start > 0.5) & (end > 1)), abs=0.02)
    with pytest.raises(CampaignError, match=r"is a curve.*max\(line\)"):
        campaign.optimize(ramps, "line")


@pytest.mark.slow
def test_propagate_keeps_the_corner_where_two_conditions_meet(ramps):
    at, both = {"x": 0.5, "z": 0.5}, "start > 0.5 and line(1) < 1"
    exact = 0.25 - math.asin(0.8) / (2 * math.pi)
    risk = campaign.propagate(ramps, both, at=at)
    assert risk.value == pytest.approx(exact, abs=0.025)
    assert risk.interval[0] < exact < risk.interval[1]


@pytest.mark.slow
@pytest.mark.parametrize("negation", ["", "not"])
def test_a_corner_that_no_drawn_run_reaches_gets_a_bound(ramps, negation):
    never = f"{negation} (start > 0.5 and start < 0.5)"
    with pytest.warns(campaign.CampaignWarning, match="under 0.002, the least that they can tell"):
        risk = campaign.propagate(ramps, never, at={"x": 0.5, "z": 0.5})
    truth = float(bool(negation))
    assert abs(risk.value - truth) == pytest.approx(0.002)
    assert risk.interval[0] <= risk.value <= risk.interval[1]
    assert truth in risk.interval


@pytest.mark.slow
def test_propagate_finds_either_of_two_rare_deterministic_failures(tmp_path):
    a, b = 10 * stats.qmc.LatinHypercube(2, rng=0).random(30).T - 5
    runs = pd.DataFrame({"a": a, "b": b, "g": 3.5 - a, "h": 3.7 + a})
    campaign.import_runs(runs, ["g", "h"], tmp_path / "r.campaign")
    inputs = dict.fromkeys("ab", stats.norm())
    risk = campaign.propagate(tmp_path / "r.campaign", "g < 0 or h < 0", inputs=inputs)
    assert risk.value == pytest.approx(stats.norm.sf([3.5, 3.7]).sum(), rel=0.05)


@pytest.mark.slow
def test_runs_refine_and_confirm_an_expression(run, client, tmp_path):
    model = "def simulate(x, rng):\n    return [0, x + rng.normal(0, 0.1), 0]\n"
    file = write_campaign(tmp_path, model, points=5, replicates=20, rest='[outputs]\nv.along = "t"')
    study, options = run(file), {"client": client, "progress": False}
    result = campaign.refine(study, 40, of="max(v):cvar0.9", batch=40, **options)
    assert (result.quantity, result.steps[-1].runs) == ("max(v):cvar0.9", 140)
    best = campaign.optimize(study, "x", limits=["(v(1) < 0.4) <= 10%"], confirm=200, **options)
    exact = stats.norm.cdf(0.4, best.inputs["x"], 0.1)
    assert best.findings[1].observed == pytest.approx(exact, abs=0.05)


@pytest.mark.slow
def test_http_answers_for_curves_and_expressions(ramps):
    from campaign._service import whole_runs
    from campaign._service.predicting import Query
    from campaign._store.layout import Layout

    layout, at = Layout(ramps.folder), {"x": 0.5, "z": 0.5}
    of = ("q0.9", "max(line):q0.5", "start > 0.5")
    answer = whole_runs.answer(layout, Query(at=at, output="end", of=of, band=True))
    keys = [each["key"] for each in answer["quantities"]]
    assert [answer[key] for key in keys] == pytest.approx([1.128, 1, 0.5], abs=0.08)
    assert all(answer["band"][key][0] < answer[key] < answer["band"][key][1] for key in keys)
    curve = whole_runs.answer(layout, Query(points=[at, at], output="line"))
    assert np.shape(curve["q0.95"]) == (2, 5) == (2, len(curve["coordinates"]))
    point = {name: float(column[3]) for name, column in ramps.inputs.items()}
    draws = whole_runs.draw(layout, whole_runs.DrawQuery(at=point))
    assert draws.held_out
    assert draws.real["end"] == ramps.samples("end")[3].tolist()


@pytest.mark.slow
def test_the_report_shows_curves_and_pairs_beside_real_runs(ramps):
    page = campaign.report_html(ramps, fit=False)
    assert page.count('alt="line at ') == 3
    assert 'alt="end against start"' in page
    lines = campaign.plots.curve(ramps, point=3, runs=2).get_lines()
    np.testing.assert_array_equal(lines[-1].get_ydata(), ramps.samples("line")[3, 1])
    real = campaign.plots.pair(ramps, "start", "line(1)", point=3).collections[-1].get_offsets()
    np.testing.assert_allclose(real[:, 1], ramps.samples("end")[3])


@pytest.mark.slow
def test_the_explorer_shows_whole_runs_and_answers_a_joint_chance(ramps, tmp_path):
    with Service(tmp_path / "queue", ramps.folder) as service, browse(service.url) as visit:
        page = visit.page
        expect(page.locator("#fan .drawn")).to_have_count(5)
        expect(page.locator("#pair .real")).to_have_count(60)
        page.fill("#quantity", "start > 0.5 and end < 1")
        page.keyboard.press("Enter")
        expect(page.locator(".asked dd")).to_contain_text("%")
        page.click("#nearest")
        expect(page.locator("#whole-note")).to_contain_text("has not seen")
        page.select_option("#output", "line")
        expect(page.locator("#chart")).to_be_hidden()
        assert visit.problems == []
