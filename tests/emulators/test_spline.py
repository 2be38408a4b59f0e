"""Smooth laws against SciPy's, given only their quantiles."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

from emulators._auto.levels import LEVELS
from emulators._core import spline
from emulators._core.law import law_of
from emulators._core.types import UNBOUNDED

pytestmark = pytest.mark.filterwarnings("error")


def through(quantile):
    q = quantile(LEVELS.clip(1e-9, 1 - 1e-9))[None]
    return spline.Grid(spline.logit(LEVELS)).through(q, UNBOUNDED)


@pytest.mark.parametrize("family", [stats.norm(), stats.gumbel_r(), stats.lognorm(0.5), stats.t(6)])
def test_a_spline_through_quantiles_gives_the_whole_law(family):
    law, p = law_of(through(family.ppf))[0], np.geomspace(1e-7, 0.5, 200)
    y = np.r_[family.ppf(p), family.isf(p)]
    for name in ("logpdf", "logcdf", "logsf"):
        assert_allclose(getattr(law, name)(y), getattr(family, name)(y), atol=0.01)
    assert_allclose([law.mean(), law.std()], [family.mean(), family.std()], atol=2e-4)
    tail = {"lb": family.isf(1e-5), "conditional": True}
    assert_allclose(law.expect(**tail), family.expect(**tail), rtol=0.002)


def test_tails_go_on_past_the_last_knot_and_keep_their_digits():
    law, p = law_of(through(stats.norm.ppf))[0], np.geomspace(1e-200, 0.1, 50)
    assert_allclose([law.sf(law.isf(p)), law.cdf(law.ppf(p))], [p, p], rtol=1e-8)
    assert_allclose(law.logcdf(law.isf(p)), np.log1p(-p), rtol=1e-8)
    assert (np.diff(law.logpdf(np.linspace(0, 40, 400))) < 0).all()
    assert law.cdf(law.support()).tolist() == [0, 1]


def test_parts_mix_as_their_densities_do_and_an_atom_stays_exact():
    a, b = stats.norm(), stats.gumbel_r(3, 0.5)
    parts = [through(a.ppf), through(lambda p: 0 * p + 1), through(b.ppf)]
    law, y = law_of(spline.mixed(parts, np.c_[[0.3, 0.2, 0.5]]))[0], np.linspace(-5, 9, 300)
    assert_allclose(law.pdf(y), 0.3 * a.pdf(y) + 0.5 * b.pdf(y), rtol=0.01)
    assert_allclose([law.pmf(1), law.ppf(0.35), law.ppf(law.cdf(1))], [0.2, 1, 1], rtol=1e-12)
    levels = np.linspace(0, 1, 101)
    assert_allclose([law.ppf(p) for p in levels], law.ppf(levels), rtol=1e-12)
    assert_allclose(law.mean(), 0.2 + 0.5 * b.mean(), rtol=1e-4)
