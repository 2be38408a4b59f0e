import warnings

import numpy as np
import pytest

import emulators


def test_a_fraction_for_a_whole_number_input_warns():
    n = np.arange(1, 7)
    y = np.random.default_rng(0).normal(n[:, None], size=(6, 50))
    inputs = {"n": emulators.Input(1, 6, integer=True)}
    emulator = emulators.fit({"n": n}, y, "kernel", inputs=inputs)
    for query in (2.5, [2, 2.5]):
        with pytest.warns(emulators.ExtrapolationWarning, match="fraction for n"):
            emulator.predict({"n": query})
    assert emulator.outside({"n": 2.5}) == ("n",)
    with warnings.catch_warnings(action="error"):
        emulator.predict({"n": 3.0})
        emulator.predict({"n": [2, 0.1 * 30]})
