"""Sobol' indices of a quantity, from an emulator."""

from collections.abc import Callable
from dataclasses import dataclass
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
_CHUNK = 2048  # a law of this many points works its knots out once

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
    emulator: Emulator, quantity: Quantity, domain: Domain, effort: int = 100_000
) -> Sensitivity:
    """Sample until the indices are precise, or until about `effort` laws have been predicted.

    An interval adds the sampling error to the scatter of the indices over the emulator's draws of
    what the true simulator may be. Each draw is set against the emulator on the same points, so
    that a single block of them is enough.
    """
    free = domain.free
    axes = max(len(free), 1)
    sobol = qmc.Sobol(2 * axes, rng=np.random.default_rng(0))
    cost = _BLOCK * (axes + 2)

    def measure(block: Floats, draw: int | None = None) -> Floats:
        def law(unit: Floats) -> Law:
            x = domain.at(unit[:, : len(free)])
            if draw is None:
                return emulator.predict(x)
            return next(islice(emulator._draws(x), 2 * draw, None))  # odd draws mirror even ones

        return _measure(law, quantity, block)

    blocks: list[Floats] = []
    values: list[Floats] = []
    while True:
        for _ in range(len(blocks) or _FEWEST_BLOCKS):
            blocks.append(_pages(sobol.random(_BLOCK) if blocks else sobol.random_base2(7)))
            values.append(measure(blocks[-1]))
        each = np.array([_estimates(block) for block in values])
        sampling = each.var(axis=0, ddof=1) / len(each)
        if sampling.max() < _PRECISION**2 or 2 * len(blocks) * cost > effort:
            break
    draws = np.arange(np.clip(effort // (4 * cost), 6, 24))
    shifts = [
        _estimates(measure(blocks[k % len(blocks)], k)) - each[k % len(blocks)] for k in draws
    ]
    reach = norm.ppf((1 + LEVEL) / 2) * np.sqrt(sampling + np.mean(np.square(shifts), axis=0))
    return _by_name(quantity, domain, np.concatenate(values, axis=-1), reach)


def _pages(rows: Floats) -> Floats:
    """Saltelli's matrices A and B, then A with each of its columns taken from B."""
    a, b = np.split(rows, 2, axis=1)
    swapped = np.where(np.eye(a.shape[1], dtype=bool)[:, None, :], b, a)
    return np.concatenate([[a, b], swapped])


def _measure(law_at: Callable[[Floats], Law], quantity: Quantity, pages: Floats) -> Floats:
    """The quantity on each page; then the mean, and the variance, on pages A and B."""
    unit = pages.reshape(-1, pages.shape[-1])
    plain = law_at(unit[: 2 * _BLOCK])
    rest = [law_at(unit[start : start + _CHUNK]) for start in range(2 * _BLOCK, len(unit), _CHUNK)]
    parts = [*map(quantity.of, [plain, *rest]), plain.mean(), plain.var()]
    return np.concatenate(parts).reshape(-1, _BLOCK)


def _estimates(values: Floats) -> Floats:
    """First-order indices, total indices and the share of noise, in one row."""
    pages, means, variances = values[:-4], values[-4:-2], values[-2:]
    noise = variances.mean() / (variances.mean() + means.var() or 1.0)
    if not _spread(pages):
        return np.append(np.zeros(2 * len(pages[2:])), noise)
    result = sobol_indices(
        func={"f_A": pages[:1], "f_B": pages[1:2], "f_AB": pages[2:, None]}, n=pages.shape[1]
    )
    return np.hstack([result.first_order, result.total_order, noise])


def _spread(pages: Floats) -> float:
    """Zero where the quantity varies by no more than rounding."""
    spread = float(pages[:2].std())
    return spread if spread > 1e-13 * abs(pages[:2]).max() else 0.0


def _by_name(quantity: Quantity, domain: Domain, values: Floats, reach: Floats) -> Sensitivity:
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
