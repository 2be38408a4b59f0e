"""How `auto` scales, in CPU time: python scripts/benchmarks/auto_speed.py [--large]."""

import argparse
import resource
import timeit
import warnings
from collections.abc import Callable
from time import process_time

import numpy as np
from cases import CASES, make
from scipy import stats
from score import LEVELS, score

import emulators


def seconds(function: Callable[[], object], number: int = 1, repeat: int = 1) -> float:
    return min(timeit.repeat(function, timer=process_time, number=number, repeat=repeat)) / number


def fitted(**sizes: int) -> tuple[emulators.Emulator, float, dict[str, np.ndarray]]:
    data = make("toy2", 0, {"toy2": CASES["toy2"]._replace(**sizes)})
    start = process_time()
    emulator = emulators.fit(data["x_train"], data["y_train"])
    return emulator, process_time() - start, data


def peak_gigabytes() -> float:
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**20


def queries() -> None:
    fitted(points=5, replicates=5)  # so that imports are not timed
    emulator, base, _ = fitted()
    point, many = {f"x{j}": 0.4 for j in range(1, 6)}, np.random.default_rng(0).random((100_000, 5))
    scipy = seconds(lambda: stats.norm(0, 1).ppf(0.99), 100, 5)
    one = seconds(lambda: emulator.predict(point).ppf(0.99), 100, 5)
    each = seconds(lambda: emulator.predict(many).ppf(0.99)) / len(many)
    band = seconds(lambda: emulator.band(point, lambda law: law.ppf(0.99)), repeat=2)
    print(f"one query: {1e3 * one:.2f} ms, {one / scipy:.1f} times SciPy's normal quantile")
    print(f"100,000 at once: {1e6 * each:.0f} µs each, {one / each:.0f} times faster per point")
    print(f"peak memory: {peak_gigabytes():.2f} GB; one band: {band / one:.0f} single queries")
    print(f"fit: {base:.1f} s; ten times the replicates: {fitted(replicates=4000)[1] / base:.1f}×")


def large() -> None:
    emulator, took, data = fitted(points=10_000, replicates=20)
    w1 = score(emulator.predict(data["x_test"]).ppf(LEVELS), data["y_test"])["w1"]
    print(f"10,000 points × 20 runs: {took:.0f} s, {peak_gigabytes():.2f} GB, w1 {w1:.3f}")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--large", action="store_true", help="fit 10,000 points instead")
    warnings.simplefilter("ignore", emulators.ExtrapolationWarning)
    (large if parser.parse_args().large else queries)()
