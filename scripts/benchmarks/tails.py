"""How often the 90% bands of small chances hold the truth, from 20 points × 200 runs.

python scripts/benchmarks/tails.py [--seeds 8] [--first-seed 0]
"""

import argparse
import warnings

import numpy as np
from scipy import stats

import emulators

CHANCES = np.array([1e-3, 1e-4, 1e-5, 1e-6])
X, AT = np.linspace(0, 1, 20)[:, None], np.array([[0.2], [0.5], [0.8]])
FAMILIES = {
    "normal": lambda x: stats.norm(3 * x, 1 + x),
    "Weibull": lambda x: stats.weibull_min(2.5, 0, 1 + 2 * x),
    "logistic": lambda x: stats.logistic(np.sin(3 * x), 0.3),
    "Gumbel": lambda x: stats.gumbel_r(5 + 2 * x, 0.5 + 0.5 * x),
    "gamma, of a varying shape": lambda x: stats.gamma(2 + 4 * x),
    "log-normal": lambda x: stats.lognorm(0.4 + 0.3 * x, 0, np.exp(x)),
    "Student, 5 degrees": lambda x: stats.t(5, 2 * x, 1 + 0.5 * x),
    "Fréchet, index 5": lambda x: stats.invweibull(5, 0, 2 + x),
}


def ratios(name: str, seed: int) -> np.ndarray:
    """The lower end, the estimate and the upper end over the true chance: (3, points, chances)."""
    runs = FAMILIES[name](X).rvs((len(X), 200), np.random.default_rng([seed, *name.encode()]))
    emulator, limits = emulators.fit(X, runs), FAMILIES[name](AT).isf(CHANCES)
    low, high = emulator.band(AT, lambda law: law.sf(limits))
    return np.array([low, emulator.predict(AT).sf(limits), high]) / CHANCES


def line(name: str, found: np.ndarray) -> None:
    low, best, high = found.reshape(3, -1, len(CHANCES))
    cells = [
        [f"{100 * share:.0f}" for share in ((low <= 1) & (high >= 1)).mean(axis=0)],
        [f"{100 * share:.0f}" for share in (high < 1).mean(axis=0)],
        *([f"{float(f'{r:.2g}'):g}" for r in np.median(end, axis=0)] for end in (best, high)),
    ]
    print(f"| {name} | " + " | ".join(" / ".join(cell) for cell in cells) + " |", flush=True)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=int, default=8)
    parser.add_argument("--first-seed", type=int, default=0)
    options = parser.parse_args()
    warnings.simplefilter("ignore", emulators.ExtrapolationWarning)
    print("Each cell is for chances of 1e-3 / 1e-4 / 1e-5 / 1e-6.\n")
    print("| law | holds, % | too low, % | estimate / truth | upper end / truth |")
    print("|---|---|---|---|---|")
    seeds, found = range(options.first_seed, options.first_seed + options.seeds), []
    for name in FAMILIES:
        found.append(np.stack([ratios(name, seed) for seed in seeds], axis=1))
        line(name, found[-1])
    line("all", np.stack(found, axis=1))


if __name__ == "__main__":
    main()
