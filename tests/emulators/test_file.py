import json
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose

import emulators
from emulators._gp.kernel import Kernel
from emulators._gp.link import Link
from emulators._io.file import VERSION
from emulators._io.parts import UPGRADES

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


def test_a_part_with_an_unknown_field_is_newer_and_not_damaged(path):
    rewrite(path, lambda manifest: manifest.replace('"squared":', '"cubed": true, "squared":'))
    with pytest.raises(emulators.InputError, match=r"'cubed'.*newer.*Upgrade"):
        emulators.load(path)


def test_a_newer_container_asks_for_an_upgrade(path):
    rewrite(path, lambda manifest: json.dumps(json.loads(manifest) | {"version": VERSION + 1}))
    with pytest.raises(emulators.InputError, match=r"format version.*Upgrade"):
        emulators.load(path)


def test_upgrades_run_in_order_from_the_stored_version(path, monkeypatch):
    steps = [lambda f: f | {"high": f["high"] + 1}, lambda f: f | {"high": f["high"] * 10}]
    monkeypatch.setitem(UPGRADES, "input", steps[:1])
    emulators.load(path).save(path)
    monkeypatch.setitem(UPGRADES, "input", steps)
    assert emulators.load(path).inputs["x1"].high == (2 + 1) * 10


def test_a_file_keeps_its_laws_when_the_fitting_constants_change(tmp_path, monkeypatch):
    old = FIXTURES.parent / "auto" / "version1.npz"
    emulator = emulators.load(old)
    point = {name: (*kind.choices, kind.high)[0] for name, kind in emulator.inputs.items()}
    before = emulator.predict(point, widen=True).ppf([0.001, 0.5, 0.999])
    emulator.save(tmp_path / "new.npz")
    monkeypatch.setattr("emulators._auto.model.LEVELS", np.linspace(0, 1, 11))
    for part in (Kernel, Link):
        defaults = tuple(2 * value for value in part.__init__.__defaults__)
        monkeypatch.setattr(part.__init__, "__defaults__", defaults)
    for file in (old, tmp_path / "new.npz"):
        after = emulators.load(file).predict(point, widen=True).ppf([0.001, 0.5, 0.999])
        assert after.tolist() == before.tolist()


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
