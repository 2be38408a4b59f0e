import ast
import gc
import io

import numpy as np
import pytest

import emulators
from campaign._store.npz import read_npz


@pytest.mark.parametrize(
    "array",
    [
        np.array(3),
        np.array("é text"),
        np.array(["", ""]),
        np.array([True, False]),
        np.zeros((0, 4)),
        np.arange(6, dtype=">i4").reshape(2, 3).T,
    ],
)
def test_it_reads_what_numpy_wrote(tmp_path, array):
    np.savez(tmp_path / "a.npz", array=array)
    read = read_npz(tmp_path / "a.npz")["array"]
    np.testing.assert_array_equal(read, array, strict=True)
    assert read.flags.writeable


def test_a_damaged_file_or_a_pickle_is_refused(tmp_path):
    whole, pickled = io.BytesIO(), io.BytesIO()
    np.savez(whole, array=np.arange(99))
    np.savez(pickled, array=np.array([{}]))
    content = whole.getvalue()
    for bad in (b"", content[:-30], content[:400] + b"x" + content[401:], pickled.getvalue()):
        (tmp_path / "a.npz").write_bytes(bad)
        with pytest.raises(ValueError, match=r"zip file|CRC|header"):
            read_npz(tmp_path / "a.npz")


def test_it_survives_a_use_of_ast_in_the_middle_of_a_read(tmp_path):
    """Another thread can get its turn in any garbage collection, so a callback stands in for it."""
    np.savez(tmp_path / "a.npz", array=np.arange(3))
    threshold, callback = gc.get_threshold(), lambda *_: ast.parse("[[1]]")
    gc.callbacks.append(callback)
    gc.set_threshold(1)
    try:
        read = read_npz(tmp_path / "a.npz")
    finally:
        gc.set_threshold(*threshold)
        gc.callbacks.remove(callback)
    assert read["array"].tolist() == [0, 1, 2]


def test_an_emulator_is_not_called_damaged_when_ast_fails_once(tmp_path, monkeypatch):
    saved = emulators.fit(np.arange(4.0), np.arange(40.0).reshape(4, 10), "kernel")
    saved.save(tmp_path / "e.npz")

    def fail_once(text):
        monkeypatch.undo()
        raise SystemError("AST constructor recursion depth mismatch")

    monkeypatch.setattr(ast, "literal_eval", fail_once)
    assert emulators.load(tmp_path / "e.npz").info == saved.info
