import random

import numpy as np
import psutil
import pytest

import campaign
from tests.support.campaigns import FUNCTION, lines, write_campaign


def test_a_function_gets_plain_values_and_its_neighbours(tmp_path, run):
    (tmp_path / "neighbour.py").write_text("TYPES = (float, int, str)")
    model = """
        from neighbour import TYPES
        def simulate(x, n, part, rng, seed):
            assert (type(x), type(n), type(part)) == TYPES
            return {"drawn": rng.random(), "given": seed, "trace": [x] * n}
    """
    inputs = 'x = [0, 1]\nn = { low = 1, high = 4, integer = true }\npart.choices = ["a", "b"]'
    study = run(write_campaign(tmp_path, model, inputs=inputs))
    seeds = study.samples("given").astype(int)
    assert study.samples("drawn")[2, 1] == np.random.default_rng(seeds[2, 1]).random()
    assert (study.inputs["n"] == np.isfinite(study.samples("trace")).sum(axis=2).T).all()


def test_a_function_that_names_no_generator_has_the_global_ones_seeded(tmp_path, run):
    model = (
        "import random, numpy\ndef simulate(x):\n    return random.random() + numpy.random.rand()"
    )
    study = run(write_campaign(tmp_path, model))
    seed = int(study._snapshot().record("seed")[1, 2])
    expected = random.Random(seed).random() + np.random.RandomState(seed).rand()
    assert study.samples("y")[1, 2] == expected


def test_a_function_may_live_in_a_package(tmp_path, run):
    (tmp_path / "pkg").mkdir()
    (tmp_path / "pkg" / "__init__.py").write_text("K = 3")
    (tmp_path / "pkg" / "sim.py").write_text("from . import K\ndef f(x):\n    return K * x")
    study = run(write_campaign(tmp_path, simulator='function = "pkg.sim:f"'))
    assert (study.samples() == 3 * study.inputs["x"][:, None]).all()


@pytest.mark.parametrize(
    ("model", "message"),
    [
        ("import absent_package", "ModuleNotFoundError.*model.py, line 1"),
        ("def simulat(x): pass", "Did you mean `simulat`"),
        ("def simulate(x, z): pass", "needs `z`"),
        ("import os; os._exit(4)", "loading the simulator ended with exit code 4"),
    ],
)
def test_a_function_that_cannot_be_loaded_fails_no_run(tmp_path, run, model, message):
    file = write_campaign(tmp_path, model)
    with pytest.raises(campaign.CampaignError, match=message):
        run(file)
    assert campaign.open(file).status().failed == 0


def test_an_input_that_the_function_does_not_take_gets_a_warning(tmp_path, run):
    with pytest.warns(campaign.CampaignWarning, match="no argument `z`"):
        run(write_campaign(tmp_path, inputs="x = [0, 1]\nz = [0, 1]"))


def test_each_kind_of_death_fails_one_run_after_its_retries_and_repeats_no_neighbour(tmp_path, run):
    model = """
        import ctypes, os, subprocess, sys, time
        def simulate(n, seed):
            with open("log", "a") as log:
                print(n, file=log)
            if n == 20: print("last words"); raise ValueError(f"bad value {n}.5")
            if n == 30: ctypes.string_at(0)
            if n == 40: os._exit(0)
            if n == 50: sys.exit(2)
            if n == 60:
                child = subprocess.Popen(["sleep", "600"], start_new_session=True)
                with open("children", "a") as log:
                    print(child.pid, file=log)
                time.sleep(600)
            return {70: None, 80: float("nan")}.get(n, n)
    """
    file = write_campaign(
        tmp_path,
        model,
        simulator=f'{FUNCTION}\nretries = 1\ntimeout = "1s"',
        inputs="n = { low = 0, high = 99, integer = true }",
        points=None,
        replicates=1,
        rest='method = "grid"\nlevels = 100',
    )
    study = run(file)
    failures = {failure.point: failure for failure in study.failures()}
    assert {point: failure.cause for point, failure in failures.items()} == {
        20: "ValueError: bad value #",
        30: "killed by SIGSEGV (Segmentation fault)",
        40: "exit code 0",
        50: "SystemExit: #",
        60: "timeout after 1 s",
        70: "cannot read `y`: it is None, not a number",
        80: "cannot read `y`: it is NaN",
    }
    assert "last words" in failures[20].log
    assert "line 6" in failures[20].log
    assert sorted(map(int, lines(tmp_path / "log"))) == sorted([*range(100), 20, 30, 40, 50, 60])
    assert study.status().done == 93
    assert [psutil.pid_exists(int(pid)) for pid in lines(tmp_path / "children")] == [False, False]


def test_a_run_killed_from_outside_is_tried_again_for_free(tmp_path, run):
    model = """
        import os
        def simulate(x):
            if not os.path.exists("once"):
                open("once", "w").close()
                os.kill(os.getpid(), 9)
            return x
    """
    assert run(write_campaign(tmp_path, model)).status().done == 12


def test_a_tuple_is_not_mistaken_for_a_stream_and_an_input_may_be_called_y(tmp_path, run):
    model = "def simulate(y):\n    return y if y < 0.5 else (y, 1)"
    study = run(write_campaign(tmp_path, model, inputs="y = [0, 1]"))
    assert (np.isnan(study.samples("output")).all(axis=1) == (study.inputs["y"] > 0.5)).all()
    assert "must return a dict" in study.failures()[0].cause


def test_numpys_unseeded_generator_does_not_repeat_itself_after_a_crash(tmp_path, run):
    model = """
        import numpy, os
        def simulate(x, rng):
            return numpy.random.rand() if rng.random() < 0.6 else os._exit(1)
    """
    samples = run(write_campaign(tmp_path, model, replicates=5)).samples()
    good = samples[~np.isnan(samples)]
    assert 5 < len(set(good)) == len(good) < 18
