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
_MATRICES = 16  # predicted at a time; a law of up to 2,048 points caches its knots

Interval = tuple[float, float]


@dataclass(frozen=True)
class Sensitivity:
    """What `sensitivity` returns: shares of a quantity's variance over the inputs' ranges.

    Attributes
    ----------
    quantity : str
        The quantity with its output, such as ``"gain:q0.99"``.
    first : dict of str to float
        First-order indices: the share that each input explains by itself.
    total : dict of str to float
        Total indices: the share that involves each input, alone or with others.
    noise : float
        The share of the output's own variance that remains when every input is fixed.
    first_interval, total_interval : dict of str to (float, float)
        The 90% interval of each index. It includes the emulator's error.
    noise_interval : (float, float)
        The 90% interval of `noise`.
    std : float
        The standard deviation of the quantity over the ranges. If it is 0, so is every index.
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
    emulator: Emulator, quantities: Sequence[Quantity], domain: Domain, most_laws: int = 60_000
) -> list[Sensitivity]:
    """Sample until the indices are precise, or until about `most_laws` laws have been predicted.

    An interval combines the sampling error with the scatter of the indices over the emulator's
    plausible laws. Each of those is compared with the emulator on the same points, so one block of
    points is enough.
    """
    axes = max(len(domain.free), 1)
    cost = _BLOCK * (axes + 2)
    sobol = qmc.Sobol(2 * axes, rng=np.random.default_rng(0))
    most = max(most_laws // cost, _FEWEST_BLOCKS).bit_length() - 1
    blocks = np.split(sobol.random(_BLOCK << most), 1 << most)
    measure = partial(_evaluate_block, emulator, quantities, domain)

    values: list[Floats] = []
    for power in range(_FEWEST_BLOCKS.bit_length() - 1, most + 1):
        values += map(measure, blocks[len(values) : 1 << power])
        each = np.array([list(map(_estimates, block)) for block in values])
        sampling = each.var(axis=0, ddof=1) / len(each)
        if sampling.max() < _PRECISION**2:
            break
    shifts = []
    for draw in range(min(max(most_laws // (3 * cost), 6), 24)):
        k = draw % len(values)
        drawn = measure(blocks[k], 2 * draw)  # odd draws mirror even ones
        shifts.append(np.array(list(map(_estimates, drawn))) - each[k])
    margin = norm.ppf((1 + LEVEL) / 2) * np.sqrt(sampling + np.mean(np.square(shifts), axis=0))
    parts = zip(quantities, np.concatenate(values, axis=-1), margin, strict=True)
    return [_result(domain, *part) for part in parts]


def _evaluate_block(
    emulator: Emulator,
    quantities: Sequence[Quantity],
    domain: Domain,
    rows: Floats,
    draw: int | None = None,
) -> Floats:
    """Return each quantity on Saltelli's matrices, then the output's mean and variance on A and B.

    The matrices are A and B, which are the halves of `rows`, then A with each column from B.
    """

    def law_at(unit: Floats) -> Law:
        x = domain.at(unit[:, : len(domain.free)])
        if draw is None:
            return emulator.predict(x)
        return next(islice(emulator.plausible_laws(x), draw, None))

    a, b = np.split(rows, 2, axis=1)
    base = law_at(np.vstack([a, b]))
    values = [[quantity.of(base) for quantity in quantities]]
    swaps = np.eye(a.shape[1], dtype=bool)[:, None, :]
    for start in range(0, len(swaps), _MATRICES):
        law = law_at(np.concatenate(np.where(swaps[start : start + _MATRICES], b, a)))
        values.append([quantity.of(law) for quantity in quantities])
    values += [[moment] * len(quantities) for moment in (base.mean(), base.var())]
    return np.hstack(values).reshape(len(quantities), -1, _BLOCK)


def _estimates(values: Floats) -> Floats:
    """First-order indices, total indices and the share of noise, in one row."""
    sampled, means, variances = values[:-4], values[-4:-2], values[-2:]
    noise = variances.mean() / (variances.mean() + means.var() or 1.0)
    if not _spread(sampled):
        return np.append(np.zeros(2 * len(sampled[2:])), noise)
    a, b, swapped = sampled[:1], sampled[1:2], sampled[2:]
    if len(swapped) == 1:
        return np.array([1, 1, noise])
    result = sobol_indices(func={"f_A": a, "f_B": b, "f_AB": swapped[:, None]}, n=a.size)
    return np.hstack([result.first_order, result.total_order, noise])


def _spread(sampled: Floats) -> float:
    """Return the quantity's standard deviation, or 0 if it varies only by rounding."""
    spread = float(sampled[:2].std())
    return spread if spread > 1e-13 * abs(sampled[:2]).max() else 0.0


def _result(domain: Domain, quantity: Quantity, values: Floats, margin: Floats) -> Sensitivity:
    estimates = _estimates(values)
    axes = len(estimates) // 2
    estimates[:axes] = np.minimum(estimates[:axes], estimates[axes:-1])  # first order ≤ total
    rows = np.column_stack([estimates, estimates - margin, estimates + margin]).clip(0, 1).tolist()
    fixed = {name: [0.0] * 3 for name in domain.inputs}
    first = fixed | dict(zip(domain.free, rows, strict=False))
    total = fixed | dict(zip(domain.free, rows[axes:], strict=False))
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
