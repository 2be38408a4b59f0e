import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import emulators
from emulators._paper.perspectives import DISTANCES

KERNELS = st.fixed_dictionaries(
    {
        "method": st.just("kernel"),
        "distance": st.sampled_from(DISTANCES),
        "bandwidth": st.sampled_from(["isotropic", "anisotropic", "adaptive"]),
    }
)
BASES = st.fixed_dictionaries(
    {
        "method": st.sampled_from(["cpca", "mmp", "aqm"]),
        "distance": st.sampled_from(["l2", "tail"]),
        "coefficients": st.sampled_from(["principal", "clip", "aitchison"]),
        "rank": st.integers(1, 4),
    }
)
POINT = st.tuples(*[st.sampled_from([0, 1e-9, 0.3, 1])] * 2)
RUNS = st.lists(st.sampled_from([0, 0.25, 1e6]) | st.floats(0, 10), min_size=1, max_size=8)


@pytest.mark.slow
@pytest.mark.filterwarnings("error", "ignore::UserWarning")
@settings(derandomize=True, max_examples=150, deadline=None)
@given(st.lists(st.tuples(POINT, RUNS), min_size=1, max_size=7), KERNELS | BASES, st.booleans())
def test_every_method_predicts_a_true_law_from_any_runs(rows, options, bounded):
    x, y = zip(*rows, strict=True)
    emulator = emulators.fit(x, y, bounds=(0 if bounded else None, None), **options)
    law = emulator.predict([x[0], (0.5, 0.5), (-1e3, 1e3)])
    q = law.ppf(np.linspace(0, 1, 50))
    assert np.isfinite(q).all()
    assert (np.diff(q) >= 0).all()
    assert (law.pdf(q) >= 0).all()
    assert_allclose(law.cdf(q[:, -1:]), 1)
    assert not law.cdf(-1e-300 if bounded else q[:, :1] - 1).any()


@pytest.mark.filterwarnings("ignore::emulators.ResolutionWarning")
def test_mmp_predicts_as_well_as_cpca_though_its_coefficients_are_far_from_unique():
    rng, x, levels = np.random.default_rng(0), np.linspace(0, 1, 40), np.linspace(0.01, 0.99, 50)

    def toy1(x, runs):
        shape = (len(x), runs)
        return np.sin(x[:, None] * rng.normal(3, 2**0.5, shape)) + rng.random(shape)

    runs, at = toy1(x, 400), np.linspace(0.1, 0.9, 9)
    truth = np.quantile(toy1(at, 20_000), levels, axis=1).T

    def error(method, **options):
        law = emulators.fit(x, runs, method, **options).predict(at)
        return abs(law.ppf(levels) - truth).mean()

    assert error("mmp") < min(1.3 * error("cpca"), 0.7 * error("mmp", coefficients="clip"))
