"""The smooth stand-in behind the sensitivity of curves."""

import numpy as np
from scipy.stats import qmc

from campaign._decide.smoothing import smoothed


def test_it_follows_a_wavy_function_among_idle_features_and_removes_noise():
    def truth(u):
        return np.c_[np.sin(8 * u[:, 0]) * u[:, 1], u[:, 0], np.full(len(u), 0.1)]

    rng = np.random.default_rng(0)
    u, new = qmc.Sobol(8, rng=rng).random(256), rng.random((500, 8))
    u[:, -1] = 0.3
    found = smoothed(u, truth(u) + [0, 0.1, 0] * rng.normal(size=(256, 3)))(new)
    errors = np.sqrt(np.mean((found - truth(new)) ** 2, axis=0))
    np.testing.assert_array_less(errors, [0.08, 0.04, 1e-300])
