from dataclasses import replace

import numpy as np

from campaign._plan.planning import plan_for
from campaign._spec.reading import read_spec
from tests.support.campaigns import edit, write_campaign

DECADES = [1e-7, 1e-6, 1e-5, 1e-4, 1e-3, 1e-2, 1e-1]


def write_grid(folder):
    inputs, rest = "x = { low = 1e-7, high = 0.1, log = true }", 'method = "grid"\nlevels = 7'
    return write_campaign(folder, inputs=inputs, points=None, rest=rest)


def test_a_log_grid_hits_the_decades_exactly(tmp_path):
    assert plan_for(read_spec(write_grid(tmp_path))).columns["x"].tolist() == DECADES


def test_a_folder_whose_levels_missed_the_decades_keeps_its_points(tmp_path):
    file = write_grid(tmp_path)
    missed = 1e-7 * (0.1 / 1e-7) ** (np.arange(7) / 6)
    assert missed.tolist() != DECADES
    old = replace(plan_for(read_spec(file)), columns={"x": missed})
    assert plan_for(read_spec(file), old).columns["x"].tolist() == missed.tolist()
    edit(file, "levels = 7", "levels = 13")
    assert len(plan_for(read_spec(file), old)) == 13
