"""Toy code 1 of Moutoussamy, Nanty and Pauwels, "Emulators for stochastic simulation codes"."""

import math


def simulate(x, rng):
    y = math.sin(x * (rng.normal(1, 1) + rng.normal(2, 1))) + rng.random()
    return y if y >= -1 else 0.0
