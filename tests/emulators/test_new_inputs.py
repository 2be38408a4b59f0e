"""The held-out error is that of a new input, and a verdict that asks for runs counts them."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import emulators
from emulators._gp import fitting
from emulators._gp.kernel import condition

F, Z = (a.ravel() for a in np.meshgrid(np.linspace(0, 2, 5), np.linspace(0, 1, 5)))


def runs(mean, deviation, replicates=100):
    return mean[:, None] + deviation * np.random.default_rng(0).normal(size=(len(mean), replicates))


def test_a_peak_between_the_levels_of_a_grid_is_not_trusted():
    y = runs(1 / np.hypot(1 - F**2, 0.4 * F) + Z, 0.05)
    info = emulators.fit({"f": F, "z": Z}, y).info
    assert (info["verdict"], info["scheme"]) == ("add points", "leave-one-level-out")
    assert info["error"] > 4
    assert info["advice"].endswith("at new values of f.")


def test_four_levels_do_not_vouch_for_a_front_between_them():
    a, b = (each.ravel() for each in np.meshgrid(*[np.linspace(0, 1, 4)] * 2))
    info = emulators.fit({"a": a, "b": b}, runs(2 * np.tanh(10 * a - 2.5) + b, 1, 200)).info
    assert info["advice"].endswith("at new values of a.")


def test_a_grid_that_resolves_its_output_is_trusted():
    info = emulators.fit({"f": F, "z": Z}, runs(F + Z**2, 0.5)).info
    assert (info["verdict"], info["cautions"], info["more_runs"]) == ("trust it", [], 0)


@pytest.mark.parametrize("method", ["kernel", "cpca"])
def test_clusters_are_left_out_whole(method):
    x = np.repeat(np.linspace(0, 1, 6), 3) + np.tile([0, 1e-3, 2e-3], 6)
    y = runs(2 * np.sin(23 * x), 1, 300)
    found = emulators.validate(x, y, method, refit=False)[method]
    assert found.scheme == "leave-one-cluster-out, closed form"
    assert found.errors["wasserstein"] > 0.5


def test_two_levels_get_a_caution_unless_nothing_lies_between_them():
    x, flag = np.linspace(0, 1, 12), np.arange(12) % 2
    with pytest.warns(emulators.CautionWarning, match="only two values of flag"):
        emulators.fit({"x": x, "flag": 1.0 * flag}, runs(x, 1), "kernel")
    assert not emulators.fit({"x": x, "flag": flag}, runs(x, 1), "kernel").info["cautions"]


@pytest.mark.parametrize("exact_points", [1500, 20])
def test_a_process_without_points_is_the_one_conditioned_on_the_rest(exact_points, monkeypatch):
    monkeypatch.setattr(fitting, "EXACT_POINTS", exact_points)
    monkeypatch.setattr(fitting, "INDUCING_POINTS", 24)
    u, y, gone = np.c_[F / 2, Z], np.sin(3 * F) + Z, F == 1
    (process,) = fitting.regress(u, y, np.full(25, 1e-4)).model.processes
    kept, noise = u[~gone], process.noise[~gone]
    weights = condition(process.kernel, kept, process.link(y[~gone]), noise, 20).weights
    expected = weights @ process.kernel(kept, u[gone])
    tolerance = 1e-6 if exact_points > 25 else 0.02
    assert_allclose(process.without(u[gone]).linked(u[gone]), expected, atol=tolerance)


def test_the_replicates_that_a_verdict_asks_for_are_about_enough():
    x = np.linspace(0, 1, 12)
    info = emulators.fit(x, runs(x, 1, 6)).info
    assert info["verdict"] == "add replicates"
    assert f"{info['more_runs']:,} more runs" in info["advice"]
    assert info["more_runs"] < 2000
    more = runs(x, 1, 6 + info["more_runs"] // 12)
    assert emulators.fit(x, more).info["verdict"] == "trust it"


@pytest.mark.parametrize(
    ("y", "verdict"),
    [
        (runs(np.array([1.5, 7.2, 3.1]), 1, 100), "trust it"),
        (runs(np.array([1.5, 7.2, 3.1]), 1, 5), "add replicates"),
        (np.repeat([[0], [1], [0]], 5, axis=1), "add replicates"),  # a coin may tie by chance
        (runs(np.zeros(3), 1, 400) ** [[1], [4], [1]], "add points"),
    ],
)
@pytest.mark.filterwarnings("ignore::emulators.CautionWarning")
def test_a_design_of_every_choice_is_judged_against_its_own_runs(y, verdict):
    info = emulators.fit({"part": ["film", "ceramic", "mica"]}, y).info
    assert info["verdict"] == verdict
    assert (info["more_runs"] > 0) == (verdict == "add replicates")
