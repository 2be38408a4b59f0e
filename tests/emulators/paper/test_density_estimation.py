import warnings

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import stats

from emulators import Densities, InputError, ResolutionWarning, densities
from scripts.benchmarks import plain_formulas as plain

pytestmark = pytest.mark.filterwarnings("error")
RULES = ["silverman", "scott", "sheather-jones"]
RNG = np.random.default_rng(0)
NORMAL = RNG.normal(size=(4, 200))
Y = NORMAL * [[0.1], [0.5], [1], [4]] + [[3], [0], [-2], [1]]


def l1(found, exact):
    return (abs(found.values - exact).sum(axis=1) * found.step).max()


@pytest.mark.parametrize("bandwidth", [*RULES, 0.3, [0.1, 0.2, 1, 3]])
def test_the_binned_estimate_equals_the_sum_of_kernels(bandwidth):
    found = densities(Y, bandwidth=bandwidth)
    assert l1(found, plain.kernel_densities(Y, found.grid, found.bandwidths)) < 1e-3


def test_a_given_grid_is_kept():
    grid = np.linspace(-25, 25, 2000)
    found = densities(Y, grid=grid, bandwidth="scott")
    assert l1(found, [stats.gaussian_kde(row)(grid) for row in Y]) < 1e-3


def test_the_plug_in_rule_finds_the_optimal_bandwidth_of_two_modes():
    sample = RNG.normal(size=5000) + 10 * (np.arange(5000) % 2)
    optimal = (4 / 3 / 5000 * 2) ** 0.2  # each mode has a quarter of a normal's roughness
    assert_allclose(densities(sample, bandwidth="sheather-jones").bandwidths, optimal, rtol=0.2)
    assert densities(sample).bandwidths > 3 * optimal


def test_a_bound_reflects_the_mass_that_would_cross_it():
    y = abs(NORMAL)
    found = densities(y, bounds=(0, None))
    assert_allclose(found.grid[0], found.step / 2)
    mirrored = plain.kernel_densities(np.hstack([y, -y]), found.grid, found.bandwidths)
    assert l1(found, 2 * mirrored) < 1e-3


def test_the_grid_is_refined_for_a_narrow_law_or_warns():
    y = NORMAL[:2] * [[1], [0.01]]
    assert densities(NORMAL).grid.size == 512
    assert densities(y).grid.size > 512
    assert_allclose(densities(y).law().std(), y.std(axis=1), rtol=0.1)
    with pytest.warns(ResolutionWarning, match="too coarse"):
        densities(y, grid=128)


def test_an_outlier_keeps_its_mass_but_does_not_take_the_grid():
    y = np.append(NORMAL[0], 1e12)
    with pytest.warns(ResolutionWarning, match="1 outlying"):
        found = densities(y)
    assert_allclose(found.law().ppf([0.25, 0.75])[0], np.quantile(y, [0.25, 0.75]), atol=0.1)


@pytest.mark.parametrize("rule", RULES)
@pytest.mark.parametrize("y", [Y, [[2.0] * 9, [1.0], [0, 0, 0, 0, 0, 0, 3]]], ids=["plain", "ties"])
def test_units_do_not_matter(rule, y):
    one = densities(y, bandwidth=rule)
    other = densities([np.array(row) * 1e-12 + 3e-11 for row in y], bandwidth=rule)
    assert_allclose(other.grid, one.grid * 1e-12 + 3e-11)
    assert l1(one, other.values * 1e-12) < 1e-4


@settings(derandomize=True, max_examples=80, deadline=None)
@given(
    st.lists(
        st.lists(st.sampled_from([0, 1, 1e9]) | st.floats(0, 1e3, width=32), min_size=1),
        min_size=1,
        max_size=3,
    ),
    st.sampled_from(RULES),
    st.sampled_from([None, (0, None), (0, 1e9)]),
)
def test_any_samples_give_true_densities(y, rule, bounds):
    with warnings.catch_warnings(action="ignore", category=ResolutionWarning):
        found = densities(y, bandwidth=rule, bounds=bounds)
    assert (found.values >= 0).all()
    assert_allclose(found.values.sum(axis=1) * found.step, 1)
    assert bounds is None or found.grid[0] >= 0


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: densities(Y, bandwidth="silvermann"), "Did you mean 'silverman'"),
        (lambda: densities(Y, bandwidth=-1), "positive"),
        (lambda: densities(Y, grid=10**9), "at most"),
        (lambda: densities(Y, grid=np.linspace(50, 60)), "holds none"),
        (lambda: densities([[1.0], [np.nan]]), "Row 1"),
        (lambda: Densities([0, 1, 3], [[1, 1, 1]]), "even steps"),
        (lambda: Densities([0, 1], [[1, 1], [2, -1]]), "row 1"),
        (lambda: Densities([0, 1], [[1, 1, 1]]), "shape"),
    ],
)
def test_bad_input_is_refused(call, message):
    with pytest.raises(InputError, match=message):
        call()
