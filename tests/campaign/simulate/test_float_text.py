import argparse

import numpy as np
import yaml

from campaign._simulate.command import fill


def test_yaml_and_argparse_read_every_ordinary_float_back_exactly():
    parser = argparse.ArgumentParser()
    parser.add_argument("--g", type=float)
    rng = np.random.default_rng(0)
    sizes = [float(f"1e{k}") for k in range(-40, 41)] + (10 ** rng.uniform(-40, 40, 100)).tolist()
    for value in [*sizes, *(-size for size in sizes)]:
        text = fill("{{ g }}", {"g": value})
        assert yaml.safe_load(text) == parser.parse_args(["--g", text]).g == value


def test_an_extreme_float_stays_short():
    assert fill("{{ a }} {{ b }}", {"a": -1e-300, "b": 2.5e300}) == "-1.0e-300 2.5e+300"
