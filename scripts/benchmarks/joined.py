"""`propagate` on joined conditions: `python scripts/benchmarks/joined.py [--seeds N]`.

Each case has two outputs of three uniform inputs, and 40 points. The truth is from 4,000,000 runs.
The rows say how far the chance is from it, and how often the 90% interval holds it.
"""

import argparse
import tempfile
import time
import warnings
from collections import defaultdict
from unittest import mock

import numpy as np
import pandas as pd
from scipy.stats import qmc

import campaign
import emulators

SCATTER = {"deterministic": 0, "quiet": 0.05, "skewed": 0.15, "noisy": 0.4}
CONDITIONS = ("u < 1.3 and v < 1.3", "u > 2.6 or v > 3.5", "u > 1.5 and v > 1.6", "u > v + 1.5")


def simulate(case, a, b, c, rng):
    first, second = rng.normal(size=(2, len(a)))
    if case == "skewed":
        first = rng.gamma(2, size=len(a)) - 2
    second = (-0.7 if case == "skewed" else 0.5) * first + 0.8 * second
    return {
        "u": 2 * a + np.sin(3 * b) * c + SCATTER[case] * first,
        "v": 3 * (1 - a) * np.exp(-b) + c + SCATTER[case] * (1 + c) * second,
    }


def imported(case, seed, folder):
    rng = np.random.default_rng(seed)
    points = qmc.LatinHypercube(3, rng=rng).random(40).repeat(30 if SCATTER[case] else 1, axis=0)
    runs = pd.DataFrame(points, columns=[*"abc"]).assign(**simulate(case, *points.T, rng))
    campaign.import_runs(runs, [*"uv"], folder)
    return campaign.open(folder)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=int, default=3)
    seeds, found = range(parser.parse_args().seeds), defaultdict(list)
    warnings.simplefilter("ignore")
    rng, inputs = np.random.default_rng(99), dict.fromkeys("abc", (0, 1))
    for case in SCATTER:
        runs = simulate(case, *rng.random((3, 4_000_000)), rng)
        for seed in seeds:
            with tempfile.TemporaryDirectory() as folder:
                study = imported(case, seed, f"{folder}/runs.campaign")
                for text in CONDITIONS:
                    truth = emulators.Expression(text).evaluate(runs).mean()
                    for way, rarest in (("whole runs", 0.002), ("margin alone", 1)):
                        started = time.process_time()
                        with mock.patch("campaign._decide.risk.RAREST_CHANCE", rarest):
                            risk = campaign.propagate(study, text, inputs=inputs)
                        ratios = np.array([risk.value, *risk.interval]) / truth
                        found[way].append(ratios)
                        seconds = time.process_time() - started
                        print(f"{case} {seed}, {text}, {way}: {ratios.round(3)}, {seconds:.0f} s")
    for way, rows in found.items():
        value, low, high = np.transpose(rows)
        print(
            f"{way}: median error {np.median(abs(value - 1)):.1%}, worst {max(abs(value - 1)):.0%};"
            f" {np.sum((low <= 1) & (high >= 1))} of {len(rows)} intervals hold the truth,"
            f" with a median width of {np.median(high - low):.0%}"
        )


if __name__ == "__main__":
    main()
