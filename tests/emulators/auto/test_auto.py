"""`auto` against laws that are known in closed form. The conformance suite covers validity."""

import warnings
from functools import cache

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import signal, stats

import emulators

pytestmark = pytest.mark.filterwarnings("error")

X = np.linspace(0, 1, 30)[:, None]
AT = np.array([[0.15], [0.5], [0.85]])
LEVELS = (np.arange(200) + 0.5) / 200


@pytest.fixture
def rng():
    return np.random.default_rng(0)


def error(law, truth):
    return np.mean(np.abs(law.ppf(LEVELS) - truth.ppf(LEVELS)) / truth.std())


def chosen(emulator):
    return max(emulator.info["members"], key=lambda member: member["weight"])


@cache
def two_modes():
    rng = np.random.default_rng(0)
    y = X + 8 * (rng.random((30, 100)) < 0.1 + 0.8 * X) + 0.5 * rng.normal(size=(30, 100))
    return y, emulators.fit(X, y)


def test_a_narrow_law_follows_a_strong_trend(rng):
    def truth(x):
        return stats.gumbel_r(100 * np.sin(3 * x), 0.5 + x)

    law = emulators.fit(X, truth(X).rvs((30, 200), rng)).predict(AT)
    assert error(law, truth(AT)) < 0.08


def test_the_shape_changes_with_the_input(rng):
    def truth(x):
        return stats.beta(1 + 5 * x, 6 - 5 * x)

    law = emulators.fit(X, truth(X).rvs((30, 300), rng), bounds=(0, 1)).predict(AT)
    assert error(law, truth(AT)) < 0.04


@pytest.mark.parametrize("family", [stats.norm(), stats.expon(), stats.lognorm(0.7)])
def test_tails_reach_past_the_data(family, rng):
    law = emulators.fit(X, X + family.rvs((30, 100), rng)).predict(AT)
    assert_allclose(law.ppf(0.999) - AT[:, 0], family.ppf(0.999), rtol=0.2)
    beyond = law.sf(AT + family.isf(1e-4))
    assert ((beyond > 1e-5) & (beyond < 1e-3)).all()


def test_two_modes_trade_mass_and_leave_the_gap_empty():
    emulator = two_modes()[1]
    law = emulator.predict(AT)
    assert_allclose(law.sf(4.5), 0.1 + 0.8 * AT[:, 0], atol=0.04)
    assert (law.cdf(6) - law.cdf(3) < 0.005).all()
    assert chosen(emulator)["name"] == "mixture"
    assert "mixture" in emulator.info["summary"]


def test_a_mixture_does_not_depend_on_units():
    y, emulator = two_modes()
    other = emulators.fit(1e-6 * X + 3e-6, 1.8e9 * y + 32e9).predict(1e-6 * AT + 3e-6)
    assert_allclose((other.ppf(LEVELS) - 32e9) / 1.8e9, emulator.predict(AT).ppf(LEVELS), atol=1e-4)


def test_one_query_and_many_agree_on_a_mixture():
    emulator = two_modes()[1]
    many = emulator.predict(np.linspace(0, 1, 1001)[:, None]).ppf(LEVELS)
    assert_allclose(emulator.predict({"x1": 0.5}).ppf(LEVELS), many[500], atol=1e-6)


@pytest.mark.slow
def test_three_modes_get_three_parts(rng):
    y = 10 * rng.binomial(2, 0.2 + 0.6 * X, (30, 100)) + rng.normal(size=(30, 100))
    law = emulators.fit(X, y, "mixture").predict(AT)
    assert_allclose(law.cdf([5, 15]), stats.binom(2, 0.2 + 0.6 * AT).cdf([0, 1]), atol=0.04)


def test_exact_zeros_keep_their_mass(rng):
    y = (rng.random((30, 100)) > 0.2 + 0.6 * X) * rng.gamma(2, 1 + X, (30, 100))
    emulator = emulators.fit(X, y)
    for law in (emulator.predict(AT), emulator.predict(AT, widen=True)):
        assert_allclose(law.pmf(0), 0.2 + 0.6 * AT[:, 0], atol=0.04)
        assert_array_equal(law.ppf([0, 0.1]), 0)


@pytest.mark.slow
def test_an_atom_can_move(rng):
    y = np.sin(2 * X) + (rng.random((30, 60)) < 0.5) * rng.gamma(3, 1, (30, 60))
    law = emulators.fit(X, y).predict(AT)
    assert_allclose(law.ppf([0.05, 0.4]), np.sin(2 * AT) * [1, 1], atol=1e-3)


@pytest.mark.parametrize("family", [stats.poisson, stats.bernoulli])
def test_counts_get_their_probabilities(family, rng):
    def truth(x):
        return family(0.1 + (4 if family is stats.poisson else 0.8) * x)

    law = emulators.fit(X, truth(X).rvs((30, 200), random_state=rng)).predict(AT)
    assert_allclose(law.pmf(np.arange(-1, 9)), truth(AT).pmf(np.arange(-1, 9)), atol=0.04)


def test_counts_stop_at_a_clear_floor_and_go_on_past_a_thin_tail(rng):
    y = rng.poisson(1.5 + 6 * X, (30, 40))
    for sign in (1, -1):
        law = emulators.fit(X, sign * y, "shape").predict([0.0, 1.0], widen=True)
        ends = sign * law.ppf([0, 1])
        assert ends.min() == 0
        assert ends.max() > y.max()


def test_one_run_per_point_shows_how_the_spread_changes(rng):
    def truth(x):
        return stats.norm(np.sin(4 * x), 0.1 + 0.4 * x)

    x = rng.random((200, 1))
    law = emulators.fit(x, truth(x).rvs(random_state=rng)[:, 0]).predict(AT)
    assert error(law, truth(AT)) < 0.25
    assert law.std()[2] > 1.8 * law.std()[0]


@pytest.mark.parametrize("runs", [1, 3])
def test_a_deterministic_output_is_interpolated(runs):
    with warnings.catch_warnings(action="ignore", category=emulators.CautionWarning):  # of a seed
        law = emulators.fit(X, np.sin(4 * X).repeat(runs, axis=1)).predict(AT)
    assert_allclose(law.ppf([0.01, 0.99]), np.sin(4 * AT) * [1, 1], atol=1e-3)


@pytest.mark.parametrize(("inputs", "points"), [(1, 8), (1, 50), (2, 20), (4, 8)])
def test_single_runs_that_are_fitted_exactly_show_no_scatter(inputs, points, rng):
    x, slopes = rng.random((points, inputs)), np.arange(1, inputs + 1)
    at = (x[1:] + x[:-1]) / 2
    emulator = emulators.fit(x, 4 - x @ slopes)
    assert_allclose(emulator.predict(at).ppf([0.01, 0.99]).T, [4 - at @ slopes] * 2, atol=1e-3)
    assert emulator.info["verdict"] != "add replicates"


def test_categories_count_and_idle_inputs_do_not(rng):
    x = {"a": rng.random(40), "kind": np.arange(40) % 2 * 1, "idle": rng.random(40), "fixed": 3}
    y = (np.sin(3 * x["a"]) + 5 * x["kind"])[:, None] + 0.3 * rng.normal(size=(40, 50))
    x["kind"] = np.array(["film", "ceramic"])[x["kind"]]
    at = {"a": 0.5, "kind": ["film", "ceramic", "ceramic"], "idle": [0.2, 0.2, 0.8], "fixed": 3}
    assert_allclose(
        emulators.fit(x, y).predict(at).mean(), np.sin(1.5) + np.array([0, 5, 5]), atol=0.05
    )


@pytest.mark.slow
def test_correlated_streams_get_wider_bands_than_independent_runs(rng):
    shocks = rng.normal(size=(30, 1, 600))
    streams = X[..., None] + signal.lfilter([np.sqrt(1 - 0.9**2)], [1, -0.9], shocks)[..., 100:]
    widths = [
        np.diff(emulators.fit(X, y, "shape").band(AT, lambda law: law.mean()), axis=0).mean()
        for y in (streams, X + shocks[:, 0, 100:])
    ]
    assert 2.5 < widths[0] / widths[1] < 7  # √19 in theory


def test_bands_widen_in_a_hole_of_the_design(rng):
    x = np.r_[np.linspace(0, 0.45, 16), np.linspace(0.9, 1, 4)][:, None]
    emulator = emulators.fit(x, np.sin(14 * x) + 0.2 * rng.normal(size=(20, 50)))
    with pytest.warns(emulators.ExtrapolationWarning):
        low, high = emulator.band([[0.2], [0.7]], lambda law: law.mean())
    assert (high - low)[1] > 3 * (high - low)[0]


@pytest.mark.parametrize(
    ("points", "runs", "deviation", "verdict"),
    [(30, 300, 1, "trust it"), (7, 300, 0.05, "add points"), (15, 4, 3, "add replicates")],
)
def test_the_verdict_names_what_is_short(points, runs, deviation, verdict, rng):
    x = np.linspace(0, 1, points)[:, None]
    y = np.sin(12 * x) + deviation * rng.normal(size=(points, runs))
    assert emulators.fit(x, y).info["verdict"] == verdict


@pytest.mark.slow
def test_bands_hold_the_truth_nine_times_in_ten(rng):
    def statistics(law):
        return np.column_stack([law.mean(), law.ppf([0.05, 0.95])])

    def truth(x):
        return stats.gamma(4, np.sin(3 * x[:, :1]) + x[:, 1:], 0.2 + 0.2 * x[:, 1:])

    held = []
    for _ in range(10):
        x, at = rng.random((40, 2)), rng.uniform(0.15, 0.85, (20, 2))
        low, high = emulators.fit(x, truth(x).rvs((40, 40), rng)).band(at, statistics)
        held.append((low <= statistics(truth(at))) & (statistics(truth(at)) <= high))
    assert_allclose(np.mean(held, axis=(0, 1)), 0.9, atol=0.09)


ODD = {
    "cauchy": lambda z: X + z / z[::-1, ::-1],
    "huge": lambda z: 1e140 * (X + z),
    "tiny": lambda z: 1e-200 * (X + z + 9 * (z > 0)),
    "orders of magnitude": lambda z: np.exp(8 * X + 3 * z),
    "rare event": lambda z: 1.0 * (z > 2),
    "one odd run": lambda z: np.where(z == z.max(), 5.5, 1),
    "ties": lambda z: np.round(3 * X + z, 1),
    "half deterministic": lambda z: X + z * (X > 0.5),
    "saturating": lambda z: (4 * X - 2 + z).clip(-1, 1),
    "step": lambda z: (X > 0.5) + 0 * z,
}


@pytest.mark.slow
@pytest.mark.parametrize("runs", [1, 20])
@pytest.mark.parametrize("case", ODD)
def test_odd_data_give_valid_laws_that_stay_near_the_runs(case, runs, rng):
    y = ODD[case](rng.normal(size=(30, runs)))
    emulator = emulators.fit(X, y)
    for law in (
        emulator.predict(AT),
        emulator.predict(AT, widen=True),
        next(emulator.plausible_laws(AT)),
    ):
        q = law.ppf(np.linspace(0, 1, 101))
        assert np.isfinite(q).all()
        assert (np.diff(q) >= 0).all()
        assert (abs(q[:, 10:-10] - np.median(y)) <= 2 * np.ptp(y)).all()


def test_two_categories_get_a_law_each(rng):
    x, truth = {"kind": ["film", "ceramic"]}, stats.norm([[0], [5]], [[1], [3]])
    assert error(emulators.fit(x, truth.rvs((2, 500), rng)).predict(x), truth) < 0.1


def test_one_point_has_no_held_out_error():
    info = emulators.fit([0.5], [1.3]).info
    assert (info["error"], info["verdict"]) == (None, "add points")


def test_one_tie_does_not_make_counts_deterministic(rng):
    y = [[3, 3], *rng.poisson(4, (29, 1))]
    assert_allclose(emulators.fit(X, y, "shape").predict(AT).std(), 2, rtol=0.4)


def test_doubt_about_a_sure_yes_or_no_stays_a_yes_or_no():
    emulator = emulators.fit(X, np.repeat(X > 0.5, 3, axis=1))
    assert_array_equal(emulator.predict({"x1": 0.5}, widen=True).ppf([0, 1]), [0, 1])


def test_a_share_can_jump_from_none_to_all(rng):
    x = np.linspace(0, 1, 20)[:, None]
    law = emulators.fit(x, x + (x > 0.5) * rng.normal(size=(20, 30))).predict([0.15, 0.85])
    assert_allclose(law.std(), [0, 1], atol=0.2)


def test_a_warp_does_not_blow_up_the_moments(rng):
    y = rng.gamma(0.3, 1, (30, 1))
    emulator = emulators.fit(X, y, "warped")
    assert (emulator.predict(AT, widen=True).std() < 3 * y.max()).all()
    assert (emulator.band(AT, lambda law: law.mean())[1] < 3 * y.max()).all()


@pytest.mark.parametrize("runs", [1, 6])
def test_an_output_that_is_deterministic_but_for_rounding_is_trusted(runs, rng):
    y = np.sin(4 * X) + 1e-15 * rng.normal(size=(30, runs))
    assert emulators.fit(X, y).info["verdict"] == "trust it"
