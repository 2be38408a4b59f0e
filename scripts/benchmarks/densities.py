"""The L1 error and the peaks of `auto`'s densities on the paper's toy codes.

python scripts/benchmarks/densities.py [--seeds 3] [NAME...]
"""

import argparse
import warnings

import numpy as np
from cases import CASES, make

import emulators

BINS, POINTS, TRUE_RUNS = 120, 30, 400_000


def errors(name: str, seed: int) -> tuple[float, float]:
    """The mean L1 error over new points, and the median number of peaks."""
    data, rng = make(name, seed), np.random.default_rng(seed)
    law = emulators.fit(data["x_train"], data["y_train"]).predict(data["x_test"][:POINTS])
    gaps, peaks = [], []
    for i, x in enumerate(data["x_test"][:POINTS]):
        runs = CASES[name].simulate(x, TRUE_RUNS, rng)
        counts, edges = np.histogram(runs, BINS, np.quantile(runs, [1e-4, 1 - 1e-4]))
        gaps.append(np.abs(np.diff(law[i].cdf(edges)) - counts / TRUE_RUNS).sum())
        slope = np.sign(np.diff(law[i].pdf(np.linspace(edges[0], edges[-1], 2000))))
        peaks.append(np.sum(np.diff(slope[slope != 0]) < 0))
    return float(np.mean(gaps)), float(np.median(peaks))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", default=["toy1", "toy2"])
    parser.add_argument("--seeds", type=int, default=3)
    options = parser.parse_args()
    warnings.simplefilter("ignore", emulators.ExtrapolationWarning)
    print("| case | L1 error, by seed | median peaks, by seed |\n|---|---|---|")
    for name in options.names:
        gaps, peaks = zip(*(errors(name, seed) for seed in range(options.seeds)), strict=True)
        cells = ", ".join(f"{gap:.1%}" for gap in gaps), ", ".join(f"{n:g}" for n in peaks)
        print(f"| {name} | {cells[0]} | {cells[1]} |", flush=True)


if __name__ == "__main__":
    main()
