"""Toy code 2 of Moutoussamy, Nanty and Pauwels, "Emulators for stochastic simulation codes"."""

import math


def simulate(x1, x2, x3, x4, x5, rng):
    wave = (x1 + 2 * x2 + rng.random()) * math.sin(3 * x3 - 4 * x4 + rng.normal())
    jump = 10 * x5 * rng.integers(2)
    return wave + rng.uniform(1, 2) + jump + x1 + 2 * x2 + 3 * x3 + 4 * x4 + 5 * x5
