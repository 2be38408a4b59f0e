import json
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose

import emulators

FIXTURES = Path(__file__).parent / "version1"


@pytest.fixture
def path(tmp_path):
    emulators.fit([0, 1, 2], [[0.1, 1], [1, 2.5], [2, 4]], "kernel").save(tmp_path / "y.npz")
    return tmp_path / "y.npz"


def rewrite(path, change):
    with np.load(path) as stored:
        arrays = dict(stored)
    manifest = json.loads(change(arrays["manifest"].tobytes().decode()))
    arrays["manifest"] = np.frombuffer(json.dumps(manifest).encode(), np.uint8)
    np.savez(path, **arrays)


@pytest.mark.parametrize("method", ["kernel", "cpca", "mmp", "aqm"])
def test_files_of_version_1_still_give_their_answers(method):
    emulator = emulators.load(FIXTURES / f"{method}.npz")
    point = {"r": 30.0, "part": "film"}
    answers = [
        *emulator.predict(point).ppf([0.1, 0.9]),
        emulator.predict(point, widen=True).std(),
        *emulator.band(point, lambda law: law.mean()),
    ]
    assert_allclose(answers, json.loads((FIXTURES / "answers.json").read_text())[method], rtol=1e-8)


def test_loading_and_querying_imports_numpy_alone():
    script = f"""
import sys, pathlib, emulators
for path in pathlib.Path({str(FIXTURES)!r}).glob("*.npz"):
    print(emulators.load(path).predict({{"r": 30, "part": "film"}}, widen=True).ppf(0.9))
assert not {{"scipy", "dask", "zarr", "pandas", "quadprog", "campaign"}} & set(sys.modules)
"""
    done = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True)
    assert (done.stderr, len(done.stdout.split())) == ("", 4)


@pytest.mark.parametrize(
    ("old", "new"), [('"version": 1', '"version": 2'), ('"part": "kernel"', '"part": "os.system"')]
)
def test_a_newer_file_asks_for_an_upgrade(path, old, new):
    rewrite(path, lambda manifest: manifest.replace(old, new))
    with pytest.raises(emulators.InputError, match="Upgrade"):
        emulators.load(path)


@pytest.mark.parametrize(
    "damage",
    [lambda b: b"", lambda b: b[: len(b) // 2], lambda b: b[:9000] + b"?" + b[9001:]],
    ids=["empty", "cut", "flipped"],
)
def test_a_damaged_file_is_refused_by_name(path, damage):
    path.write_bytes(damage(path.read_bytes()))
    with pytest.raises(emulators.InputError, match=r"y\.npz.*damaged"):
        emulators.load(path)


def test_a_pickled_array_is_not_read(path):
    with np.load(path) as stored:
        arrays = dict(stored)
    np.savez(path, **arrays | {"a0": arrays["a0"].astype(object)})
    with pytest.raises(emulators.InputError, match="damaged"):
        emulators.load(path)


def test_a_failed_save_leaves_the_old_file(path):
    before, emulator = path.read_bytes(), emulators.load(path)
    emulator.info["note"] = object()
    with pytest.raises(TypeError, match="cannot be stored"):
        emulator.save(path)
    assert path.read_bytes() == before
    assert list(path.parent.iterdir()) == [path]
