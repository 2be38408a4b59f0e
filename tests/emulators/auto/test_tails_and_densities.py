"""The ends of `auto`'s laws, the valleys between their modes, and their smoothness."""

from functools import cache

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import optimize, stats

import emulators
from emulators._auto.samples import Samples
from emulators._auto.splitting import refinements, unsplit
from emulators._auto.valleys import _on_trend, regressed_sides
from emulators._core.data import training

pytestmark = pytest.mark.filterwarnings("error")

X = np.linspace(0, 1, 20)[:, None]
AT = np.array([[0.2], [0.5], [0.8]])


def flood(x):
    return stats.gumbel_r(5 + 4 * x, 0.5 + 0.5 * x)


@cache
def flood_emulator():
    return emulators.fit(X, flood(X).rvs((20, 200), np.random.default_rng(0)))


def peaks(values):
    slope = np.sign(np.diff(values))
    return np.sum(np.diff(slope[slope != 0]) < 0)


@pytest.mark.parametrize(("sign", "bounds"), [(1, None), (1, (0, None)), (-1, None)])
def test_no_mass_lies_on_or_past_a_zero_that_no_run_crosses(sign, bounds):
    y = sign * np.random.default_rng(0).gamma(0.3 + 3 * X, size=(20, 150))
    emulator = emulators.fit(X, y, "shape", bounds=bounds)
    for law in (emulator.predict(X), emulator.predict(X, widen=True)):
        assert (sign * np.array(law.support()) >= 0).all()
        assert (law.pmf(0) < 1e-12).all()


def test_walls_are_found_away_from_zero_too():
    y = 7 + np.random.default_rng(0).beta(0.5 + 2 * X, 2.5 - 2 * X, (20, 150))
    low, high = emulators.fit(X, y, "shape").predict(X).support()
    assert_allclose([low.min(), high.max()], [7, 8], atol=0.01)


def test_a_margin_that_never_failed_keeps_its_chance_of_failing():
    y = np.random.default_rng(0).normal(4.2, 1, (20, 150))
    assert y.min() > 0
    with pytest.warns(emulators.ExtrapolationWarning):
        low, high = emulators.fit(X, y).band({"x1": 0.5}, lambda law: law.cdf(0))
    assert 0 < low < stats.norm.cdf(-4.2) < high


@pytest.mark.slow
def test_two_modes_are_found_from_one_run_per_point():
    rng = np.random.default_rng(0)
    x = rng.random(200)
    y = 12 * np.sin(3 * x) + 3 * (rng.random(200) < 0.4) + 0.4 * rng.normal(size=200)
    law = emulators.fit(x, y).predict(AT)
    trend = 12 * np.sin(3 * AT)
    assert_allclose(law.sf(trend + 1.5), 0.4, atol=0.1)
    assert (law.pdf(trend + 1.5) < 0.1 * law.pdf(trend)).all()


@pytest.mark.parametrize("noise", [stats.norm(), stats.lognorm(0.8), stats.t(3)])
def test_one_mode_is_not_taken_for_two(noise):
    rng = np.random.default_rng(0)
    x = rng.random(120)
    samples = Samples.of(training(x, 5 * x + noise.rvs(120, rng)))
    assert regressed_sides(samples, soft=False) is None


@pytest.mark.slow
def test_bands_of_small_chances_hold_over_light_and_heavy_tails():
    chances, rng, ends = np.array([1e-3, 1e-4, 1e-5, 1e-6]), np.random.default_rng(1), []
    for family in 2 * [stats.norm(), stats.gumbel_r(), stats.lognorm(0.6), stats.invweibull(6)]:
        emulator = emulators.fit(X, X + family.rvs((20, 200), rng))
        limits = AT + family.isf(chances)
        ends.append(emulator.band(AT, lambda law, limits=limits: law.sf(limits) / chances))
    low, high = np.concatenate(ends, axis=1)
    assert (((low <= 1) & (high >= 1)).mean(axis=0) >= 0.8).all()
    assert (np.median(high, axis=0)[:2] <= [3, 10]).all()


def test_answers_past_the_reach_of_the_runs_say_so():
    emulator, at = flood_emulator(), {"x1": 0.5}
    law, far = emulator.predict(at), flood(0.5).isf(1e-6)
    for ask in (
        lambda: law.sf(far),
        lambda: law.logsf(far),
        lambda: law.ppf(1 - 1e-6),
        lambda: law.isf([1e-5, 1e-6]),
        lambda: emulator.band(at, lambda law: law.sf(far)),
    ):
        with pytest.warns(emulators.ExtrapolationWarning, match="reach of the runs") as caught:
            ask()
        assert [warning.filename for warning in caught] == [__file__]
    assert law.ppf(0.999) < law.support()[1]  # no warning, nor for a whole curve
    assert law.sf(np.linspace(0, far, 50))[-1] < 1e-4


def test_a_chance_of_zero_says_so_unless_a_declared_bound_makes_it_certain():
    y = np.random.default_rng(0).exponential(1 + X, (20, 50))
    law = emulators.fit(X, y, "kernel", bounds=(0, None)).predict(AT)
    with pytest.warns(emulators.ExtrapolationWarning, match="0 or 1 is no proof"):
        assert not law.sf(100).any()
    assert not law.cdf([-1, 0]).any()
    assert not law.sf(np.inf).any()


def test_a_density_has_no_steps_and_no_false_peaks():
    density = flood_emulator().predict(AT).pdf(np.linspace(3, 16, 5000))
    assert [peaks(row) for row in density] == [1, 1, 1]
    assert abs(np.diff(density)).max() < 0.003


def test_an_optimiser_climbs_the_likelihood_of_the_inputs():
    emulator, seen = flood_emulator(), flood(0.6).rvs(30, np.random.default_rng(1))
    grid = np.linspace(0, 1, 1000)
    likelihood = emulator.predict(grid).logpdf(seen).sum(axis=1)
    assert peaks(likelihood) == 1
    for start in (0.05, 0.95):
        found = optimize.minimize(
            lambda x: -emulator.predict(x).logpdf(seen).sum(), [start], bounds=[(0, 1)]
        )
        assert_allclose(found.x, grid[likelihood.argmax()], atol=0.002)


@pytest.mark.slow
def test_modes_that_merge_leave_no_notch():
    rng = np.random.default_rng(0)
    y = 7 * X * rng.integers(2, size=(20, 300)) + rng.normal(size=(20, 300))
    at, grid = np.array([[0.1], [0.5], [0.9]]), np.linspace(-2.5, 9, 1000)
    density = emulators.fit(X, y).predict(at).pdf(grid)
    truth = (stats.norm.pdf(grid) + stats.norm.pdf(grid - 7 * at)) / 2
    assert (np.trapezoid(abs(density - truth), grid) < 0.12).all()
    assert max(peaks(row) for row in density) == 2


def test_modes_that_lie_well_apart_keep_their_own_runs():
    rng, gap = np.random.default_rng(0), 5 + 5 * X
    y = 30 * X + gap * rng.integers(2, size=(20, 400)) + rng.uniform(-1.7, 1.7, (20, 400))
    samples = Samples.of(training(X, y))
    split = refinements(samples, unsplit(samples), whole=False, soft=True)[-1]
    assert split.description == "a cut that moves"
    assert np.mean(split.labels != (np.sort(y) > 30 * X + gap / 2).ravel()) < 0.001


def test_two_humps_of_one_mode_are_not_taken_for_the_gap_between_modes():
    rng = np.random.default_rng(0)
    x = np.column_stack([np.linspace(0, 1, 60), rng.random(60)])
    gap = 10 * x[:, :1]
    clear = gap[:, 0] > 4
    humped = 1
    gap[humped], clear[humped] = 4, True
    samples = Samples.of(
        training(x, gap * rng.choice([-0.5, 0.5], (60, 200)) + rng.normal(size=(60, 200)))
    )
    kept = _on_trend(samples, 1.0 * (samples.values > 0), clear)
    assert np.flatnonzero(clear & ~kept).tolist() == [humped]
