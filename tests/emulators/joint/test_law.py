"""A joint law against closed forms, on a normal simulator; and its answers to bad input."""

import subprocess
import sys

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import emulators
from emulators import Curve, InputError

T = np.linspace(0, 1, 12)
X = np.linspace(0, 1, 25)
# Of the number `a`, and then the steps of the curve `y`.
LOADINGS = np.array([[1, *np.full(12, 0.8)], [0, *(2 * T)]])
COVARIANCE = LOADINGS.T @ LOADINGS + np.diag([0.25, *np.full(12, 0.04)])


def truth(x):
    return stats.multivariate_normal([4 * x, *(6 * x * T)], COVARIANCE)


def named(runs):
    return {"a": runs[..., 0], "y": Curve(T, runs[..., 1:])}


@pytest.fixture(scope="module")
def joint():
    runs = np.array([truth(x).rvs(60, random_state=i) for i, x in enumerate(X)])
    return emulators.fit_joint({"x": X}, named(runs))


def test_a_chance_that_spans_outputs_is_right_and_within_its_band(joint):
    exact = 0.25 + np.arcsin(0.8 / np.sqrt(1.25 * 1.68)) / (2 * np.pi)  # both above their means
    text = "a > 2 and y(0.5) > 1.5"
    assert joint.predict({"x": 0.5}).of(text).mean() == pytest.approx(exact, abs=0.04)
    low, high = joint.band({"x": 0.5}, lambda law: law.of(text).mean(), level=0.98)
    assert low < exact < high < low + 0.15


def test_a_frame_has_a_row_for_each_output_point_and_step(joint):
    law = joint.predict({"x": [0.25, 0.75]})
    frame = law.to_dataframe([0.9])
    assert [*frame] == ["output", "point", "coordinate", "mean", "std", "q0.9"]
    assert_allclose(frame.query("output == 'a'")["mean"], law["a"].mean())
    second = frame.query("output == 'y' and point == 1")
    assert_allclose(second[["coordinate", "q0.9"]].T, [T, law["y"].ppf(0.9)[1]])
    assert len(law[0].to_dataframe()) == 1 + len(T)


def test_the_density_is_near_the_true_one(joint):
    runs = truth(0.5).rvs(500, random_state=100)
    lost = truth(0.5).logpdf(runs) - joint.predict({"x": 0.5}).logpdf(named(runs))
    assert -0.05 < lost.mean() < 0.7


@pytest.mark.parametrize("noise", [0, 0.7])
def test_the_density_of_a_number_and_one_step_sums_to_one_and_adds_noise(joint, noise):
    a, step = np.meshgrid(np.linspace(-5, 9, 60), np.linspace(-9, 15, 60))
    observed = {"a": a, "y": Curve([1.0], step[..., None])}
    density = np.exp(joint.predict({"x": 0.5}).logpdf(observed, {"a": noise, "y": noise}))
    assert density.sum() * 14 * 24 / 59**2 == pytest.approx(1, abs=0.02)
    found = np.cov(a.ravel(), step.ravel(), aweights=density.ravel())
    assert_allclose(found, COVARIANCE[::12, ::12] + noise**2 * np.eye(2), rtol=0.2)


def test_a_right_density_is_hardly_tempered(joint):
    law, run = joint.predict({"x": X}), named(truth(0.5).rvs(random_state=0))
    plain, tempered = law.logpdf(run), law.logpdf(run, tempered=True)
    assert 0.7 < np.ptp(tempered) / np.ptp(plain) <= 1


def test_the_errors_of_different_outputs_are_independent(joint):
    laws = joint.plausible_laws({"x": 0.5})
    means = np.array([(law["a"].mean(), law["y"].mean()[-1]) for law in laws])
    assert abs(np.corrcoef(means.T)[0, 1]) < 0.35


def test_a_curve_is_far_less_certain_outside_the_design(joint):
    with pytest.warns(emulators.ExtrapolationWarning):
        wide = joint.predict({"x": [0.5, 1.6]}, widen=True)["y"].std()[:, -1]
    assert wide[0] == pytest.approx(np.sqrt(COVARIANCE[-1, -1]), rel=0.1)
    assert wide[1] > 1.5 * wide[0]


def test_an_expression_may_be_a_curve_or_name_an_input(joint):
    law = joint.predict({"x": [0.2, 0.8]})
    assert_allclose(law.of("2 * y").mean(), 2 * law["y"].mean())
    assert_allclose(law.of("a - 4 * x").mean(), 0, atol=0.12)
    assert_allclose(law[1].of("max(y)").ppf(0.9), law.of("max(y)").ppf(0.9)[1])


def test_loading_and_querying_imports_numpy_alone(joint, tmp_path):
    joint.save(tmp_path / "joint.npz")
    script = f"""
import sys, emulators
joint = emulators.load({str(tmp_path / "joint.npz")!r})
law = joint.predict({{"x": 0.5}}, widen=True)
law.logpdf(law.rvs(), {{"a": 0.1}}), next(joint.plausible_laws({{"x": 0.5}})).of("max(y)").mean()
assert not {{"scipy", "dask", "zarr", "pandas", "campaign"}} & set(sys.modules)
"""
    subprocess.run([sys.executable, "-c", script], check=True)


@pytest.mark.parametrize(
    ("ask", "message"),
    [
        (lambda law: law["b"], "no output 'b'"),
        (lambda law: law.of("max(z)"), "'z' is unknown"),
        (lambda law: law.rvs(-1), "whole number"),
        (lambda law: law.logpdf({}), "at least one output"),
        (lambda law: law.logpdf({"y": [1, 2]}), "Mark a gap with NaN"),
        (lambda law: law.logpdf({"y": Curve([2], [1])}), "fitted from 0 to 1"),
        (lambda law: law.logpdf({"a": np.inf}), "finite"),
        (lambda law: law.logpdf({"a": 1}, {"a": -1}), "at least 0"),
        (lambda law: law.logpdf({"a": 1}, {"y": 1}), "Unknown output 'y' in noise"),
    ],
)
def test_a_bad_question_names_its_fault(joint, ask, message):
    with pytest.raises(InputError, match=message):
        ask(joint.predict({"x": 0.5}))


@pytest.mark.parametrize(
    ("outputs", "message"),
    [
        (np.ones((25, 3)), "must map names"),
        ({"y": np.ones((25, 3, 12))}, "or be a Curve"),
        ({"a": np.ones((25, 3)), "b": np.ones((25, 4))}, "same points and runs"),
        ({"a": np.full((25, 3), np.inf)}, "Output 'a'"),
    ],
)
def test_bad_runs_are_refused_with_the_cure(outputs, message):
    with pytest.raises(InputError, match=message):
        emulators.fit_joint({"x": X}, outputs)
