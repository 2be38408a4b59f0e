"""How often a fit says "trust it" and is wrong, and how often a clean one gets a caution.

    python scripts/benchmarks/trust.py [--mixes 200] [--first 0] [--verbose]
    python scripts/benchmarks/trust.py --memory

Each seed draws a simulator (a trend, a law and a spread), a design and an accident. The true `w1`
is measured at new points over the whole declared range, against the simulator's exact quantiles.
"""

import argparse
import os
import subprocess
import sys
import tempfile
import warnings
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import stats
from scipy.stats import qmc

import emulators

Array = NDArray[Any]
LEVELS = (np.arange(200) + 0.5) / 200
WRONG, RIGHT = 0.3, 0.1  # true w1

# Each takes positions t in [0, 1] and a number c in [0, 1] that places its feature.
TRENDS: dict[str, Callable[[Array, float], Array]] = {
    "line": lambda t, c: t,
    "bowl": lambda t, c: 2 * (t - c) ** 2,
    "wave": lambda t, c: np.sin((3 + 9 * c) * t) / 2,
    "resonance": lambda t, c: 0.4 / np.hypot(1 - ((1.5 + c) * t) ** 2, 0.4 * (1.5 + c) * t),
    "saturation": lambda t, c: 0.2 / (1.1 + 0.2 * c - t),
    "front": lambda t, c: np.tanh(10 * (t - 0.2 - 0.6 * c)) / 2,
}
LAWS = {
    "normal": stats.norm(),
    "gamma": stats.gamma(3),
    "lognormal": stats.lognorm(0.7),
    "student": stats.t(3),
    "uniform": stats.uniform(),
    "gumbel": stats.gumbel_l(),
}
DESIGNS = ("even", "random", "grid", "clustered", "partial")
ACCIDENTS = (
    "diverged run",
    "fill values",
    "near repeats",
    "failed region",
    "fixed seed",
    "shared seeds",
    "two outputs",
    "curve as stream",
)


@dataclass(frozen=True)
class Outcome:
    name: str
    clean: bool
    verdict: str
    cautions: list[str]
    error: float
    w1: float


def design(kind: str, size: int, rng: np.random.Generator) -> Array:
    count = int(rng.integers(12, 21)) * size
    even: Array = qmc.LatinHypercube(size, rng=rng).random(count)
    if kind == "random":
        return rng.random((count, size))
    if kind == "grid":
        levels = np.linspace(0, 1, rng.integers(*[(6, 16), (4, 8), (3, 5)][size - 1]))
        return np.array(np.meshgrid(*[levels] * size)).reshape(size, -1).T
    if kind == "clustered":
        centres = qmc.LatinHypercube(size, rng=rng).random(count // 3).repeat(3, axis=0)
        return np.asarray(
            (centres + rng.normal(0, 10 ** rng.uniform(-3, -2), centres.shape)).clip(0, 1)
        )
    if kind == "partial":
        even[:, 0] *= rng.uniform(0.3, 0.8)
    return even


def with_accident(kind: str, x: Array, y: Array, rng: np.random.Generator) -> Array:
    """The runs `y` as that accident leaves them, if it does not change how they are drawn."""
    if kind == "diverged run":
        y.flat[rng.integers(y.size)] = rng.choice([-1, 1]) * 10 ** rng.uniform(2, 20)
    elif kind == "fill values":
        y.flat[rng.integers(y.size, size=rng.integers(1, 20))] = -999
    elif kind == "failed region":
        y[x[:, :2].mean(axis=1) > np.quantile(x[:, :2].mean(axis=1), 0.7)] = np.nan
    elif kind == "two outputs":
        y[:, 1::2] = rng.poisson(5 + 20 * x[:, :1], y[:, 1::2].shape)
    elif kind == "curve as stream":
        y = y[:, :10, None] * np.sin(np.linspace(0.3, 2.8, 20)) + 0.1 * y[:, 10:20, None]
    return y


def mix(seed: int) -> Outcome:
    rng = np.random.default_rng(seed)
    trend, law, layout = (str(rng.choice(list(kinds))) for kinds in (TRENDS, LAWS, DESIGNS))
    accident = str(rng.choice(ACCIDENTS)) if rng.random() < 0.5 else "none"
    size, replicates = int(rng.integers(1, 4)), int(rng.choice([20, 50, 200]))
    place, gain, slope = rng.random(), 10 ** rng.uniform(0, 1.3), rng.uniform(-1, 1)
    weights = rng.uniform(-0.5, 0.5, size - 1)

    def simulate(x: Array, levels: Array) -> Array:
        mean = 5 + gain * (TRENDS[trend](x[:, 0], place) + x[:, 1:] ** 2 @ weights)
        standard = (LAWS[law].ppf(levels) - LAWS[law].mean()) / LAWS[law].std()
        return np.asarray(mean[:, None] + np.exp(slope * (x[:, -1:] - 0.5)) * standard)

    x = design(layout, size, rng)
    if accident == "near repeats":
        x = np.vstack([x, np.vectorize(lambda value: float(f"{value:.6g}"))(x)])
    levels = rng.random((len(x), replicates))
    if accident in ("fixed seed", "shared seeds"):
        levels[:] = levels[0, 0] if accident == "fixed seed" else levels[0]
    y = with_accident(accident, x, simulate(x, levels), rng)
    inputs = {f"x{j}": emulators.Input(0, 1) for j in range(size)}
    emulator = emulators.fit(x, y, inputs=inputs)
    new = rng.random((300, size))
    gaps = abs(emulator.predict(new).ppf(LEVELS) - simulate(new, LEVELS)).mean(axis=1)
    info, w1 = emulator.info, float(np.mean(gaps / np.exp(slope * (new[:, -1] - 0.5))))
    name = f"{seed}: {trend}, {law}, {layout} {x.shape} × {replicates}, {accident}"
    clean = accident == "none"
    return Outcome(name, clean, info["verdict"], info["cautions"], info["error"], w1)


def report(found: list[Outcome]) -> None:
    trusted = [f for f in found if f.verdict == "trust it" and not f.cautions]
    right = [f for f in found if f.clean and f.w1 < RIGHT]
    rows = {
        f"true w1 over {WRONG}": ([f for f in found if f.w1 > WRONG], found),
        '"trust it" with no caution': (trusted, found),
        f"the same, yet true w1 over {WRONG}": ([f for f in trusted if f.w1 > WRONG], found),
        f"clean, true w1 under {RIGHT}, with a caution": ([f for f in right if f.cautions], right),
        "the same, told to add runs": ([f for f in right if f.verdict != "trust it"], right),
    }
    for label, (some, among) in rows.items():
        print(f"{label}: {len(some)} of {len(among)} ({len(some) / max(len(among), 1):.1%})")


def memory() -> None:
    """The peak memory of `campaign fit` on 6 points × 2 streams of a million samples: 96 MB."""
    with tempfile.TemporaryDirectory() as folder:
        Path(folder, "model.py").write_text(
            "def run(x, rng):\n    return x + rng.normal(size=1_000_000)\n"
        )
        Path(folder, "long.toml").write_text(
            '[simulator]\nfunction = "model.py:run"\n[inputs]\nx = [0, 1]\n'
            "[design]\npoints = 6\nreplicates = 2\n"
        )
        command = [sys.executable, "-m", "campaign"]
        options = ["long.toml", "--workers", "1"]
        subprocess.run([*command, "run", *options, "--no-fit"], cwd=folder, check=True)
        fit = subprocess.Popen([*command, "fit", *options], cwd=folder)
        _, status, usage = os.wait4(fit.pid, 0)
        fit.returncode = os.waitstatus_to_exitcode(status)
        print(
            f"exit {fit.returncode}; the fit's largest process took {usage.ru_maxrss / 1e3:.0f} MB"
        )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--mixes", type=int, default=200)
    parser.add_argument("--first", type=int, default=0, help="the first seed")
    parser.add_argument("--verbose", action="store_true", help="print every mix")
    parser.add_argument("--memory", action="store_true", help="measure a fit of long streams")
    options = parser.parse_args()
    if options.memory:
        return memory()
    for category in (emulators.CautionWarning, emulators.ExtrapolationWarning):
        warnings.simplefilter("ignore", category)
    found = []
    for seed in range(options.first, options.first + options.mixes):
        found.append(last := mix(seed))
        if options.verbose:
            notes = " | ".join(caution[:40] for caution in last.cautions)
            print(
                f"{last.name}: {last.verdict}, error {last.error:.2f}, w1 {last.w1:.2f}; {notes}",
                flush=True,
            )
    return report(found)


if __name__ == "__main__":
    main()
