import os
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from numpy.testing import assert_array_equal
from threadpoolctl import threadpool_info, threadpool_limits

import emulators
from emulators._io.work import Work

RNG = np.random.default_rng(0)
X = RNG.random((12, 2))
Y = X[:, :1] + RNG.normal(size=(12, 30))


class Counting(ThreadPoolExecutor):
    tasks = 0

    def submit(self, *args):
        self.tasks += 1
        return super().submit(*args)


def tasks_of(call, *args, **options):
    with Counting(1) as executor:
        call(*args, executor=executor, **options)
    return executor.tasks


def stages(folder):
    return sorted(path.name.split("-")[0] for path in folder.iterdir())


def test_small_work_stays_in_process():
    with Counting(1) as executor:
        executor.worthwhile_seconds = 5
        assert Work(executor).map(abs, [-1, -2], seconds=1) == [1, 2]
        assert executor.tasks == 0
        assert Work(executor).map(abs, [-1, -2], seconds=9) == [1, 2]
        assert executor.tasks == 2


def test_tasks_get_one_blas_thread_and_the_caller_gets_its_own_back():
    def threads(_=None):
        return {pool["num_threads"] for pool in threadpool_info() if pool["user_api"] == "blas"}

    Work().map(threads, [0], seconds=0)
    with threadpool_limits(2, user_api="blas"):
        before = threads()
        assert Work().map(threads, [0], seconds=0) == [{1}]
        assert threads() == before


@pytest.mark.parametrize("method", ["kernel", "mmp"])
def test_a_second_fit_recomputes_nothing(method, tmp_path):
    assert tasks_of(emulators.fit, X, Y, method, cache=tmp_path) > 0
    assert tasks_of(emulators.fit, X[::-1], Y[::-1], method, cache=tmp_path) == 0


def test_a_second_validation_recomputes_nothing(tmp_path):
    assert tasks_of(emulators.validate, X, Y, "kernel", folds=3, cache=tmp_path) > 0
    assert tasks_of(emulators.validate, X, Y, "kernel", folds=3, cache=tmp_path) == 0
    assert tasks_of(emulators.validate, X, Y, "kernel", folds=2, cache=tmp_path) > 0


def test_only_the_stages_that_changed_run_again(tmp_path):
    emulators.fit(X, Y, "kernel", cache=tmp_path)
    emulators.fit(X, Y, "mmp", rank=2, cache=tmp_path)
    emulators.fit(X, Y, "mmp", rank=2, coefficients="aitchison", cache=tmp_path)
    once = ["bandwidth", "coefficients", "coefficients", "decomposition", "densities"]
    assert stages(tmp_path) == once
    emulators.fit(X, np.column_stack([Y, X[:, 0]]), "kernel", cache=tmp_path)
    assert stages(tmp_path) == sorted([*once, "bandwidth", "densities"])


def test_the_key_and_the_version_both_count(tmp_path):
    work = Work(cache=tmp_path)
    calls = [(1, np.zeros(2)), (2, np.zeros(2)), (1, np.zeros((2, 1))), (1, np.zeros(2))]
    found = [work.cached("stage", v, key, lambda i=i: i) for i, (v, key) in enumerate(calls)]
    assert found == [0, 1, 2, 0]


def test_an_option_of_any_type_is_stored_or_refused(tmp_path):
    emulators.fit(X, 9 * Y, "kernel", grid=range(-60, 80), cache=tmp_path).save(tmp_path / "y.npz")
    assert emulators.load(tmp_path / "y.npz").info["options"] == {"grid": [*range(-60, 80)]}
    with pytest.raises(emulators.InputError, match="smoothing must hold real numbers"):
        emulators.fit(X, Y, "kernel", smoothing=object(), cache=tmp_path)


def test_a_damaged_entry_is_recomputed(tmp_path):
    first = emulators.fit(X, Y, "kernel", cache=tmp_path)
    entries = {path: path.read_bytes() for path in tmp_path.iterdir()}
    for path, stored in entries.items():
        path.write_bytes(stored[:200] + bytes([stored[200] ^ 1]) + stored[201:])
    again = emulators.fit(X, Y, "kernel", cache=tmp_path)
    assert_array_equal(again.predict(X).mean(), first.predict(X).mean())
    assert {path: path.read_bytes() for path in tmp_path.iterdir()} == entries


def test_the_least_recently_used_entries_make_room(tmp_path, monkeypatch):
    monkeypatch.setattr("emulators._io.work.LIMIT_BYTES", 20_000)
    work = Work(cache=tmp_path)
    for stage in ("a", "b", "a", "c"):
        for path in tmp_path.iterdir():
            os.utime(path, (0, path.stat().st_mtime - 10))
        work.cached(stage, 1, None, lambda: np.zeros(1000))
    assert stages(tmp_path) == ["a", "c"]


def test_a_cache_that_cannot_be_written_is_no_error(tmp_path):
    (tmp_path / "file").touch()
    assert Work(cache=tmp_path / "file" / "cache").cached("stage", 1, None, lambda: 7) == 7
