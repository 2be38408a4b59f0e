import numpy as np

import emulators


def test_a_saved_emulator_keeps_its_worst_held_out_prediction(tmp_path):
    rng = np.random.default_rng(0)
    x = np.linspace(0, 1, 230)
    y = x[:, None] + rng.normal(size=(230, 30))
    y[77] += 5
    emulators.fit(x, y, "kernel").save(tmp_path / "y.npz")
    kept = emulators.load(tmp_path / "y.npz")._held_out
    assert len(kept.u) == 200
    assert kept.u[-1, 0] == x[77]
    assert abs(np.median(kept.knots.q[-1]) - x[77]) < 0.5  # it did not see that point's runs
