"""What every method must do. A line in the method table puts a method under all of it."""

import inspect
import json
import warnings
from concurrent.futures import ThreadPoolExecutor
from contextlib import nullcontext
from dataclasses import replace
from functools import cache

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats

import emulators
from emulators._core.knots import Knots
from emulators._methods import METHODS, option_names

pytestmark = [
    pytest.mark.filterwarnings("error"),
    pytest.mark.filterwarnings("ignore::emulators.ResolutionWarning"),
]
every_method = pytest.mark.parametrize("method", METHODS)

RNG = np.random.default_rng(0)
X = stats.qmc.LatinHypercube(2, rng=RNG).random(20)
NOISE = RNG.normal(size=(20, 60))
Y = 3 * X[:, :1] + (1 + X[:, 1:] / 2) * NOISE
AT = np.array([[0.2, 0.3], [0.5, 0.8], [0.8, 0.5]])
LEVELS = np.array([0.001, 0.05, 0.3, 0.5, 0.7, 0.95, 0.999])


def fit(method, x=X, y=Y, **options):
    small = {"rank": 4} if "rank" in option_names(method) else {}
    return emulators.fit(x, y, method, **small, **options)


@cache
def fitted(method):
    return fit(method)


def quantiles(emulator, at=AT):
    return emulator.predict(at).ppf(LEVELS)


def check_valid(law, low=-np.inf, high=np.inf):
    p = (np.arange(4000) + 0.5) / 4000
    q = law.ppf(p)
    slack = 1e-9 * abs(q).max() + 1e-300
    assert np.isfinite(q).all()
    assert (np.diff(q) >= 0).all(), "quantiles fall"
    assert low <= law.ppf(0).min() <= law.ppf(1).max() <= high
    assert (law.cdf(q + slack) >= p - 1e-7).all()
    assert (law.cdf(q - slack) <= p + 1e-7).all()
    assert_allclose(law.cdf(q) + law.sf(q), 1)
    assert (law.pdf(q) >= 0).all()
    room = 0.002 * (law.ppf(1) - law.ppf(0)) + slack
    assert (abs(law.mean() - q.mean(axis=1)) <= room).all()
    assert (abs(law.std() - q.std(axis=1)) <= 10 * room).all()


def check_accurate(emulator):
    truth = stats.norm(3 * AT[:, :1], 1 + AT[:, 1:] / 2).ppf(LEVELS[1:-1])
    assert abs(emulator.predict(AT).ppf(LEVELS[1:-1]) - truth).mean() < 0.35, "far from the truth"


@every_method
def test_laws_are_valid_and_near_the_truth(method):
    law = fitted(method).predict(AT)
    check_valid(law)
    check_accurate(fitted(method))
    y = np.linspace(-20, 20, 8001)
    assert_allclose(np.trapezoid(law.pdf(y), y), 1, atol=0.01)
    assert_allclose(law.rvs(20_000, random_state=0).mean(axis=1), law.mean(), atol=0.05)


def test_the_checks_fail_on_a_control():
    class Falling:
        whole = False

        def knots(self, u):
            return Knots(np.array([0, 0.5, 1]), np.tile([0.0, 2, 1], (len(u), 1)))

    with pytest.raises(AssertionError, match="quantiles fall"):
        check_valid(replace(fitted("kernel"), _model=Falling()).predict(AT))
    with pytest.raises(AssertionError, match="far from the truth"):
        check_accurate(fit("kernel", y=Y[::-1]))


@every_method
def test_one_point_drops_the_axis_and_gives_the_same_answer(method):
    law = fitted(method).predict({"x2": AT[1, 1], "x1": AT[1, 0]})
    assert_allclose(law.ppf(LEVELS), quantiles(fitted(method))[1], atol=1e-8)
    assert isinstance(law.mean(), float)
    assert fitted(method).predict(np.empty((0, 2))).ppf(LEVELS).shape == (0, 7)


@every_method
def test_draws_made_together_equal_those_made_one_by_one(method):
    few, many = (fitted(method).plausible_laws(x) for x in (AT, np.tile(AT, (100, 1))))
    for _, together, alone in zip(range(3), few, many, strict=False):
        assert_allclose(together.ppf(LEVELS), alone.ppf(LEVELS)[:3], atol=1e-8)
        assert_allclose(together.mean(), alone.mean()[:3], atol=1e-8)


@every_method
def test_bands_and_widened_laws_carry_the_emulators_error(method):
    emulator = fitted(method)
    law, wide = emulator.predict(AT), emulator.predict(AT, widen=True)
    check_valid(wide)
    assert (wide.std() > law.std()).all()
    low, high = emulator.band(AT, lambda law: law.mean(), level=0.99)
    assert ((low < law.mean()) & (law.mean() < high) & (high - low < 3)).all()


@every_method
def test_info_tells_the_error_in_plain_json(method):
    info = fitted(method).info
    assert json.loads(json.dumps(info, allow_nan=False)) == info
    assert (info["method"], info["points"], info["runs"]) == (method, 20, 1200)
    assert 0.05 < info["noise"] < 0.3
    assert 0.05 < info["error"] < 0.5
    assert info["verdict"] in ("trust it", "add points", "add replicates")
    assert info["summary"].endswith(".")


@every_method
def test_a_saved_emulator_answers_the_same(method, tmp_path):
    fitted(method).save(tmp_path / "y.npz")
    before, after = fitted(method), emulators.load(tmp_path / "y.npz")
    assert (after.inputs, after.info) == (before.inputs, before.info)
    assert_array_equal(quantiles(after), quantiles(before))
    assert_array_equal(*(e.predict(AT, widen=True).std() for e in (before, after)))
    assert_array_equal(*(next(e.plausible_laws(AT)).mean() for e in (before, after)))


@every_method
def test_order_executor_and_cache_change_no_bit(method, tmp_path):
    order = np.random.default_rng(1).permutation(Y.size)
    x, y = np.repeat(X, Y.shape[1], axis=0)[order], Y.ravel()[order]
    with ThreadPoolExecutor(2) as executor:
        for _ in range(2):
            again = fit(method, x, y, executor=executor, cache=tmp_path)
            assert_array_equal(quantiles(again), quantiles(fitted(method)))
            assert again.info == fitted(method).info


@every_method
def test_units_do_not_matter(method):
    scale, shift = np.array([1e-9, 1e4]), np.array([2e-9, -50])
    other = fit(method, X * scale + shift, Y * 3e-7 + 1e-5)
    back = (quantiles(other, AT * scale + shift) - 1e-5) / 3e-7
    assert_allclose(back, quantiles(fitted(method)), atol=1e-3)


@every_method
def test_a_query_far_outside_warns_and_stays_valid(method):
    with pytest.warns(emulators.ExtrapolationWarning, match="x1"):
        law = fitted(method).predict([[1.5, 0.5], [1e6, -1e6]])
    check_valid(law)
    with warnings.catch_warnings(action="error"):
        fitted(method).predict(X)


@pytest.mark.slow
@every_method
def test_validate_holds_points_out(method):
    found = emulators.validate(X[:8], Y[:8], method, refit=False)[method]
    check_valid(found.law)
    assert all(np.isfinite(value) for value in found.errors.values())


@pytest.mark.slow
@every_method
def test_known_densities_stand_in_for_samples(method):
    grid = np.linspace(-8, 11, 200)
    known = emulators.Densities(grid, stats.norm(3 * X[:, :1], 1 + X[:, 1:] / 2).pdf(grid))
    emulator = fit(method, y=known)
    check_valid(emulator.predict(AT))
    check_accurate(emulator)


AWKWARD = {
    "bounded": (X, np.abs(Y), {"bounds": (0, 12)}),
    "counts": (X, RNG.poisson(0.5 + 3 * X[:, :1], (20, 40)), {"bounds": (0, np.inf)}),
    "atom": (X, np.maximum(Y, 1.5), {}),
    "one run each": (X, Y[:, 0], {}),
    "uneven": (X, [row[: 1 + 3 * i] for i, row in enumerate(Y)], {}),
    "deterministic": (X, 3 * X[:, :1] + 0 * NOISE, {}),
    "outlier": (X, np.where(Y.max() == Y, 1e9, Y), {}),
    "streams": (X, Y.reshape(20, 2, 30).cumsum(axis=2), {}),
    "equal laws": (X, np.tile(Y[0], (20, 1)), {}),
    "one point": (X[:1], Y[:1], {}),
    "two points": (X[:2], Y[:2], {}),
    "one run": (X[:1], Y[:1, :1], {}),
    "kinds": ({"a": X[:, 0], "b": 7, "c": ["p", "q"] * 10, "d": np.arange(20) % 3}, Y, {}),
}

CAUTIONS = {
    "deterministic": "fixed seed",
    "outlier": "likely diverged",
    "streams": "rise and fall together",
    "equal laws": "same seeds",
}


@pytest.mark.slow
@every_method
@pytest.mark.parametrize("case", AWKWARD)
def test_awkward_data_give_valid_laws(method, case):
    x, y, options = AWKWARD[case]
    with (
        pytest.warns(emulators.CautionWarning, match=CAUTIONS[case])
        if case in CAUTIONS
        else nullcontext()
    ):
        emulator = fit(method, x, y, **options)
    json.dumps(emulator.info, allow_nan=False)
    for law in (
        emulator.predict(x),
        emulator.predict(x, widen=True),
        next(emulator.plausible_laws(x)),
    ):
        check_valid(law[:3], *options.get("bounds", ()))
        if case == "counts":
            assert not (law.ppf(LEVELS) % 1).any()


@every_method
@pytest.mark.parametrize("value", [0, -2.5e-7])
def test_a_constant_output_is_predicted_exactly(method, value):
    law = fit(method, X[:5], np.full((5, 3), value)).predict(X[:2])
    assert_array_equal(law.ppf(LEVELS), value)
    assert_array_equal(law.std(), 0)


@every_method
def test_bad_input_is_refused_with_the_reason(method):
    for x, y, options, message in [
        (X[:5], Y, {}, "got 5 and 20"),
        (X * [1, np.nan], Y, {}, "'x2' must be finite"),
        (X, Y * np.inf, {}, "y must be finite"),
        (X, Y * np.nan, {}, "all NaN"),
        (X[:0], Y[:0], {}, "empty"),
        (X, [["a"]] * 20, {}, "real numbers"),
        (X, Y, {"bounds": (0, None)}, "within its bounds"),
        (X, Y, {"bounds": (9, -9)}, "low < high"),
        (X, Y, {"colour": 1}, "no option 'colour'"),
    ]:
        with pytest.raises(emulators.InputError, match=message):
            fit(method, x, y, **options)
    with pytest.raises(emulators.InputError, match=f"Did you mean '{method}'"):
        emulators.fit(X, Y, method + "x")


@every_method
def test_each_option_shows_in_the_signatures(method):
    for function in (emulators.fit, emulators.validate):
        assert {*option_names(method)} <= inspect.signature(function).parameters.keys()
