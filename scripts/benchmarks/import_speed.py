"""`campaign import` of a million rows beside `pandas.read_csv`, start-up aside.

python scripts/benchmarks/import_speed.py [ROWS]
"""

import shutil
import sys
import tempfile
import time
from collections.abc import Callable
from pathlib import Path

import numpy as np
import pandas as pd

from campaign import import_runs

REPLICATES = 100
REPEATS = 5


def tables(rows: int) -> dict[str, pd.DataFrame]:
    rng = np.random.default_rng(0)
    x = np.repeat(rng.random((rows // REPLICATES, 5)), REPLICATES, axis=0)
    plain = pd.DataFrame(x, columns=list("abcde")).assign(y=rng.normal(size=len(x)))
    stock = (plain.drop(columns="y") * 20).astype(int).assign(y=plain.y.round(3))
    part = np.where(plain.a < 0.5, "film", "ceramic")
    return {
        "5 inputs, 17 digits": plain,
        "the same, rows shuffled": plain.sample(frac=1, random_state=0),
        "with text and seeds": plain.assign(part=part, seed=rng.integers(1, 2**30, len(x))),
        "short numbers": stock,
        "no replicates": plain.assign(a=rng.random(len(x))),
    }


def timed(work: Callable[[], object]) -> tuple[float, float]:
    wall, cpu = time.perf_counter(), time.process_time()
    work()
    return time.perf_counter() - wall, time.process_time() - cpu


def compare(path: Path) -> np.ndarray:
    """The best wall and CPU seconds of pandas, then of the import."""
    folder, times = path.with_suffix(".campaign"), []
    for _ in range(REPEATS):
        theirs = timed(lambda: pd.read_csv(path))
        times.append([theirs, timed(lambda: import_runs(path, "y", folder))])
        shutil.rmtree(folder)
    return np.min(times, axis=0)


def main(rows: int = 1_000_000) -> None:
    print(f"{rows:,} rows, pandas {pd.__version__}, best of {REPEATS}")
    print(f"{'table':26}{'MB':>5}{'pandas s':>10}{'import s':>10}{'ratio':>7}{'CPU ratio':>11}")
    with tempfile.TemporaryDirectory() as scratch:
        path = Path(scratch, "runs.csv")
        for name, frame in tables(rows).items():
            frame.to_csv(path, index=False)
            theirs, ours = compare(path)
            wall, cpu = ours / theirs
            size = path.stat().st_size / 1e6
            print(f"{name:26}{size:5.0f}{theirs[0]:10.2f}{ours[0]:10.2f}{wall:7.1f}{cpu:11.1f}")


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
