"""A released folder takes a new input and a wider range."""

import numpy as np
import pytest

import campaign
from tests.support.campaigns import edit


@pytest.mark.slow
def test_a_released_folder_keeps_its_runs_under_a_new_input_and_a_wider_range(released, client):
    file = released / "function" / "study.toml"
    edit(file, "high = 10, log = true }", "high = 20, log = true }\nk = {low=1, high=2, was=1}")
    edit(file, "points = 4", "points = 6")
    edit(file.with_name("model.py"), "part, rng", "part, k, rng")
    edit(file.with_name("model.py"), '"y": x * n', '"y": k * x * n')
    study = campaign.run(file, client=client, fit=False, progress=False)
    assert (study.inputs["k"] > 1).tolist() == [False] * 4 + [True] * 2
    with np.load(file.with_name("undisturbed.npz")) as undisturbed:
        for output, samples in undisturbed.items():
            assert study.samples(output)[:4].tobytes() == samples.tobytes()
