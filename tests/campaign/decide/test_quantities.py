from dataclasses import replace

import numpy as np
import pytest
from scipy.stats import binomtest, norm

from campaign import CampaignError, predict
from campaign._decide.confirming import observe
from campaign._decide.quantities import Limit, Quantity
from emulators import ExtrapolationWarning
from tests.support.exact import normal_emulator

TRUTHS = {
    "mean": 1,
    "std": 2,
    "q0.9": norm(1, 2).ppf(0.9),
    "below:-1e-1": norm(1, 2).cdf(-0.1),
    "above:2": norm(1, 2).sf(2),
    "between:-1:3": 0.6827,
    "outside:-1:3": 0.3173,
}


@pytest.mark.parametrize("text", TRUTHS)
def test_a_quantity_reads_its_number_off_a_law_and_survives_printing(text):
    quantity = Quantity.parse(text, ["y"])
    law = normal_emulator("a", lambda a: 1, lambda a: 2).predict({"a": [0.5]})
    assert quantity.of(law) == pytest.approx([TRUTHS[text]], rel=0.01)
    assert Quantity.parse(str(quantity), ["x", "y"]) == quantity


@pytest.mark.parametrize("output", ["gain", "q", "quality", "below", "T < 5 (K)"])
def test_any_output_can_be_named(output):
    outputs = ["other", output]
    assert Quantity.parse(output, outputs) == Quantity(output)
    assert Quantity.parse(f"{output}:q0.5", outputs) == Quantity(output, "q", (0.5,))
    assert Quantity.parse("std", outputs, output) == Quantity(output, "std")
    below = Quantity(output, "below", (0.0,))
    assert Limit.parse(f"{output}:below:0 <= 1%", outputs) == Limit(below, 1, 0.01)
    assert Limit.parse(f"{output}:below:0≥.5", outputs) == Limit(below, -1, 0.5)


@pytest.mark.parametrize(
    ("text", "cure"),
    [
        ("mean<=1", "Name one, as in gain:mean"),
        ("gian:mean<=1", "Did you mean `gain`"),
        ("gain:q99<=1", "between 0 and 1"),
        ("gain:variance<=1", "no quantity"),
        ("gain:below:nan<=1", "no quantity"),
        ("gain:between:2:1<=1", "lower end first"),
        ("gain:below:0<=5", "0.01 or 1%"),
        ("gain:below:0", "in quotes"),
    ],
)
def test_a_bad_limit_or_quantity_names_its_cure(text, cure):
    with pytest.raises(CampaignError, match=cure):
        Limit.parse(text, ["gain", "cost"])


@pytest.mark.parametrize("text", ["mean", "std", "q0.9", "above:2", "outside:-1:3"])
@pytest.mark.parametrize("repeats", [1, 8])
def test_intervals_from_runs_or_sticky_streams_hold_the_truth_nine_times_in_ten(text, repeats):
    rng, quantity = np.random.default_rng(0), Quantity.parse(text, ["y"])
    runs = rng.normal(1, 2, (100, 120))
    runs = runs if repeats == 1 else runs.repeat(repeats, axis=1)[:, None]
    low, high = np.transpose([observe(quantity, each)[1] for each in runs])
    assert 0.8 <= np.mean((low <= TRUTHS[text]) & (TRUTHS[text] <= high)) <= 0.99


@pytest.mark.parametrize("hits", [0, 3, 50])
def test_a_probability_has_the_exact_binomial_interval(hits):
    value, ends = observe(Quantity("y", "below", (0,)), np.arange(50.0) - hits + 1)
    assert value == hits / 50
    assert ends == pytest.approx(binomtest(hits, 50).proportion_ci(0.9))


def test_too_few_runs_leave_a_far_quantile_unbounded():
    assert observe(Quantity("y", "q", (0.99,)), np.arange(20.0))[1][1] == np.inf


def test_a_prediction_names_each_answer_that_is_rarer_than_the_runs_can_show():
    emulator = normal_emulator("a", lambda a: 0)
    emulator.info["rarest_chance"] = 0.01
    asked = ["above:1", "above:2.8", "q0.5", "q0.999", "outside:-2.8:1"]
    with pytest.warns(ExtrapolationWarning) as caught:
        predict(emulator, {"a": 0.5}, of=asked)
    (warning,) = caught
    assert "under 0.01: q0.999, above:2.8." in str(warning.message)


def test_a_chance_of_zero_is_past_reach_unless_a_declared_bound_makes_it_certain():
    emulator = replace(normal_emulator("a", lambda a: 0), bounds=(-6, np.inf))
    emulator.info["rarest_chance"] = 0.01
    with pytest.warns(ExtrapolationWarning, match=r"under 0.01: above:9\."):
        predict(emulator, {"a": 0.5}, of=["q0.5", "below:-7", "above:9"])
