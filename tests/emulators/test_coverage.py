"""Far from every run, an answer comes with a warning and a band that holds."""

import warnings

import numpy as np
import pytest

import emulators
from emulators import CautionWarning, ExtrapolationWarning, Input
from emulators._core.coverage import coverage_of
from emulators._core.data import gather


@pytest.fixture(scope="module")
def queue(tmp_path_factory):
    """The mean is 1 / (1.3 - x), and the runs cover less than a third of the range."""
    x = np.linspace(0.2, 0.5, 20)
    y = np.random.default_rng(0).gamma(4, 0.25 / (1.3 - x[:, None]), (20, 100))
    emulator = emulators.fit({"x": x}, y, inputs={"x": Input(0.2, 1.2)})
    path = tmp_path_factory.mktemp("coverage") / "queue.npz"
    emulator.save(path)
    return emulators.load(path)


@pytest.mark.parametrize("x", [0.8, 1.2])
def test_far_from_the_runs_there_is_a_warning_and_the_band_holds(queue, x):
    with pytest.warns(ExtrapolationWarning, match="far from every good run in x"):
        low, high = queue.band({"x": x}, lambda law: law.mean())
    with pytest.warns(ExtrapolationWarning):
        widened = queue.predict({"x": x}, widen=True)
    assert low < 1 / (1.3 - x) < min(high, widened.ppf(0.95))
    assert queue.outside({"x": [0.3, x]}) == ("x",)


def test_among_the_runs_there_is_no_warning_and_the_band_is_narrow(queue):
    with warnings.catch_warnings(action="error"):
        low, high = queue.band({"x": 0.41}, lambda law: law.mean())
    assert high - low < 0.1


def test_the_verdict_asks_for_points_in_a_gap_unless_it_lies_outside_the_region(queue):
    assert queue.info["verdict"] == "add points"
    assert "far from every good run, in x" in queue.info["advice"]
    x = np.linspace(0, 0.4, 20)
    y = np.random.default_rng(0).normal(size=(20, 200))
    info = emulators.fit({"x": x}, y, "kernel", inputs={"x": Input(0, 1)}, region=x).info
    assert (info["verdict"], info["cautions"]) == ("trust it", [])


def test_a_region_where_all_runs_failed_gets_a_caution():
    x = np.linspace(0, 1, 20)
    y = np.where(x[:, None] < 0.6, np.random.default_rng(0).normal(size=(20, 50)), np.nan)
    with pytest.warns(CautionWarning, match="The runs there failed"):
        emulator = emulators.fit({"x": x}, y, "kernel")
    assert emulator.outside({"x": 0.9}) == ("x",)


def far(x, good, inputs, at):
    data, points = gather(x, np.where(good, 1.0, np.nan), None, inputs)
    u = np.hstack([inputs[name].encode([value]) for name, value in zip(inputs, at, strict=True)])
    return coverage_of(data, np.mean(points >= 0)).far(inputs, u)


def test_the_inputs_in_which_runs_failed_are_named():
    x = np.random.default_rng(0).random((80, 4))
    inputs = dict.fromkeys("abcd", Input(0, 1))
    assert far(x, x[:, 2] < 0.7, inputs, [0.5, 0.5, 0.9, 0.5]) == ("c",)
    assert far(x, x[:, 2] < 0.7, inputs, [0.5, 0.5, 0.6, 0.5]) == ()
    assert far(x, x[:, 0] + x[:, 1] < 1.1, inputs, [0.9, 0.9, 0.5, 0.5]) == ("a", "b")


def test_inputs_that_were_varied_together_leave_the_other_corners_far():
    x, inputs = np.linspace(0, 1, 16)[:, None].repeat(2, axis=1), dict.fromkeys("ab", Input(0, 1))
    assert far(x, x[:, 0] < 2, inputs, [0.9, 0.1]) == ("a", "b")
    assert far(x, x[:, 0] < 2, inputs, [0.5, 0.6]) == ()


def test_a_choice_is_far_where_only_the_others_were_run():
    x = {"load": np.linspace(0, 1, 60), "part": ["film", "disc"] * 30}
    inputs = {"load": Input(0, 1), "part": Input(choices=["film", "disc", "foil"])}
    good = (x["load"] < 0.5) | (np.array(x["part"]) == "film")
    assert far(x, good, inputs, [0.9, "film"]) == ()
    assert far(x, good, inputs, [0.9, "disc"]) == ("load", "part")
    assert far(x, good, inputs, [0.2, "foil"]) == ("part",)


@pytest.mark.parametrize("size", [1, 2, 5])
def test_ordinary_designs_have_no_holes(size):
    inputs, holes = {f"x{j}": Input(0, 1) for j in range(size)}, 0
    grid = np.array(np.meshgrid(*[[0, 0.5, 1]] * size)).reshape(size, -1).T
    for seed in range(20):
        x = np.random.default_rng(seed).random((20 * size, size)) if seed else grid
        holes += bool(coverage_of(gather(x, x[:, 0], None, inputs)[0], 1).views)
    assert holes <= 1
