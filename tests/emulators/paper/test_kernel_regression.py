from dataclasses import replace

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats
from scipy.optimize import approx_fprime

import emulators
from emulators._paper.bandwidth import Criterion
from scripts.benchmarks import plain_formulas as plain

X = stats.qmc.LatinHypercube(2, rng=0).random(30)
INPUTS = {"a": emulators.Input(0, 1), "b": emulators.Input(0, 1)}
GRID = np.linspace(-7, 11, 150)
KNOWN = emulators.Densities(GRID, stats.norm(4 * X[:, :1] ** 3).pdf(GRID))
F, DT = KNOWN.values, KNOWN.step
AT = np.array([[0.3, 0.6], [0.9, 0.1]])
both_distances = pytest.mark.parametrize("distance", ["l2", "hellinger"])


def fit(**options):
    emulator = emulators.fit(X, KNOWN, "kernel", inputs=INPUTS, **options)
    return emulator, np.array(list(emulator.info["bandwidth"].values()))


def criterion(distance):
    rows = F * DT if distance == "l2" else np.sqrt(F * DT)
    return Criterion.of(X, rows, on_sphere=distance == "hellinger")


@both_distances
def test_predictions_follow_the_papers_formula(distance):
    emulator, h = fit(distance=distance, bandwidth="anisotropic")
    exact = plain.kernel_estimate(plain.kernel(AT, X, h), F, DT, distance)
    assert_allclose(emulator.predict(AT).pdf(GRID), exact, atol=1e-12)


@both_distances
def test_the_fast_criterion_is_the_leave_one_out_error(distance):
    h = np.array([0.05, 0.4])
    exact = plain.leave_one_out_error(X, F, DT, h, distance) * (DT if distance == "l2" else 1)
    assert_allclose(np.exp(criterion(distance)(np.log(h))[0]), exact, rtol=1e-7)


@both_distances
@pytest.mark.parametrize("theta", [[-3.0], [-3.0, -1], [-3.0, -1, 0.5, -0.3]])
def test_the_gradient_equals_finite_differences(distance, theta):
    function = replace(criterion(distance), phi=X - 0.5 if len(theta) > 2 else None)
    exact = approx_fprime(theta, lambda t: function(t)[0], 1e-7)
    assert_allclose(function(np.array(theta))[1], exact, atol=1e-5)


@both_distances
def test_no_isotropic_bandwidth_on_a_fine_scan_is_better(distance):
    _, h = fit(distance=distance)
    scan = np.geomspace(1e-3, 10, 60)[:, None] * [1, 1]
    best = min(plain.leave_one_out_error(X, F, DT, trial, distance) for trial in scan)
    assert plain.leave_one_out_error(X, F, DT, h, distance) <= best * (1 + 1e-6)


def test_each_freer_bandwidth_lowers_the_held_out_error():
    kinds = ("isotropic", "anisotropic", "adaptive")
    methods = {kind: {"method": "kernel", "bandwidth": kind} for kind in kinds}
    found = emulators.validate(X, KNOWN, methods, refit=False)
    assert (np.diff([found[kind].errors["l2"] for kind in kinds]) < 0).all()
    _, h = fit(bandwidth="anisotropic")
    assert h[1] > 10 * h[0]  # b is irrelevant


def test_far_from_all_data_the_nearest_density_is_returned():
    with pytest.warns(emulators.ExtrapolationWarning):
        law = fit()[0].predict({"a": 1e9, "b": 0.5})
    assert_allclose(law.pdf(GRID), F[X[:, 0].argmax()], atol=1e-12)


def test_the_wasserstein_estimator_moves_a_law_where_l2_smears_it():
    assert_allclose(fit(distance="wasserstein")[0].predict(AT).std(), 1, atol=0.005)
    assert fit()[0].predict(AT).std().max() > 1.02


@pytest.mark.parametrize("distance", ["l2", "hellinger", "tail", "wasserstein"])
@pytest.mark.parametrize("bandwidth", ["isotropic", "anisotropic", "adaptive"])
def test_every_variant_gives_true_densities_after_saving(distance, bandwidth, tmp_path):
    fit(distance=distance, bandwidth=bandwidth, starts=1)[0].save(tmp_path / "y.npz")
    y = np.linspace(-8, 12, 4001)
    values = emulators.load(tmp_path / "y.npz").predict(AT).pdf(y)
    assert (values >= 0).all()
    assert_allclose(np.trapezoid(values, y), 1, atol=2e-3)


def test_bands_hold_the_truth_about_as_often_as_they_claim():
    at = np.random.default_rng(0).random((200, 2))
    low, high = fit()[0].band(at, lambda law: law.mean(), level=0.8)
    assert 0.65 < np.mean((low < 4 * at[:, 0] ** 3) & (4 * at[:, 0] ** 3 < high)) < 0.95
