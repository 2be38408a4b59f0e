import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats

from emulators import InputError, Law
from emulators._core.knots import Knots, stack
from emulators._core.law import law_of

EDGES = np.array([-1.0, 0.5, 1, 4, 6])
MASSES = np.array([[0.1, 0.4, 0.3, 0.2], [0.25, 0, 0.5, 0.25], [0.7, 0.1, 0.1, 0.1]])
HISTOGRAMS = law_of(Knots(np.pad(MASSES.cumsum(axis=1), ((0, 0), (1, 0))).round(12), EDGES))


def single(p, q, **options):
    return law_of(Knots(np.array(p, float), np.array(q, float)), **options)[0]


@pytest.mark.parametrize("row", range(3))
def test_a_histogram_law_agrees_with_scipy(row):
    exact = stats.rv_histogram((MASSES[row], EDGES), density=False)
    y, p = np.linspace(-2, 7, 50), np.linspace(0, 1, 30)
    for name, at in (("pdf", y), ("cdf", y), ("sf", y), ("ppf", p), ("isf", p)):
        assert_allclose(getattr(HISTOGRAMS, name)(at)[row], getattr(exact, name)(at), atol=1e-12)
    for name in ("mean", "var", "std", "median"):
        assert_allclose(getattr(HISTOGRAMS, name)()[row], getattr(exact, name)())
    assert_allclose(HISTOGRAMS[row].interval(0.9), exact.interval(0.9))


@pytest.mark.parametrize("name", ["pdf", "pmf", "cdf", "sf", "ppf", "isf"])
def test_arguments_follow_the_shape_rules(name):
    many, one = getattr(HISTOGRAMS, name), getattr(HISTOGRAMS[1], name)
    paired = np.array([[0.1, 0.2], [0.3, 0.4], [0.5, 0.6]])
    assert many(0.5).shape == (3,)
    assert many([0.1, 0.2, 0.3]).shape == (3, 3)  # a 1-D argument never pairs, even of length T
    assert many([]).shape == (3, 0)
    assert_array_equal(many(paired), [many(paired[i])[i] for i in range(3)])
    assert isinstance(one(0.5), float)
    assert one(paired).shape == (3, 2)
    assert np.isnan(one(np.nan))
    with pytest.raises(InputError, match=r"shape \(3, K\)"):
        many(paired.T)


def test_samples_follow_the_law_and_the_seed():
    runs = HISTOGRAMS.rvs(2000, random_state=1)
    assert runs.shape == (3, 2000)
    assert all(stats.kstest(runs[i], HISTOGRAMS[i].cdf).pvalue > 0.01 for i in range(3))
    assert_array_equal(runs, HISTOGRAMS.rvs(2000, random_state=np.random.default_rng(1)))
    assert HISTOGRAMS.rvs(random_state=np.random.RandomState(0)).shape == (3,)
    assert HISTOGRAMS[0].rvs(5).shape == (5,)
    assert isinstance(HISTOGRAMS[0].rvs(), float)


def test_an_atom_is_exact():
    law = single([0, 0.2, 0.7, 1], [-1, 0.1, 0.1, 2])
    assert (law.cdf(0.1), law.ppf(0.2), law.ppf(0.45), law.ppf(0.7)) == (0.7, 0.1, 0.1, 0.1)
    assert_allclose([law.pmf(0.1), law.sf(0.1), law.cdf(0.1 - 1e-12)], [0.5, 0.3, 0.2])
    assert law.pmf(0.2) == 0


def test_a_constant_has_no_variance():
    law = single([0, 0.3, 1], [0.1, 0.1, 0.1])
    assert (law.mean(), law.var(), law.ppf(0), law.ppf(1), law.pmf(0.1)) == (0.1, 0, 0.1, 0.1, 1)
    assert_array_equal(law.cdf([-np.inf, 0, 0.1, np.inf]), [0, 0, 1, 1])
    assert_array_equal(law.sf([-np.inf, 0, 0.1, np.inf]), [1, 1, 0, 0])


def test_levels_outside_zero_and_one_give_nan():
    assert np.isnan(HISTOGRAMS.ppf([-0.1, 1.1])).all()
    with pytest.raises(InputError, match="between 0 and 1"):
        HISTOGRAMS.interval(95)


def test_far_tails_keep_their_digits():
    z = np.linspace(-9, 9, 20001)
    law = single(np.r_[0, stats.norm.cdf(z[1:])], z)
    assert_allclose([law.cdf(-8), law.sf(7)], stats.norm.sf([8, 7]), rtol=1e-3)
    assert_allclose(single([0, 1], [-1e9, 0]).sf(-1e-9), 1e-18)


def test_bounds_hold():
    law = single([0, 0.1, 1], [-3, 0, 5], bounds=(0, np.inf))
    assert (law.ppf(0), law.cdf(-1e-9), law.pmf(0)) == (0, 0, 0.1)


def test_many_points_go_in_bounded_chunks():
    sizes = []

    def source(shifts):
        sizes.append(len(shifts))
        return Knots(np.array([0.0, 1]), shifts[:, None] + [0.0, 1])

    shifts = np.arange(5000.0)
    law = Law(source, shifts)
    assert_allclose(law.cdf(shifts[:, None] + 0.25), 0.25)
    assert_allclose(law.mean(), shifts + 0.5)
    assert max(sizes) <= 512


@st.composite
def knots(draw):
    """Knots with atoms, gaps, and ends on whole and half numbers."""
    size = draw(st.integers(1, 6))
    masses = draw(st.lists(st.integers(0, 4), min_size=size, max_size=size).filter(any))
    steps = draw(st.lists(st.sampled_from([0, 0.25, 0.5, 1, 3.7]), min_size=size, max_size=size))
    return Knots(np.cumsum([0, *masses]) / sum(masses), np.cumsum([-2.5, *steps]))


@settings(derandomize=True, max_examples=60, deadline=None)
@given(st.lists(knots(), min_size=2, max_size=3), st.booleans())
def test_cdf_and_ppf_agree_however_the_laws_are_batched(parts, whole):
    law = law_of(stack(parts), whole=whole)
    p = np.linspace(0.01, 1, 12)
    q = law.ppf(p)
    assert (np.diff(q) >= 0).all()
    assert (law.cdf(q) >= p - 1e-8).all()
    assert (law.cdf(q - 1e-6) <= p + 1e-8).all()
    assert_allclose(law.cdf(q) + law.sf(q), 1)
    for i, part in enumerate(parts):
        alone = law_of(part, whole=whole)[0]
        assert_array_equal(alone.ppf(p), q[i])
        assert_array_equal(alone.cdf(q[i]), law.cdf(q)[i])


@settings(derandomize=True, max_examples=60, deadline=None)
@given(knots())
def test_whole_number_moments_equal_the_sums_over_their_probabilities(part):
    law, k = law_of(part, whole=True)[0], np.arange(-5.0, 25)
    mass = law.pmf(k)
    assert_allclose(mass.sum(), 1)
    assert_allclose(law.mean(), mass @ k, atol=1e-12)
    assert_allclose(law.var(), mass @ (k - mass @ k) ** 2, atol=1e-12)
    assert_array_equal(law.ppf(law.cdf(k[mass > 1e-6])), k[mass > 1e-6])
    assert_array_equal(law.pdf(k + 0.3), mass)
    assert_array_equal(law.cdf(k + 0.9), law.cdf(k))


def test_logarithms_support_and_expectations_agree_with_scipy():
    exact, law = stats.rv_histogram((MASSES[0], EDGES), density=False), HISTOGRAMS[0]
    y = np.linspace(-2, 7, 50)
    for name in ("logpdf", "logcdf", "logsf"):
        with np.errstate(divide="ignore"):
            assert_allclose(getattr(law, name)(y), getattr(exact, name)(y), atol=1e-12)
    assert law.support() == exact.support()
    for options in ({}, {"lb": 0.7, "ub": 5}, {"lb": 4.5, "conditional": True}):
        assert_allclose(law.expect(np.cos, **options), exact.expect(np.cos, **options), rtol=1e-6)
    assert_allclose(law.expect(lambda y: max(y, 1)), law.expect(lambda y: np.maximum(y, 1)))
    assert_allclose(HISTOGRAMS.expect(), HISTOGRAMS.mean())
    assert_allclose(HISTOGRAMS.expect(lambda y: 1, lb=[0, 1, 2]), HISTOGRAMS.sf(np.c_[:3])[:, 0])
    with pytest.raises(InputError, match="one per point"):
        HISTOGRAMS.expect(lb=[0, 1])


def test_expectations_count_atoms_and_whole_numbers():
    atom = single([0, 0.2, 0.7, 1], [-1, 0.1, 0.1, 2])
    assert_allclose([atom.expect(lb=0.1, ub=0.1), atom.logpmf(0.1)], [0.05, np.log(0.5)])
    die = single([0, 1], [0.5, 6.5], whole=True)
    assert_allclose([die.expect(np.square), die.expect(lb=5, conditional=True)], [91 / 6, 5.5])
    assert (die.support(), die.logpmf(2.5)) == ((1, 6), -np.inf)
