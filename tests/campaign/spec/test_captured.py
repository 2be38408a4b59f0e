import importlib
import os
import subprocess
import sys
import textwrap
import threading

import numpy as np
import pytest

import campaign
from campaign._spec.captured import capture

CELLS = """
import functools
from dataclasses import dataclass
import numpy as np
from scipy import stats

GAIN, table, unrelated = 2.0, np.arange(3.0), 1
names, noise = {"a", "b", "c"}, stats.norm(0, 1)

@functools.cache
def factorial(n):
    return n * factorial(n - 1) if n else 1

@dataclass
class Part:
    size: float
    def stiffness(self):
        return self.size**3

def helper(x):
    return GAIN * x + table[1] + len(names) + factorial(3)

def make(part):
    def simulate(x, offset=0):
        return helper(x) + part.stiffness() + offset + 0 * noise.rvs()
    return simulate

simulator = functools.partial(make(Part(2)), offset=1)
"""


def captured(text):
    exec(text, cells := {"__name__": "__main__"})
    return capture(cells["simulator"], "the function")


def changes(text):
    old, new = captured(CELLS).fingerprints, captured(text).fingerprints
    return {label for label in old | new if old.get(label) != new.get(label)}


@pytest.mark.parametrize(
    ("old", "new", "named"),
    [
        ("2.0", "2.5", "`GAIN`"),
        ("arange(3.0)", "arange(4.0)", "`table`"),
        ("GAIN * x", "GAIN / x", "`helper`"),
        ("if n else 1", "if n else 2", "`factorial`"),
        ("**3", "**2", "`Part.stiffness`"),
        ("Part(2)", "Part(3)", "`part`"),
        ("norm(0, 1)", "norm(0, 2)", "`noise`"),
        ("offset=0", "offset=5", "`make.<locals>.simulate`"),
        ("offset=1", "offset=2", "the function"),
    ],
)
def test_a_change_to_the_code_or_to_anything_it_uses_is_named(old, new, named):
    assert any(label.startswith(named) for label in changes(CELLS.replace(old, new)))


@pytest.mark.parametrize(
    ("old", "new"),
    [
        ("(3.0), 1", "(3.0), 7"),
        ("\nimport functools", "\n\n\n# A remark.\nimport functools"),
        ("def helper(x):", 'def helper(x):\n    """Explained."""'),
        ("offset=1)", "offset=1)\nsimulator(1)\nnp.random.rand()"),
    ],
)
def test_an_unrelated_cell_a_comment_or_a_trial_call_is_no_change(old, new):
    assert not changes(CELLS.replace(old, new))


WRAPPED = """
import functools
import pandas as pd

def f(x, k=1):
    return k * x

def logged(function):
    return functools.wraps(function)(lambda *arguments: function(*arguments))

class Scaled:
    def __init__(self, k):
        self.k = k
    @functools.cached_property
    def gain(self):
        return 2 * self.k
    def __call__(self, x):
        return self.gain * x
    @logged
    def step(self, x):
        return self.k * x
"""


@pytest.mark.parametrize(
    "simulator",
    [
        "functools.update_wrapper(functools.partial(f, k=K), f)",
        "functools.update_wrapper(Scaled(K), f)",
        "Scaled(K).step",
        "lambda x, table=pd.DataFrame({'k': [K], 'name': ['a']}): table.k[0] * x",
    ],
)
def test_what_a_wrapper_or_a_frame_holds_counts(simulator):
    two, again, three = (
        captured(f"{WRAPPED}\nsimulator = {simulator.replace('K', k)}") for k in "223"
    )
    assert two.fingerprints == again.fingerprints != three.fingerprints
    assert three.function(1) == 1.5 * two.function(1)


def test_the_reach_of_a_try_counts():
    ending = "  float(x)\n except ValueError:\n  return 0"
    inside = captured(f"def simulator(x):\n try:\n  int(x)\n{ending}")
    before = captured(f"def simulator(x):\n int(x)\n try:\n{ending}")
    assert inside.fingerprints != before.fingerprints


@pytest.fixture
def package(tmp_path, monkeypatch):
    monkeypatch.syspath_prepend(tmp_path)
    (folder := tmp_path / "own_lab").mkdir()
    (folder / "__init__.py").touch()
    (folder / "pictures.py").touch()
    (folder / "model.py").write_text("K = 1\ndef f():\n from . import pictures")
    yield folder
    for name in [name for name in sys.modules if name.startswith("own_lab")]:
        del sys.modules[name]


@pytest.mark.parametrize("line", ["import own_lab.model", "from own_lab import model"])
def test_a_module_that_the_function_imports_is_watched_whether_or_not_it_is_loaded(package, line):
    for _ in range(2):
        found = captured(f"def simulator(): {line}")
        assert found.files == (package / "__init__.py", package / "model.py")
        found.function()
    assert package / "pictures.py" in capture(sys.modules["own_lab.model"].f, "it").files


def test_a_submodule_counts_only_if_the_code_names_it(package):
    cell = "import own_lab.model\nsimulator = lambda: own_lab.model.K\n"
    first = captured(cell).fingerprints
    (package / "other.py").touch()
    importlib.invalidate_caches()
    assert captured(cell + "import own_lab.other").fingerprints == first
    assert captured(cell + "own_lab.model.K = 2").fingerprints != first


def test_another_process_gets_the_same_fingerprints_and_can_call_the_copy(tmp_path):
    here = captured(CELLS)
    (tmp_path / "packed").write_bytes(here.packed)
    script = CELLS + textwrap.dedent("""
        from campaign._spec.captured import capture, unpack
        print(capture(simulator, "the function").fingerprints)
        del factorial
        print(unpack(open("packed", "rb").read())(1))
    """)
    printed = subprocess.check_output(
        [sys.executable, "-c", script], cwd=tmp_path, env=os.environ | {"PYTHONHASHSEED": "5"}
    )
    assert printed.decode().splitlines() == [str(here.fingerprints), "21.0"]


def test_the_global_generators_stay_those_that_a_run_seeds():
    copy = captured("from scipy import stats\nsimulator = stats.norm().rvs").function
    np.random.seed(1)
    first = copy()
    np.random.seed(1)
    assert copy() == first


def test_a_captured_generator_is_warned_of_and_a_lock_is_refused_by_name():
    shared, lock = np.random.default_rng(), threading.Lock()
    with pytest.warns(campaign.CampaignWarning, match="generator `shared`"):
        capture(lambda: shared.normal(), "the function")
    with pytest.raises(campaign.CampaignError, match="`lock` cannot be sent"):
        capture(lambda: lock.locked(), "the function")


def test_a_module_of_the_users_goes_as_it_is_in_memory_or_else_by_its_file(tmp_path, monkeypatch):
    monkeypatch.syspath_prepend(tmp_path)
    (tmp_path / "plain_model.py").write_text("K = 1\ndef f(): return K")
    (tmp_path / "locked_model.py").write_text("import threading\nL = threading.Lock()\ndef f(): L")
    plain, locked = __import__("plain_model"), __import__("locked_model")
    plain.K = 2
    assert capture(plain.f, "it").function.__globals__["K"] == 2
    assert capture(locked.f, "it").files == (tmp_path / "locked_model.py",)
