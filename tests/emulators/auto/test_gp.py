import numpy as np
import pytest
from scipy.optimize import approx_fprime

from emulators._gp import fitting, search
from emulators._gp.fitting import THOROUGH, regress
from emulators._gp.kernel import KINKED, ROUGH, SMOOTH
from emulators._gp.likelihood import Form, Problem


def wavy(u):
    return np.exp(np.sin(4 * u[:, 0] - 2 * u[:, 1]) + u[:, 1])


def sample(points, deviation=0.05):
    rng = np.random.default_rng(0)
    u = rng.random((points, 3))
    return u, wavy(u) + deviation * rng.normal(size=points), np.full(points, deviation**2)


@pytest.mark.parametrize("rough", [SMOOTH, ROUGH, KINKED])
def test_gradient_matches_finite_differences(rough):
    u, y, noise = sample(25, 0.3)
    form = Form(rough, bent=True, linked=2, additive=True, ridges=2)
    problem = Problem(u, y, noise, (y.min() - 0.1, y.max() + 0.1), True, form)
    theta = problem.pack({})
    theta += np.random.default_rng(1).normal(0, 0.5, len(theta))
    numeric = approx_fprime(theta, lambda t: problem.loss(t)[0], 1e-6)
    np.testing.assert_allclose(problem.loss(theta)[1], numeric, atol=1e-3)


@pytest.mark.parametrize("shift", [0.0, 0.05])
def test_held_out_predictions_equal_those_of_a_solve_without_the_point(shift):
    u, y, noise = sample(30)
    fit = regress(u, y, noise, moved=u + shift if shift else None)
    (process,) = fit.model.processes
    covariance = process.kernel(u[1:], u[1:]) + np.diag(process.noise[1:])
    weights = np.linalg.solve(covariance, process.link(y[1:]))
    direct = process.link.inverse(process.kernel(u[:1] + shift, u[1:]) @ weights)
    assert fit.held_out[0] == pytest.approx(direct[0], rel=1e-6)


def test_predictions_are_close_and_draws_spread_as_far_as_the_error():
    model = regress(*sample(60), forms=THOROUGH).model
    new = np.random.default_rng(2).random((200, 3))
    mean, deviation = model.moments(new)
    np.testing.assert_allclose(model.mean(new), mean, atol=1e-8)
    assert np.abs(mean - wavy(new)).mean() < 0.04
    assert 0.75 < np.mean(np.abs(mean - wavy(new)) < 1.645 * deviation) < 1
    draws = np.array([model.drawn(new, index) for index in range(200)])
    assert np.median(draws.std(axis=0) / deviation) == pytest.approx(1, abs=0.15)


def test_inducing_points_agree_with_the_exact_posterior(monkeypatch):
    data = sample(150)
    exact = regress(*data)
    monkeypatch.setattr(fitting, "EXACT_POINTS", 100)
    monkeypatch.setattr(fitting, "INDUCING_POINTS", 100)
    sparse = regress(*data, start=exact, search=False, moved=data[0])
    assert len(sparse.model.processes[0].weights) == 100
    assert np.abs(sparse.held_out - exact.held_out).mean() < 0.02
    ratio = sparse.model.moments(data[0])[1] / exact.model.moments(data[0])[1]
    assert np.median(ratio) == pytest.approx(1, abs=0.15)


def test_a_point_with_infinite_noise_is_ignored():
    u, y, noise = sample(30)
    y[0], noise[0] = np.nan, np.inf
    fit, without = regress(u, y, noise), regress(u[1:], y[1:], noise[1:])
    assert fit.held_out[0] == pytest.approx(without.model.mean(u[:1])[0])


def test_the_best_of_many_equal_forms_keeps_its_share():
    found = [(1 + rank / 100, Form(SMOOTH), {"rank": rank}) for rank in range(12)]
    assert search._with_shares(found) == [(Form(SMOOTH), {"rank": 0}, 1.0)]


@pytest.mark.slow
def test_a_precise_function_of_two_oblique_directions_is_found():
    def truth(u):
        return np.sin(u @ [2, -2, 1, 0, 1]) * np.cos(u @ [1, 1, 2, -2, 0])

    rng = np.random.default_rng(0)
    u, new = rng.random((60, 5)), rng.random((200, 5))
    y = truth(u) + 1e-3 * rng.normal(size=60)
    model = regress(u, y, np.full(60, 1e-6), forms=THOROUGH).model
    assert np.abs(model.mean(new) - truth(new)).mean() < 0.005
