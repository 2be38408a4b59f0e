import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

from emulators import Densities, InputError, errors

TRUE, GUESS = stats.norm(4, 1), stats.norm(4.5, 1)


def on_grid(law, low=-4, high=13):
    grid = np.linspace(low, high, 4000)
    return Densities(grid, law.pdf(grid))


@pytest.mark.parametrize(
    "predicted", [on_grid(GUESS), on_grid(GUESS).law(), on_grid(GUESS, -9, 20)]
)
def test_errors_equal_their_closed_forms_for_normal_laws(predicted):
    exact = {
        "l1": 200 * (2 * stats.norm.cdf(0.25) - 1),
        "l2": 200 * (1 - np.exp(-(0.5**2) / 4)),
        "hellinger": 200 * (1 - np.exp(-(0.5**2) / 8)),
        "mean": 12.5,
        "variance": 0,
        **{f"q{p}": 50 / TRUE.ppf(p) for p in (0.01, 0.25, 0.75, 0.99, 0.999)},
        "probability": 100 * (1 - GUESS.cdf(3) / TRUE.cdf(3)),
        "wasserstein": 0.5,
    }
    found = errors(on_grid(TRUE), predicted, threshold=3)
    assert list(found) == list(exact)
    assert_allclose(np.concatenate(list(found.values())), list(exact.values()), 1e-3, 1e-3)


def test_mass_beyond_the_true_grid_counts():
    found = errors(on_grid(TRUE), on_grid(stats.norm(20, 1), 10, 30))
    assert_allclose([found["l1"], found["l2"], found["hellinger"]], 200, rtol=1e-3)


def test_the_wasserstein_error_stays_finite_where_relative_errors_explode():
    found = errors(on_grid(stats.norm(1e-6), -8, 8), on_grid(stats.norm(0.1), -8, 8))
    assert found["mean"] > 1e6
    assert_allclose(found["wasserstein"], 0.1, rtol=1e-3)


def test_each_density_needs_one_prediction():
    true = on_grid(TRUE)
    with pytest.raises(InputError, match="one prediction per density"):
        errors(true, Densities(true.grid, np.tile(true.values, (2, 1))))
