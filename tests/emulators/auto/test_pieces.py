"""The steps of `auto`, one by one, and its file."""

from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import special, stats

import emulators
from emulators._auto import splitting, stacking, warping
from emulators._auto.levels import LEVELS, NORMAL, average, side_by_side
from emulators._auto.samples import Samples
from emulators._auto.smoothing import smooth_quantiles
from emulators._core.data import training
from emulators._core.knots import Knots
from emulators._core.law import law_of

X = np.linspace(0, 1, 40)[:, None]
Z = np.random.default_rng(0).normal(size=(40, 100))


def samples(y):
    return Samples.of(training(X, y))


def test_overlapping_parts_mix_as_their_distribution_functions_do():
    knots = side_by_side([NORMAL[None], 1 + 2 * NORMAL[None]], [special.logit([0.3])])
    y = np.linspace(-5, 8, 50)
    truth = 0.3 * stats.norm.cdf(y) + 0.7 * stats.norm(1, 2).cdf(y)
    assert_allclose(law_of(knots).cdf(y)[0], truth, atol=0.012)


def test_members_are_averaged_by_quantile():
    mixture = side_by_side(
        [np.array([NORMAL, NORMAL]), 9 + np.array([NORMAL] * 2)], [np.arange(2.0)]
    )
    plain = Knots(LEVELS, np.array([NORMAL, 3 * NORMAL]))
    p = np.linspace(0.001, 0.999, 40)
    expected = 0.25 * law_of(plain).ppf(p) + 0.75 * law_of(mixture).ppf(p)
    assert_allclose(law_of(average([plain, mixture], (0.25, 0.75))).ppf(p), expected, atol=0.02)


@pytest.mark.parametrize("family", [stats.norm(), stats.gumbel_r(), stats.gamma(3)])
def test_smoothed_quantiles_beat_those_of_the_sample(family):
    inner = slice(12, -12)
    truth = family.ppf(LEVELS[inner])
    draws = family.rvs((20, 300), random_state=0)
    smooth = np.mean([abs(smooth_quantiles(row)[inner] - truth) for row in draws])
    assert smooth < abs(np.quantile(draws, LEVELS[inner], axis=1).T - truth).mean()


def test_the_warp_finds_the_origin_of_a_lognormal_law_and_leaves_a_normal_one():
    warp, gain = warping.curved(samples(7 + np.exp(X + 0.5 * Z)))
    assert warp.centre == pytest.approx(7, abs=0.15)
    assert warping.curved(samples(X + Z))[1] < warping.WORTHWHILE < gain


@pytest.mark.parametrize("y", [X + Z, np.exp(Z), 20 * (X > 0.5) + Z], ids=["bell", "skew", "step"])
def test_laws_with_one_mode_are_not_split(y):
    data = samples(y)
    assert splitting.at_atoms(data, whole=False) is None
    assert splitting.refinements(data, splitting.unsplit(data), whole=False) == []


def test_a_valley_that_moves_is_followed():
    high = np.arange(100) >= 60
    data = samples(30 * X + 10 * high + Z)
    found = splitting.refinements(data, splitting.unsplit(data), whole=False)
    assert any((split.labels == np.tile(high, 40)).all() for split in found)


def test_stacking_prefers_the_truth_and_averages_opposite_errors():
    truth = X + stats.norm.ppf(stacking.LEVELS)
    weights, losses = stacking.weigh(samples(X + Z), np.array([truth + 1, truth]))
    assert weights.tolist() == [0, 1]
    assert losses[0] > losses[1]
    weights, _ = stacking.weigh(samples(X + Z), np.array([truth + 1, truth - 1]))
    assert_allclose(weights, 0.5, atol=0.05)


def test_a_file_of_version_1_still_gives_its_answers():
    """It holds two members, an atom, a gate, a warp, a link and a shape that varies."""
    emulator = emulators.load(Path(__file__).with_name("version1.npz"))
    at = {"x1": 0.4}
    answers = [
        emulator.predict(at).pmf(0),
        *emulator.predict(at).ppf([0.6, 0.999]),
        emulator.predict(at, widen=True).std(),
        *emulator.band(at, lambda law: law.mean()),
    ]
    assert_allclose(
        answers, [0.3370282, 2.579032, 11.83633, 2.206724, 2.078585, 2.384328], rtol=1e-5
    )
