import numpy as np

import emulators


def test_the_plausible_laws_of_two_outputs_err_independently():
    x, rng = np.linspace(0, 1, 12), np.random.default_rng(0)
    fits = [emulators.fit(x, rng.normal(x[:, None], 1, (12, 20)), "shape") for _ in range(2)]
    means = [[law.mean() for law in fit.plausible_laws({"x1": 0.4})] for fit in fits]
    assert abs(np.corrcoef(means)[0, 1]) < 0.4
