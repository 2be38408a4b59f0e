"""Drawn runs look like real ones."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import emulators
from emulators import Curve

pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("error")]

T = np.linspace(0, 1, 30)
X = np.linspace(0, 1, 20)


def runs_of(simulate, x, count, seed=0):
    rng = np.random.default_rng(seed)
    return np.array([simulate(value, count, rng) for value in x])


def fitted(simulate, count=40, **options):
    return emulators.fit_joint({"x": X}, {"y": Curve(T, runs_of(simulate, X, count))}, **options)


def drawn_and_real(simulate, joint=None):
    drawn = (joint or fitted(simulate)).predict({"x": 0.55}).rvs(3000, random_state=0)["y"]
    return drawn, runs_of(simulate, [0.55], 3000, seed=1)[0]


def gap(drawn, real):
    return stats.wasserstein_distance(drawn, real) / real.std()


def outbreak(x, n, rng):
    healthy, ill, days = np.full(n, 500), np.ones(n, dtype=int), []
    for _ in T:
        new = rng.binomial(healthy, -np.expm1(-(0.9 + 0.6 * x) * ill / 500))
        healthy, ill = healthy - new, ill + new - rng.binomial(ill, 0.45)
        days.append(ill)
    return np.transpose(days)


def wear(x, n, rng):
    return np.minimum(rng.gamma(2, 0.02 + 0.01 * x, (n, len(T))).cumsum(axis=1), 1.5)


def pulse(x, n, rng):
    centre, height = 0.3 + 0.4 * x + 0.02 * rng.normal(size=(n, 1)), rng.normal(5 + x, 0.2, (n, 1))
    return height * np.exp(-(((T - centre) / 0.12) ** 2))


def walk(x, n, rng):
    return rng.normal(0.1 * x, 0.2 + 0.2 * x, (n, len(T))).cumsum(axis=1)


def test_an_epidemic_stays_whole_dies_out_for_good_and_keeps_its_two_regimes():
    drawn, real = drawn_and_real(outbreak)
    assert (drawn == np.rint(drawn)).all()
    assert drawn.min() == 0
    assert not ((drawn[:, :-1] == 0) & (drawn[:, 1:] > 0)).any()
    tops = drawn.max(axis=1)
    assert np.mean(tops < 10) == pytest.approx(np.mean(real.max(axis=1) < 10), abs=0.06)
    assert np.mean((tops > 15) & (tops < 70)) < 0.02
    assert gap(tops, real.max(axis=1)) < 0.15


def test_a_rise_never_falls_and_rests_on_its_ceiling():
    drawn, real = drawn_and_real(wear)
    assert np.diff(drawn).min() >= 0
    assert 0 <= drawn.min() <= drawn.max() == 1.5
    assert np.mean(drawn[:, -1] == 1.5) == pytest.approx(np.mean(real[:, -1] == 1.5), abs=0.1)


def test_a_peak_that_moves_with_the_input_stays_one_smooth_peak():
    drawn, real = drawn_and_real(pulse)
    assert gap(drawn.max(axis=1), real.max(axis=1)) < 0.2
    assert gap(drawn.argmax(axis=1), real.argmax(axis=1)) < 0.35
    assert abs(np.diff(drawn, 2)).mean() == pytest.approx(abs(np.diff(real, 2)).mean(), rel=0.1)


def test_a_walk_keeps_its_roughness_in_any_units_and_within_declared_bounds():
    drawn, real = drawn_and_real(walk)
    assert np.diff(drawn).std() == pytest.approx(np.diff(real).std(), rel=0.1)
    assert gap(drawn[:, -1], real[:, -1]) < 0.2
    y = 1e-15 * runs_of(walk, X, 40)
    small = emulators.fit_joint({"x": X}, {"y": Curve(T, y)}, bounds={"y": (None, y.max())})
    assert_allclose(1e15 * small.predict({"x": 0.55})["y"].std(), drawn.std(axis=0), rtol=0.1)
    assert small.predict({"x": 1.0}, widen=True).rvs(5000, random_state=0)["y"].max() == y.max()


def test_a_deterministic_curve_is_interpolated():
    joint = emulators.fit_joint({"x": X}, {"y": Curve(T, np.sin((3 + 2 * X[:, None]) * T))})
    drawn = joint.predict({"x": 0.55}).rvs(20, random_state=0)["y"]
    assert abs(drawn - np.sin(4.1 * T)).max() < 0.01
    assert joint.info["verdict"] == "trust it"


@pytest.mark.parametrize("with_curve", [False, True])
def test_deterministic_outputs_have_no_dependence_to_get_wrong(with_curve):
    other = Curve(T, 1 + X[:, None] * T) if with_curve else np.sin(3 * X)
    assert emulators.fit_joint({"x": X}, {"a": 2 * X, "b": other}).info["verdict"] == "trust it"


def test_a_diverged_run_is_named_and_left_out():
    y = runs_of(walk, X, 20)
    y[4, 7, 20:] = 1e30
    with pytest.warns(emulators.CautionWarning, match="y: 1 run .* point 4, replicate 7"):
        joint = emulators.fit_joint({"x": X}, {"y": Curve(T, y)})
    assert abs(joint.predict({"x": X[4]}).rvs(2000, random_state=0)["y"]).max() < 20


def test_runs_that_end_early_are_told_of_and_do_not_bend_the_mean():
    y = runs_of(walk, X, 40)
    y[:, ::2, 18:] = np.nan
    with pytest.warns(emulators.CautionWarning, match="400 of its runs lack some steps"):
        joint = emulators.fit_joint({"x": X}, {"y": Curve(T, y)})
    drawn, real = drawn_and_real(walk, joint)
    assert gap(drawn[:, -1], real[:, -1]) < 0.25


def test_a_dependence_that_changes_sign_or_is_not_monotone_is_kept():
    a, b, c = np.random.default_rng(0).normal(size=(3, 20, 80))
    rho = 1.8 * X[:, None] - 0.9
    outputs = {"a": a, "b": rho * a + np.sqrt(1 - rho**2) * b, "square": a**2 + 0.2 * c}
    law = emulators.fit_joint({"x": X}, outputs).predict({"x": [0.1, 0.9]})
    assert_allclose(law.of("a * b").mean(), [-0.72, 0.72], atol=0.15)
    assert (law.of("abs(square - a^2)").median() < 0.25).all()
    assert (law.logpdf({"a": 1.5, "square": 2.25}) > law.logpdf({"a": 0, "square": 2.25}) + 2).all()
