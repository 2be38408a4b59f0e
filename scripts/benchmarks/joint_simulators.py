"""Small mechanistic simulators with several outputs or a curve, in the form of `joint_cases`."""

import numpy as np
from joint_cases import Case
from numpy.random import Generator
from scipy import sparse


def _contacts(people: int) -> sparse.csr_array:
    """A fixed network with a few hubs (Chung and Lu), and six contacts a head."""
    weights = (np.arange(people) + 5.0) ** -0.5
    chance = 6 * people * np.outer(weights, weights) / weights.sum() ** 2
    links = np.triu(np.random.default_rng(0).random((people, people)) < chance, 1)
    return sparse.csr_array((links | links.T).astype(np.float32))


def network(x: np.ndarray, n: int, rng: Generator) -> np.ndarray:
    """People infectious on each of 40 days, in a network of 300 of whom some are vaccinated."""
    contacts, rate, recovery = _contacts(300), 0.05 + 0.15 * x[0], 0.12 + 0.2 * x[1]
    ill = np.zeros((300, n), dtype=bool)
    ill[rng.integers(300, size=(3, n)), np.arange(n)] = True
    # Each person falls ill when the exposure so far passes a threshold of their own (Sellke).
    left = np.where(
        ill | (rng.random((300, n)) < 0.3 * x[2]), np.inf, rng.exponential(size=(300, n))
    )
    lasts, days = rng.geometric(recovery, (300, n)), []
    for _ in range(40):
        days.append(ill.sum(axis=0))
        left -= rate * (contacts @ ill.astype(np.float32))
        lasts -= ill
        ill = (ill & (lasts > 0)) | (left < 0)
        left[left < 0] = np.inf
    return np.array(days, float).T


def amplifier(x: np.ndarray, n: int, rng: Generator) -> np.ndarray:
    """A slew-limited amplifier's answer to a pulse, at 100 times, with its parts' tolerances."""
    parts = np.exp((0.02 + 0.06 * x[3]) * rng.normal(size=(3, n)))
    gain, pole, slew = parts * np.array([[2 * 3 ** x[0]], [1.5 * 4 ** x[1]], [0.8 + 2 * x[2]]])
    offset, inner, out, volts = 0.005 * rng.normal(size=n), np.zeros(n), np.zeros(n), []
    for step in range(1000):
        inner = inner + 0.01 * slew * np.tanh(gain * ((50 <= step < 600) + offset - out) / slew)
        out = out + 0.01 * pole * (inner - out)
        volts += [out] * (step % 10 == 0)
    return np.array(volts).T


def rectifier(x: np.ndarray, n: int, rng: Generator) -> np.ndarray:
    """A half-wave rectifier that charges its capacitor over four cycles, at 120 times."""
    size, load, peak = 1 + np.array([[0.08], [0.03], [0.02]]) * rng.normal(size=(3, n))
    size, load, peak = size * 4 ** x[0], load * 5 ** x[1], peak * (4 + 8 * x[2])
    out, volts = np.zeros(n), []
    for step in range(1200):
        forward = np.maximum(peak * np.sin(step * np.pi / 150) - 0.7 - out, 0)
        out = out + (forward / 0.08 - out / load) / size / 300
        volts += [out] * (step % 10 == 0)
    return np.array(volts).T


def rush_hour(x: np.ndarray, n: int, rng: Generator) -> np.ndarray:
    """Customers at three desks at 48 times of a day whose arrivals swell and ebb."""
    present, counts = np.zeros(n, dtype=int), []
    for step in range(480):
        swell = (1 + 4 * x[0]) * np.exp(-(((step / 480 - 0.25 - 0.25 * x[1]) / 0.12) ** 2))
        served = rng.binomial(np.minimum(present, 3), 0.08 + 0.06 * x[2])
        present = present - served + rng.poisson(0.12 * (1 + swell), n)
        counts += [present] * (step % 10 == 9)
    return np.array(counts, float).T


def tandem(x: np.ndarray, n: int, rng: Generator) -> np.ndarray:
    """Two stations in line and 200 jobs: mean wait at each, longest stay, and late jobs."""
    arrivals = rng.exponential(size=(200, n)).cumsum(axis=0)
    shape, times, waits = 0.7 + 3 * x[2], arrivals, []
    for load in 0.5 + 0.45 * x[:2]:
        service = rng.gamma(shape, load / shape, (200, n))
        work = service.cumsum(axis=0)
        done = work + np.maximum.accumulate(times - work + service)
        times, waits = done, [*waits, (done - service - times).mean(axis=0)]
    stay = times - arrivals
    return np.c_[waits[0], waits[1], stay.max(axis=0), (stay > 8).sum(axis=0)]


def _coalescences(x: np.ndarray, n: int, rng: Generator) -> np.ndarray:
    """The times (n, 19) at which 20 lineages merge, in a population that has grown."""
    lineages, growth = np.arange(20, 1, -1), 0.1 * 100 ** x[0]
    steady = rng.exponential(2 / (lineages * (lineages - 1)), (n, 19)).cumsum(axis=1)
    return 4 ** x[1] * np.log1p(growth * steady) / growth


def genealogy(x: np.ndarray, n: int, rng: Generator) -> np.ndarray:
    """Twenty genomes: their ancestor's age, variable sites, mean difference, and singletons."""
    times, runs = _coalescences(x, n, rng), np.arange(n)
    below, sites, pairs, singletons = np.ones((n, 20), dtype=int), 0, 0, 0
    for k, span in zip(range(20, 1, -1), np.diff(times, prepend=0).T, strict=True):
        mutations = rng.poisson(2 * 8 ** x[2] * span[:, None], (n, k))
        sites += mutations.sum(axis=1)
        pairs += (mutations * below * (20 - below)).sum(axis=1) / 190
        singletons += (mutations * (below == 1)).sum(axis=1)
        below = rng.permuted(below, axis=1)
        below[runs, 0] += below[:, -1]
        below = below[:, :-1]
    return np.c_[times[:, -1], sites, pairs, singletons]


def lineages(x: np.ndarray, n: int, rng: Generator) -> np.ndarray:
    """The ancestors of those twenty genomes at 30 times in the past: a count that never rises."""
    past = np.geomspace(0.005, 4, 30)
    return 1.0 + (_coalescences(x, n, rng)[..., None] > past).sum(axis=1)


def predators(x: np.ndarray, n: int, rng: Generator) -> np.ndarray:
    """Prey at 60 times of a stochastic Lotka-Volterra cycle, whose phase drifts in each run."""
    prey, hunters, counts = np.full(n, 300), np.full(n, round(100 + 100 * x[2])), []
    for step in range(300):
        eaten = rng.binomial(prey, -np.expm1(-0.0002 * hunters))
        prey = prey - eaten + rng.poisson((0.04 + 0.03 * x[0]) * prey * (prey < 5000))
        hunters = hunters + eaten - rng.binomial(hunters, 0.03 + 0.03 * x[1])
        counts += [prey] * (step % 5 == 4)
    return np.array(counts, float).T


def crack(x: np.ndarray, n: int, rng: Generator) -> np.ndarray:
    """A crack's length at 40 inspections, by Paris's law: it grows until it meets the wall."""
    length, lengths = (0.5 + x[0]) * np.exp(0.1 * rng.normal(size=n)), []
    rate = 0.015 * 3 ** x[1] * np.exp(0.2 * rng.normal(size=n))
    for _ in range(40):
        length = np.minimum(
            length + rate * length ** (1.1 + 0.4 * x[2]) * rng.gamma(4, 0.25, n), 10
        )
        lengths.append(length)
    return np.array(lengths).T


SIMULATORS = {
    "network": Case(network, 3, 60, 40, True),
    "amplifier": Case(amplifier, 4, 60, 20, True),
    "rectifier": Case(rectifier, 3, 40, 20, True),
    "rush_hour": Case(rush_hour, 3, 50, 40, True),
    "tandem": Case(tandem, 3, 50, 40, False),
    "genealogy": Case(genealogy, 3, 50, 50, False),
    "lineages": Case(lineages, 2, 40, 40, True),
    "predators": Case(predators, 3, 60, 30, True),
    "crack": Case(crack, 3, 50, 20, True),
}
