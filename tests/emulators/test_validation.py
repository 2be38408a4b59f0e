from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import emulators
from emulators import _validation
from emulators._core.data import training
from emulators._core.held_out import wasserstein
from emulators._core.knots import Knots
from emulators._core.law import law_of

RNG = np.random.default_rng(0)
X = RNG.random((8, 1))
Y = 2 * X + RNG.normal(size=(8, 50))
INPUTS = {"x1": emulators.Input(0, 1)}


def fitted_without(rows, method="kernel"):
    return emulators.fit(np.delete(X, rows, 0), np.delete(Y, rows, 0), method, inputs=INPUTS)


def test_leave_one_out_equals_fitting_without_each_row():
    found = emulators.validate(X, Y, "kernel", inputs=INPUTS)["kernel"]
    assert found.scheme == "leave-one-out, refitted"
    by_hand = [fitted_without(i).predict(X[[i]]).ppf(0.9)[0] for i in range(8)]
    assert_allclose(found.law.ppf(0.9), by_hand)
    paper = emulators.errors(emulators.densities(Y), found.law)
    assert_allclose(found.by_point["l1"], paper["l1"])
    assert_allclose(found.errors["q0.99"], paper["q0.99"].mean())


@pytest.mark.parametrize("method", ["kernel", "cpca"])
def test_the_closed_form_is_what_a_fit_reports(method):
    found = emulators.validate(X, Y, method, refit=False)[method]
    assert found.scheme == "leave-one-out, closed form"
    assert_allclose(found.errors["wasserstein"], emulators.fit(X, Y, method).info["error"])


def test_a_fold_never_sees_its_own_points():
    moved = Y.copy()
    moved[3] += 1
    before, after = (emulators.validate(X, y, "kernel", folds=4)["kernel"] for y in (Y, moved))
    unchanged = before.law.mean() == after.law.mean()
    assert (before.scheme, unchanged[3], unchanged.sum()) == ("4 folds", True, 2)


def test_a_test_set_is_predicted_in_its_own_order():
    x, y = X[[2, 0, 1, 2]], np.vstack([Y[2], Y[0] * np.nan, Y[1], Y[2]])
    found = emulators.validate(X[3:], Y[3:], "kernel", test=(x, y), inputs=INPUTS, threshold=1)
    assert found["kernel"].rows.tolist() == [0, 2]
    assert_allclose(found["kernel"].law.mean(), fitted_without([0, 1, 2]).predict(x[::2]).mean())
    assert found["kernel"].errors["probability"] > 0


def test_methods_stand_side_by_side_with_their_own_options():
    methods = {"root": {"method": "kernel", "distance": "hellinger"}, "cpca": {}}
    found = emulators.validate(X, Y, methods, refit=False, rank=2)
    assert {label: (v.method, v.options) for label, v in found.items()} == {
        "root": ("kernel", {"distance": "hellinger"}),
        "cpca": ("cpca", {"rank": 2}),
    }


def test_too_few_runs_for_a_density_are_pointed_out():
    with pytest.warns(emulators.ResolutionWarning, match="Go by the wasserstein"):
        emulators.validate(X, Y[:, 0], "kernel", refit=False)


@pytest.mark.parametrize("atom", [0, 0.5], ids=["counts", "an atom"])
def test_where_runs_tie_the_truth_is_counted_from_them(atom):
    rng = np.random.default_rng(4)
    y = rng.normal(size=(8, 200)).clip(atom) if atom else rng.poisson(4, (8, 200))
    threshold = 1 if atom else 3
    found = emulators.validate(X, y, "kernel", refit=False, threshold=threshold)["kernel"]
    law = found.law
    for name, true, estimate in [
        ("variance", y.var(axis=1), law.var()),
        ("q0.25", np.quantile(y, 0.25, axis=1, method="inverted_cdf"), law.ppf(0.25)),
        ("probability", (y < threshold).mean(axis=1), law.cdf(threshold - 1e-12)),
    ]:
        assert_allclose(found.by_point[name], 100 * abs(estimate / true - 1), atol=1e-6)


def test_large_data_are_sent_in_few_tasks(monkeypatch):
    sent = []

    class Recording(ThreadPoolExecutor):
        def submit(self, task, function, item):
            if function.func is _validation._fit_without:
                sent.append(len(item))
            return super().submit(task, function, item)

    monkeypatch.setattr(_validation, "_MOST_BYTES", 3 * Y.nbytes)
    with Recording(1) as executor:
        emulators.validate(X, Y, "kernel", executor=executor)
    assert sent == [3, 2, 2]  # the first of the 8 folds is timed in process


def test_the_noise_is_the_error_of_a_perfect_emulator():
    data = training(np.arange(300), np.random.default_rng(1).random((300, 100)))
    perfect = law_of(Knots(np.array([0.0, 1]), np.tile([0.0, 1], (300, 1))))
    error, noise = wasserstein(data, perfect)
    assert_allclose(noise.mean(), error.mean(), rtol=0.06)


@pytest.mark.parametrize(
    ("trend", "runs", "verdict"),
    [(0, 500, "trust it"), (0, 10, "add replicates"), (40, 500, "add points")],
)
def test_the_verdict_names_what_limits_the_fit(trend, runs, verdict):
    y = trend * X + np.random.default_rng(2).normal(size=(8, runs))
    assert emulators.fit(X, y, "kernel").info["verdict"] == verdict


def test_many_points_with_few_runs_each_can_be_trusted():
    rng = np.random.default_rng(3)
    x, y = rng.random(150), rng.normal(size=(150, 30))
    info = emulators.fit(x, y, "kernel").info
    assert info["error"] > 0.2  # nearly all of it is the samples' own noise
    assert info["verdict"] == "trust it"


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"folds": 1}, "at least 2"),
        ({"folds": 9}, "at most 8"),
        ({"folds": 2, "test": (X, Y)}, "not both"),
        ({"test": X}, "pair"),
        ({"rank": 2}, "no option 'rank'"),
        ({"threshold": np.nan}, "finite"),
        ({"method": None}, "method must be one of"),
        ({"inputs": [emulators.Input(0, 1)]}, "inputs must map"),
        ({"inputs": {"x1": emulators.Input(0, 0)}}, "'x1' is fixed at 0"),
        ({"cache": True}, "path of a folder"),
    ],
)
def test_a_bad_request_is_refused(options, message):
    with pytest.raises(emulators.InputError, match=message):
        emulators.validate(X, Y, "kernel", **options)


@pytest.mark.slow
def test_dask_workers_give_the_same_bits(client):
    methods = {"kernel": {}, "aqm": {"rank": 2, "sweeps": 2}}
    alone = emulators.validate(X, Y, methods, folds=3)
    shared = emulators.validate(X, Y, methods, folds=3, executor=client.get_executor())
    for name in methods:
        assert_array_equal(shared[name].law.ppf(0.9), alone[name].law.ppf(0.9))


def test_runs_that_agree_by_chance_do_not_decide_the_error():
    x = np.linspace(0.02, 0.5, 30)
    y = 1.0 * (np.random.default_rng(0).random((30, 20)) < x[:, None])
    assert (y.std(axis=1) == 0).any()
    info = emulators.fit(x, y, "kernel").info
    assert info["error"] < 1.5 * info["noise"] < 0.5
