"""Awkward runs get a sound fit or a caution, and ordinary ones get no caution."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import emulators
from emulators import CautionWarning
from emulators._core.data import gather, training

X = np.linspace(0, 1, 16)


def normal_runs():
    return 3 * X[:, None] + np.random.default_rng(1).normal(size=(16, 60))


def six_digits(values):
    return np.array([float(f"{value:.6g}") for value in values])


def test_a_diverged_run_is_named_and_moves_no_quantile():
    y = normal_runs()
    y[7, 3] = 1e12
    with pytest.warns(CautionWarning, match=r"1e\+12 at point 7, replicate 3 .*`valid`") as caught:
        emulator = emulators.fit({"x": X}, y)
    assert emulator.info["cautions"] == [str(warning.message) for warning in caught]
    assert "trust it, with 1 caution" in repr(emulator)
    assert_allclose(
        emulator.predict({"x": 0.9}).ppf([0.05, 0.5, 0.95]), [1.06, 2.7, 4.34], atol=0.2
    )
    assert y[7, 3] == 1e12


@pytest.mark.parametrize("replicates", [1, 2, 8, 60])
@pytest.mark.parametrize("wild", [[-999], [1e140], [-9999] * 5, [1e5, 1e9, 1e14, -1e20]])
def test_wild_runs_are_left_out_as_if_they_had_failed(wild, replicates):
    x = np.linspace(0, 1, 40)
    y = 3 * x[:, None] + np.random.default_rng(1).normal(size=(40, replicates))
    rows = 2 * np.arange(len(wild)) + 1
    y[rows, 0] = np.nan
    failed = training(x, y)
    y[rows, 0] = wild
    found = training(x, y)
    assert_array_equal(np.concatenate(found.samples), np.concatenate(failed.samples))
    assert len(found.cautions) == 1


def test_a_fill_value_inside_the_trend_and_a_diverged_stream_are_found():
    y = normal_runs() + 5000 * X[:, None] - 2000
    y[12, 5] = -999
    assert "-999 at point 12, replicate 5" in training(X, y).cautions[0]
    streams = np.random.default_rng(0).normal(size=(16, 4, 200))
    streams[2, 1] += 1.2 ** np.arange(200)
    data = training(X, streams)
    assert "point 2, replicate 1" in data.cautions[0]
    assert data.runs.sum() == 63


def test_fill_values_are_found_beside_a_heavy_tail():
    y = np.random.default_rng(0).lognormal(0, 1, (16, 200))
    y[:10, 0] = -999
    assert 100 * y.max() > 999  # so the gap alone does not prove them wild
    data = training(X, y)
    assert data.cautions[0].startswith("10 runs lie far beyond")
    assert data.runs.sum() == y.size - 10


LAWS = {
    "cauchy": lambda rng, size: rng.standard_cauchy(size),
    "pareto": lambda rng, size: rng.pareto(0.7, size),
    "lognormal": lambda rng, size: rng.lognormal(8 * X[:, None], 3, size),
    "rare losses": lambda rng, size: (rng.random(size) < 0.02) * rng.lognormal(9, 1, size),
    "rare mode": lambda rng, size: rng.normal(size=size) + 300 * (rng.random(size) < 0.05),
    "extinction": lambda rng, size: rng.normal(1e4, 1, size) * (rng.random(size) > 0.01),
    "rare event": lambda rng, size: 1.0 * (rng.random(size) < 0.01),
    "counts": lambda rng, size: 1.0 * rng.poisson(0.3, size),
}


@pytest.mark.parametrize("law", LAWS)
def test_heavy_tails_and_rare_events_are_kept_and_raise_no_alarm(law):
    for seed in range(8):
        y = LAWS[law](np.random.default_rng(seed), (16, 20 if seed % 2 else 200))
        data = training(X, y)
        assert (data.cautions, data.runs.sum()) == ((), y.size)


def test_valid_fails_the_runs_outside_it_and_keeps_those_inside():
    y = normal_runs()
    y[7, 3], y[8, 0] = np.inf, 1e5
    data = gather(X, y, valid=(None, 100))[0]
    assert (data.cautions, data.runs.sum()) == ((), y.size - 2)
    data = gather(X, y, valid=(None, 1e6))[0]
    assert data.runs.sum() == y.size - 1
    assert "keeps" in data.cautions[0]
    with pytest.raises(emulators.InputError, match="No run lies within valid"):
        emulators.fit(X, y, valid=(-200, -100))


def test_points_repeated_to_six_digits_fit_as_exact_repeats_do():
    a, b = np.random.default_rng(0).random((2, 20)) + np.array([[0], [300]])
    x = {"a": np.append(a, six_digits(a)), "b": np.append(b, six_digits(b))}
    emulator = emulators.fit(x, np.sin(2 * x["a"]) + x["b"] - 300)
    law = emulator.predict({"a": 0.5, "b": 300.5})
    assert (emulator.info["points"], emulator.info["verdict"]) == (20, "trust it")
    assert (law.mean(), law.std()) == pytest.approx((np.sin(1) + 0.5, 0), abs=2e-3)


def test_near_repeats_of_a_noisy_output_are_replicates():
    exact = np.repeat(np.linspace(0, 1, 6), 3)
    y = np.random.default_rng(0).normal(size=(18, 40))
    near = training(exact + np.tile([0, 1e-7, 2e-7], 6), y)
    assert_array_equal(near.samples, training(exact, y).samples)


def test_points_of_a_dense_design_that_are_close_by_chance_stay_apart():
    x = np.random.default_rng(0).random(3000)
    assert np.diff(np.sort(x)).min() < 1e-6
    assert len(training(x, x)) == 3000


def test_two_outputs_are_found_though_they_agree_at_the_first_points():
    x = np.linspace(0, 1, 60)
    y = np.random.default_rng(0).normal(size=(60, 200))
    y[15:, 1::2] += 9
    assert "different outputs" in training(x, y).cautions[0]


def pooled(name):
    rng, t = np.random.default_rng(0), np.arange(30)
    curves = 50 * np.exp(-(((t - 10 - 5 * X[:, None, None]) / 4) ** 2))
    return {
        "curve": curves + rng.normal(size=(16, 20, 30)),
        "one curve a point": curves + rng.normal(size=(16, 1, 30)),
        "curve as replicates": curves[:, 0] + rng.normal(size=(16, 30)),
        "two outputs": np.c_[17_000 + 500 * X + rng.normal(size=16), rng.poisson(50 * X)],
        "two outputs in turn": rng.normal(size=(16, 200)) + np.tile([0, 9], 100),
        "seed": X[:, None] + np.full(20, rng.normal()),
        "seeded streams": X[:, None, None] + np.tile(rng.normal(size=30), (3, 1)),
        "shared seeds": X[:, None] + rng.normal(size=20),
    }[name]


@pytest.mark.parametrize(
    ("name", "cause"),
    [
        ("curve", "a curve taken for a stream"),
        ("one curve a point", "a curve taken for a stream"),
        ("curve as replicates", "steps of a curve, taken for replicates"),
        ("two outputs", "different outputs"),
        ("two outputs in turn", "different outputs"),
        ("seed", "fixed seed"),
        ("seeded streams", "fixed seed"),
        ("shared seeds", "same seeds"),
    ],
)
def test_runs_that_are_no_sample_of_one_law_get_their_likely_cause(name, cause):
    (caution,) = training(X, pooled(name)).cautions
    assert cause in caution


def test_slow_streams_and_pairs_of_replicates_get_no_caution():
    for seed in range(20):
        rng = np.random.default_rng(seed)
        assert not training(X, rng.normal(size=(16, 2, 300)).cumsum(axis=2)).cautions
        assert not training(X, rng.normal(size=(16, 2)) + 100 * X[:, None]).cautions


def test_long_streams_are_thinned_with_their_law_and_their_worth_kept():
    y = np.random.default_rng(0).normal(size=(2, 2, 200_000))
    data = training([0, 1], y)
    assert sum(map(len, data.samples)) == 600_000
    assert data.effective.sum() == pytest.approx(y.size, rel=0.05)
    levels = [0.001, 0.5, 0.999]
    assert_allclose(np.quantile(data.samples[0], levels), np.quantile(y[0], levels), atol=5e-3)
