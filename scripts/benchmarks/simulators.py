"""Twelve small mechanistic simulators: kinetics, queues, inventories and circuits.

They guard against tuning `auto` to the nine cases. Each maps (x, runs, rng) to that many outputs.
"""

from collections.abc import Callable
from functools import partial

import cases
import numpy as np
from numpy.random import Generator


def gillespie(
    start: list[int], changes: list[list[int]], rates: Callable, end: float, n: int, rng: Generator
) -> np.ndarray:
    """The counts (species, n) at time `end` of n independent reaction networks."""
    state, step = np.repeat(np.array(start, float)[:, None], n, axis=1), np.array(changes).T
    clock, live = np.zeros(n), np.arange(n)
    while live.size:
        total = np.cumsum(np.broadcast_arrays(*rates(*state[:, live])), axis=0)
        clock[live] += rng.exponential(size=live.size) / np.maximum(total[-1], 1e-300)
        fired = (total < rng.random(live.size) * total[-1]).sum(axis=0)
        going = clock[live] < end
        live = live[going]
        state[:, live] += step[:, fired[going]]
    return state


def gene(x: np.ndarray, n: int, rng: Generator) -> np.ndarray:
    """Protein copies under bursty expression."""

    def rates(rna, protein):
        return x[0], x[1] * rna, x[2] * rna, x[3] * protein

    return gillespie([0, 0], [[1, 0], [-1, 0], [0, 1], [0, -1]], rates, 10, n, rng)[1]


def enzyme(x: np.ndarray, n: int, rng: Generator) -> np.ndarray:
    """Product of Michaelis-Menten kinetics, which saturates when the substrate runs out."""

    def rates(substrate, bound):
        return x[0] * substrate * (round(x[3]) - bound), x[1] * bound, x[2] * bound

    return 150 - gillespie([150, 0], [[-1, 1], [1, -1], [0, -1]], rates, 15, n, rng).sum(axis=0)


def toggle(x: np.ndarray, n: int, rng: Generator) -> np.ndarray:
    """Two genes that repress each other: one mode or two, and they move."""

    def rates(a, b):
        return x[0] / (1 + (b / x[2]) ** 2), a, x[1] / (1 + (a / x[2]) ** 2), b

    return gillespie([0, 0], [[1, 0], [-1, 0], [0, 1], [0, -1]], rates, 6, n, rng)[0]


def waits(gaps: np.ndarray, services: np.ndarray) -> np.ndarray:
    """Lindley's recursion along the last axis."""
    walk = np.cumsum(services - gaps, axis=-1)
    return walk - np.minimum(np.minimum.accumulate(walk, axis=-1), 0)


def queue(x: np.ndarray, n: int, rng: Generator) -> np.ndarray:
    """Mean wait of 200 customers at one server, from light traffic to overload."""
    services = rng.gamma(1 / x[2], x[2] / x[1], (n, 200))
    return waits(rng.exponential(1 / x[0], (n, 200)), services).mean(axis=1)


def tandem(x: np.ndarray, n: int, rng: Generator) -> np.ndarray:
    """Mean time through four stations in a row: the slowest one decides."""
    arrive = leave = np.cumsum(rng.exponential(1 / x[0], (n, 150)), axis=1)
    for rate in x[1:]:
        work = rng.exponential(1 / rate, (n, 150))
        done = np.cumsum(work, axis=1)
        leave = done + np.maximum.accumulate(leave - done + work, axis=1)
    return (leave - arrive).mean(axis=1)


def blocked(x: np.ndarray, n: int, rng: Generator) -> np.ndarray:
    """Calls lost by a small exchange: a low count, often zero."""
    lines = round(x[2])

    def rates(busy, lost):
        return x[0] * (busy < lines), x[0] * (busy >= lines), x[1] * busy

    return gillespie([0, 0], [[1, 0], [0, 1], [-1, 0]], rates, 15, n, rng)[1]


def stock_levels(x: np.ndarray, n: int, rng: Generator) -> tuple[np.ndarray, np.ndarray]:
    """Stock (60, n) under an (s, S) policy with a two-period lead, and the orders placed."""
    stock, levels, orders = np.full(n, x[0] + x[1]), [], [np.zeros(n), np.zeros(n)]
    for _ in range(60):
        stock = stock + orders[-2] - rng.gamma(1 / x[3] ** 2, x[2] * x[3] ** 2, n)
        position = stock + orders[-1]
        orders.append(np.where(position < x[0], x[0] + x[1] - position, 0))
        levels.append(stock)
    return np.array(levels), np.array(orders)


def inventory(x: np.ndarray, n: int, rng: Generator) -> np.ndarray:
    """Cost per period of holding, backlog and ordering."""
    levels, orders = stock_levels(x, n, rng)
    return np.maximum(levels, -x[4] * levels).mean(axis=0) + 30 * (orders > 0).mean(axis=0)


def shortage(x: np.ndarray, n: int, rng: Generator) -> np.ndarray:
    """Mean backlog, which is exactly zero in many runs."""
    return np.maximum(-stock_levels(x, n, rng)[0], 0).mean(axis=0)


def sallen_key(x: np.ndarray, n: int, rng: Generator) -> np.ndarray:
    """Gain in decibels at 1 kHz of a low-pass filter built from 5% and 10% parts."""
    r1, r2, c1, c2 = x[:, None] * (1 + [[0.05], [0.05], [0.1], [0.1]] * rng.uniform(-1, 1, (4, n)))
    s = 2j * np.pi * 1e-3  # kΩ and nF
    return -20 * np.log10(np.abs(1 + s * c2 * (r1 + r2) + s**2 * r1 * r2 * c1 * c2))


def resonator(x: np.ndarray, n: int, rng: Generator) -> np.ndarray:
    """Current in a series RLC circuit that is driven near its resonance."""
    r, inductance, c = x[:, None] * (1 + 0.04 * rng.normal(size=(3, n)))
    return 1 / np.hypot(r, inductance - 1 / c)


def amplifier(x: np.ndarray, n: int, rng: Generator) -> np.ndarray:
    """Gain of a common-emitter stage whose transistor varies widely."""
    top, bottom, collector, emitter, supply, load = x[:, None] * rng.normal(1, 0.02, (6, n))
    beta, source = 150 * rng.lognormal(0, 0.35, n), top * bottom / (top + bottom)
    current = (supply * bottom / (top + bottom) - 0.65) / (emitter + source / beta)
    return current / 0.026 * collector * load / (collector + load)


def project(x: np.ndarray, n: int, rng: Generator) -> np.ndarray:
    """The longest path through a network of eight tasks, with five runs per point."""
    a, b, c, d, e, f, g, h = x[:, None] * rng.gamma(4, 0.25, (8, n))
    return np.maximum(np.maximum(a + c, b) + np.maximum(e, f + g), a + d + g) + h


Case = partial(cases.Case, test_points=60, test_samples=4000)

SIMULATORS = {
    "gene": Case(gene, [0.3, 0.3, 0.5, 0.05], [3, 2, 6, 0.5], 60, 100),
    "enzyme": Case(enzyme, [0.001, 0.05, 0.1, 5], [0.02, 1, 1.5, 30], 60, 50),
    "toggle": Case(toggle, [25, 25, 6], [60, 60, 16], 60, 200),
    "queue": Case(queue, [0.2, 0.8, 0.2], [1, 2, 2], 50, 100),
    "tandem": Case(tandem, [0.4, 1, 1, 1, 1], [1, 3, 3, 3, 3], 100, 30),
    "blocked": Case(blocked, [1, 0.7, 3], [5, 2, 8], 80, 50),
    "inventory": Case(inventory, [5, 10, 5, 0.3, 2], [50, 60, 15, 1, 10], 80, 40),
    "shortage": Case(shortage, [20, 10, 5, 0.3], [55, 60, 15, 1], 80, 100),
    "sallen_key": Case(sallen_key, [3, 3, 10, 2], [30, 30, 100, 20], 80, 100),
    "resonator": Case(resonator, [0.2, 0.6, 0.6], [0.6, 1.5, 1.5], 60, 200),
    "amplifier": Case(amplifier, [40, 10, 1, 0.5, 9, 2], [80, 25, 5, 2, 15, 50], 40, 200),
    "project": Case(project, [1] * 8, [10] * 8, 200, 5),
}
