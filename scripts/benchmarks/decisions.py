"""Check `sensitivity` and `optimize` against answers that come from the simulators themselves.

`python decisions.py [SEEDS]` exits with 1 if an index is off by more than 0.03, or an optimum by
more than 2% of the quantity's range.
"""

import sys
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from cases import make
from scipy import stats

import campaign
import emulators
from campaign._decide.domain import Domain
from emulators import Input

TOY2 = {f"x{j}": Input(0, 1) for j in range(1, 6)}


def toy2_mean_and_q90(x: np.ndarray) -> np.ndarray:
    """From 4,096 runs at each of the points (5, n). All points share their random numbers."""
    u = stats.qmc.Sobol(4, rng=0).random(4096).T
    phase, answers = stats.norm.ppf(u[1]), []
    for x1, x2, x3, x4, x5 in np.array_split(x[:, :, None], 64, axis=1):
        wave = (x1 + 2 * x2 + u[0]) * np.sin(3 * x3 - 4 * x4 + phase)
        y = wave + 1 + u[2] + 10 * x5 * (u[3] < 0.5) + x1 + 2 * x2 + 3 * x3 + 4 * x4 + 5 * x5
        answers.append([y.mean(axis=1), np.quantile(y, 0.9, axis=1)])
    return np.hstack(answers)


def check_indices(seeds: range) -> bool:
    truth = stats.sobol_indices(func=toy2_mean_and_q90, n=2048, dists=[stats.uniform()] * 5, rng=0)
    cases = (make("toy2", seed) for seed in seeds)
    fits = [emulators.fit(case["x_train"], case["y_train"], inputs=TOY2) for case in cases]
    worst = []
    for row, of in enumerate(["mean", "q0.9"]):
        true = np.concatenate([truth.first_order[row], truth.total_order[row]])
        results = [campaign.sensitivity(emulator, of) for emulator in fits]
        found = np.array([[*r.first.values(), *r.total.values()] for r in results])
        ends = np.array([[*r.first_interval.values(), *r.total_interval.values()] for r in results])
        held = np.mean((ends[..., 0] <= true) & (true <= ends[..., 1]))
        worst.append(abs(found - true).max())
        print(f"toy2 {of}: worst error of an index {worst[-1]:.4f}; intervals hold {held:.0%}")
    return max(worst) <= 0.03


def branin(a, b):
    """Three equal minima of the mean, of which the noise favours one."""
    bowl = (b - 5.1 * a**2 / (4 * np.pi**2) + 5 * a / np.pi - 6) ** 2
    return stats.norm(bowl + 10 * (1 - 1 / (8 * np.pi)) * np.cos(a) + 10, 4 + 2 * (a + 5))


def reactor(rate, stages, catalyst):
    """A skewed yield of a log input, a whole number and a choice."""
    shift = np.select([catalyst == "nickel", catalyst == "platinum"], [0.4, -0.3], 0.0)
    height = np.select([catalyst == "nickel", catalyst == "platinum"], [1.0, 1.25], 0.8)
    peak = np.exp(-((np.log10(rate) - shift) ** 2) - (stages - 5) ** 2 / 18)
    return stats.lognorm(0.1 + 0.03 * stages, scale=1 + 4 * height * peak)


def beam(width, depth):
    """Strength less a Gumbel load."""
    return stats.gumbel_l(width * depth**2 - 6 - width, 0.3 + 0.2 * depth)


class Problem(NamedTuple):
    """`true` gives the quantity to minimise from the inputs and their true law."""

    law: Callable
    inputs: dict[str, Input]
    question: dict
    true: Callable
    chance: Callable = lambda law: 0 * law.mean()  # held to 1%


PROBLEMS = {
    "branin, lowest q0.95": Problem(
        branin,
        {"a": Input(-5, 10), "b": Input(0, 15)},
        {"of": "q0.95"},
        lambda x, law: law.ppf(0.95),
    ),
    "reactor, highest q0.1": Problem(
        reactor,
        {
            "rate": Input(0.03, 30, log=True),
            "stages": Input(1, 8, integer=True),
            "catalyst": Input(choices=("iron", "nickel", "platinum")),
        },
        {"of": "q0.1", "maximize": True},
        lambda x, law: -law.ppf(0.1),
    ),
    "beam, least depth with P(margin ≤ 0) ≤ 1%": Problem(
        beam,
        {"width": Input(1, 3), "depth": Input(1, 4)},
        {"of": "depth", "limits": ["below:0 <= 1%"]},
        lambda x, law: x["depth"],
        lambda law: law.cdf(0),
    ),
}


def check_optimum(name: str, seeds: range) -> bool:
    """With 100 points × 100 runs, against the best of a dense grid."""
    law, inputs, question, true, chance = PROBLEMS[name]
    domain, axes = Domain(inputs), len(inputs)
    steps = np.linspace(0, 1, round(4e5 ** (1 / axes)))
    grid = domain.at(np.reshape(np.meshgrid(*[steps] * axes), (axes, -1)).T)
    values = true(grid, law(**grid))
    best = values[chance(law(**grid)) <= 0.01].min()
    gaps, chances = [], []
    for seed in seeds:
        x = domain.at(stats.qmc.LatinHypercube(axes, rng=seed).random(100))
        y = law(**x).rvs((100, 100), random_state=seed).T
        found = campaign.optimize(emulators.fit(x, y, inputs=inputs), **question).inputs
        point = {key: np.array([value]) for key, value in found.items()}
        gaps.append(abs(true(point, law(**point))[0] - best) / np.ptp(values))
        chances.append(chance(law(**point))[0])
    limit = f"; true chance {min(chances):.2%} to {max(chances):.2%}" * ("limits" in question)
    print(f"{name}: worst gap {max(gaps):.2%} of the range{limit}")
    return max(gaps) <= 0.02


if __name__ == "__main__":
    seeds = range(int(sys.argv[1]) if sys.argv[1:] else 5)
    passed = [check_indices(seeds), *(check_optimum(name, seeds) for name in PROBLEMS)]
    sys.exit(not all(passed))
