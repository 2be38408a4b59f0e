"""Sobol' indices of a quantity, from an emulator."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from itertools import islice

import numpy as np
from scipy.stats import norm, qmc, sobol_indices

from campaign._decide.domain import Domain
from campaign._decide.quantities import Quantity
from campaign._plan.space import Floats
from emulators import Emulator, Law

LEVEL = 0.9
_BLOCK = 128  # rows of the Sobol' sequence; each such block is balanced by itself
_FEWEST_BLOCKS = 4
_PRECISION = 0.005  # the standard error at which sampling stops
_PAGES = 16  # matrices at a time: a law of 2,048 points works its knots out only once

Interval = tuple[float, float]


@dataclass(frozen=True)
class Sensitivity:
    """Shares of the variance of `quantity` over the inputs' ranges, each with a 90% interval.

    first: the share that each input explains by itself.
    total: the share in which each input has a part, alone or with others.
    noise: the share of the output's own variance that is left when every input is fixed.
    std:   the standard deviation of the quantity over the ranges. If it is 0, so is every index.
    """

    quantity: str
    first: dict[str, float]
    total: dict[str, float]
    noise: float
    first_interval: dict[str, Interval]
    total_interval: dict[str, Interval]
    noise_interval: Interval
    std: float


def indices(
    emulator: Emulator, quantities: Sequence[Quantity], domain: Domain, effort: int = 60_000
) -> list[Sensitivity]:
    """Sample until the indices are precise, or until about `effort` laws have been predicted.

    An interval adds the sampling error to the scatter of the indices over the emulator's draws of
    what the true simulator may be. Each draw is set against the emulator on the same points, so
    that a single block of them is enough.
    """
    axes = max(len(domain.free), 1)
    cost = _BLOCK * (axes + 2)
    sobol = qmc.Sobol(2 * axes, rng=np.random.default_rng(0))
    most = max(effort // cost, _FEWEST_BLOCKS).bit_length() - 1
    blocks = np.split(sobol.random(_BLOCK << most), 1 << most)
    measure = partial(_measure, emulator, quantities, domain)

    values: list[Floats] = []
    for power in range(_FEWEST_BLOCKS.bit_length() - 1, most + 1):
        values += map(measure, blocks[len(values) : 1 << power])
        each = np.array([list(map(_estimates, block)) for block in values])
        sampling = each.var(axis=0, ddof=1) / len(each)
        if sampling.max() < _PRECISION**2:
            break
    shifts = []
    for draw in range(min(max(effort // (3 * cost), 6), 24)):
        k = draw % len(values)
        drawn = measure(blocks[k], 2 * draw)  # odd draws mirror even ones
        shifts.append(np.array(list(map(_estimates, drawn))) - each[k])
    reach = norm.ppf((1 + LEVEL) / 2) * np.sqrt(sampling + np.mean(np.square(shifts), axis=0))
    parts = zip(quantities, np.concatenate(values, axis=-1), reach, strict=True)
    return [_by_name(domain, *part) for part in parts]


def _measure(
    emulator: Emulator,
    quantities: Sequence[Quantity],
    domain: Domain,
    rows: Floats,
    draw: int | None = None,
) -> Floats:
    """For each quantity: its values on Saltelli's matrices; then the mean and variance on A and B.

    The matrices are A and B, which are the halves of `rows`, then A with each column from B.
    """

    def law_at(unit: Floats) -> Law:
        x = domain.at(unit[:, : len(domain.free)])
        return (
            emulator.predict(x)
            if draw is None
            else next(islice(emulator.plausible_laws(x), draw, None))
        )

    a, b = np.split(rows, 2, axis=1)
    plain = law_at(np.vstack([a, b]))
    values = [[quantity.of(plain) for quantity in quantities]]
    swaps = np.eye(a.shape[1], dtype=bool)[:, None, :]
    for start in range(0, len(swaps), _PAGES):
        law = law_at(np.concatenate(np.where(swaps[start : start + _PAGES], b, a)))
        values.append([quantity.of(law) for quantity in quantities])
    values += [[moment] * len(quantities) for moment in (plain.mean(), plain.var())]
    return np.hstack(values).reshape(len(quantities), -1, _BLOCK)


def _estimates(values: Floats) -> Floats:
    """First-order indices, total indices and the share of noise, in one row."""
    pages, means, variances = values[:-4], values[-4:-2], values[-2:]
    noise = variances.mean() / (variances.mean() + means.var() or 1.0)
    if not _spread(pages):
        return np.append(np.zeros(2 * len(pages[2:])), noise)
    a, b, swapped = pages[:1], pages[1:2], pages[2:]
    if len(swapped) == 1:
        return np.array([1, 1, noise])
    result = sobol_indices(func={"f_A": a, "f_B": b, "f_AB": swapped[:, None]}, n=a.size)
    return np.hstack([result.first_order, result.total_order, noise])


def _spread(pages: Floats) -> float:
    """Zero where the quantity varies by no more than rounding."""
    spread = float(pages[:2].std())
    return spread if spread > 1e-13 * abs(pages[:2]).max() else 0.0


def _by_name(domain: Domain, quantity: Quantity, values: Floats, reach: Floats) -> Sensitivity:
    estimates = _estimates(values)
    axes = len(estimates) // 2
    estimates[:axes] = np.minimum(estimates[:axes], estimates[axes:-1])  # as the true ones are
    rows = np.column_stack([estimates, estimates - reach, estimates + reach]).clip(0, 1).tolist()
    idle = {name: [0.0] * 3 for name in domain.inputs}
    first = idle | dict(zip(domain.free, rows, strict=False))
    total = idle | dict(zip(domain.free, rows[axes:], strict=False))
    return Sensitivity(
        str(quantity),
        {name: row[0] for name, row in first.items()},
        {name: row[0] for name, row in total.items()},
        rows[-1][0],
        {name: (row[1], row[2]) for name, row in first.items()},
        {name: (row[1], row[2]) for name, row in total.items()},
        (rows[-1][1], rows[-1][2]),
        _spread(values[:-4]),
    )
