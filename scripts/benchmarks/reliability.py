"""Problems with known small chances of failure, which is g < 0.

The first five are from the otbenchmark collection. The last two follow Pires, Moustapha, Marelli
and Sudret, and have noise of their own.
"""

import math
from typing import NamedTuple


def lognormal(mean, std):
    return {"distribution": "lognormal", "mean": mean, "std": std}


def standard(size):
    return {f"x{j + 1}": {"distribution": "normal", "mean": 0, "std": 1} for j in range(size)}


def draw_lognormal(rng, mean, std):
    variance = math.log1p((std / mean) ** 2)
    return mean * math.exp(rng.normal(-variance / 2, math.sqrt(variance)))


def four_branch(x1, x2):
    curved = 3 + 0.1 * (x1 - x2) ** 2 - abs(x1 + x2) / math.sqrt(2)
    return min(curved, 7 / math.sqrt(2) - abs(x1 - x2))


def rp22(x1, x2):
    return 2.5 - (x1 + x2) / math.sqrt(2) + 0.1 * (x1 - x2) ** 2


def rp25(x1, x2):
    return max(x1**2 - 8 * x2 + 16, -16 * x1 + x2 + 32)


def rp8(x1, x2, x3, x4, x5, x6):
    return x1 + 2 * x2 + 2 * x3 + x4 - 5 * x5 - 5 * x6


def rp107(**x):
    return 5 * math.sqrt(10) - sum(x.values())


def resistance(r, s, rng):
    return r / draw_lognormal(rng, 1, 0.028) - s * draw_lognormal(rng, 1, 0.096)


def beam(p, length, b, h, rng):
    return 0.02 - 5 * p * length**4 / (32 * draw_lognormal(rng, 3e10, 4.5e9) * b * h**3)


class Problem(NamedTuple):
    inputs: dict
    chance: float
    runs: int
    first: int  # of the runs, those in the first design
    seeds: int


RP8 = [lognormal(120, 12)] * 4 + [lognormal(50, 10), lognormal(40, 8)]
BEAM = {
    "p": lognormal(1e4, 2e3),
    "length": lognormal(5, 0.05),
    "b": lognormal(0.15, 0.0075),
    "h": lognormal(0.3, 0.015),
}
PROBLEMS = {
    "four_branch": Problem(standard(2), 2.223e-3, 80, 20, 10),
    "rp22": Problem(standard(2), 4.207e-3, 80, 20, 10),
    "rp25": Problem(standard(2), 4.149e-5, 80, 20, 10),
    "rp8": Problem(dict(zip(standard(6), RP8, strict=True)), 7.9e-4, 150, 50, 10),
    "rp107": Problem(standard(10), 2.867e-7, 150, 50, 10),
    "resistance": Problem({"r": lognormal(5, 0.8), "s": lognormal(2, 0.6)}, 3.154e-3, 250, 50, 20),
    "beam": Problem(BEAM, 1.019e-3, 250, 50, 20),
}
