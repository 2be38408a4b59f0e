"""Sobol' indices and Shapley effects of a quantity, from an emulator."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import partial
from itertools import chain, islice
from typing import Any

import numpy as np
from scipy.special import ndtri
from scipy.stats import norm, qmc, sobol_indices

from campaign._decide import resampling
from campaign._decide.assumptions import sampling_tails
from campaign._decide.quantities import Quantity
from campaign._plan.space import Floats
from campaign._spec.distribution import InputDistribution
from campaign._util.tabular import Tabular, with_ends
from emulators import Emulator, Law

LEVEL = 0.9
_BLOCK = 128  # rows of the Sobol' sequence; each such block is balanced by itself
_FEWEST_BLOCKS = 4
_PRECISION = 0.005  # the standard error at which sampling stops
_MATRICES = 16  # predicted at a time; a law of up to 2,048 points caches its knots

Interval = tuple[float, float]


@dataclass(frozen=True)
class Sensitivity(Tabular):
    """What `sensitivity` returns: shares of a quantity's variance over the inputs' scatter.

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
        The standard deviation of the quantity over the inputs. If it is 0, so is every index.
    assumed : dict of str to str
        The inputs' distributions and correlations, in words.
    shapley : dict of str to float, or None
        Where inputs are correlated, their Shapley effects: fair shares, which add up to 1. `first`
        then includes what an input explains through the others, and `total` leaves that out.
    shapley_interval : dict of str to (float, float), or None
        The 90% interval of each Shapley effect.
    along : str or None
        For a curve, the name of its coordinate.
    coordinates : list of float, or None
        Where along a curve the `steps` lie: at up to 21 of its own.
    steps : list of Sensitivity, or None
        The result at each of those. The other attributes are then their means, weighted by the
        quantity's variance at each step.
    is_resolved : bool
        False if the quantity varies by no more than the emulator's own error could make it. It may
        then be constant, so each index has the interval 0 to 1.
    """

    quantity: str
    first: dict[str, float]
    total: dict[str, float]
    noise: float
    first_interval: dict[str, Interval]
    total_interval: dict[str, Interval]
    noise_interval: Interval
    std: float
    assumed: dict[str, str] = field(default_factory=dict)
    shapley: dict[str, float] | None = None
    shapley_interval: dict[str, Interval] | None = None
    along: str | None = None
    coordinates: list[float] | None = None
    steps: "list[Sensitivity] | None" = None
    is_resolved: bool = True

    def _columns(self) -> dict[str, Any]:
        """A row for each input, or for a curve one for each input at each of the `steps`."""
        if self.steps and self.coordinates:
            tables = [step._columns() for step in self.steps]
            joined = {key: [cell for table in tables for cell in table[key]] for key in tables[0]}
            along = f"curve_{self.along}" if self.along in joined else str(self.along)
            return {along: np.repeat(self.coordinates, len(self.first)), **joined}
        columns = {"input": list(self.first)}
        for kind in ["first", "total"] + ["shapley"] * bool(self.shapley):
            shares, intervals = getattr(self, kind), getattr(self, f"{kind}_interval")
            columns |= with_ends(kind, shares.values(), intervals.values())
        return columns | {"assumed": [self.assumed.get(name) for name in self.first]}

    def _remarks(self) -> list[str]:
        return [f"Shares of the variance of {self.quantity}, with 90% intervals"]


@sampling_tails()
def indices(
    emulator: Emulator,
    quantities: Sequence[Quantity],
    inputs: InputDistribution,
    most_laws: int = 60_000,
    fewest_draws: int = 6,
) -> list[Sensitivity]:
    """Sample until the indices are precise, or until about `most_laws` laws have been predicted.

    An interval combines the sampling error with the scatter of the indices over the emulator's
    plausible laws. Each of those is compared with the emulator on the same points, so one block of
    points is enough.
    """
    axes = max(len(inputs.free), 1)
    cost = _BLOCK * (axes + 2)  # correlated inputs take about three times that
    sobol = qmc.Sobol(2 * axes, rng=np.random.default_rng(0))
    most = max(most_laws // cost, _FEWEST_BLOCKS).bit_length() - 1
    blocks = np.split(sobol.random(_BLOCK << most), 1 << most)
    measure = partial(_evaluate_block, emulator, quantities, inputs)
    estimates = partial(_estimates, is_independent=inputs.is_independent)

    values: list[Floats] = []
    for power in range(_FEWEST_BLOCKS.bit_length() - 1, most + 1):
        values += map(measure, blocks[len(values) : 1 << power])
        each = np.array([list(map(estimates, block)) for block in values])
        sampling = each.var(axis=0, ddof=1) / len(each)
        if sampling.max() < _PRECISION**2:
            break
    shifts, errors = [], []
    for draw in range(min(max(most_laws // (3 * cost), fewest_draws), 24)):
        k = draw % len(values)
        drawn = measure(blocks[k], 2 * draw)  # odd draws mirror even ones
        shifts.append(np.array(list(map(estimates, drawn))) - each[k])
        errors.append((drawn - values[k])[:, :2].var(axis=(1, 2)))
    score = norm.ppf((1 + LEVEL) / 2)
    margin = score * np.sqrt(sampling + np.mean(np.square(shifts), axis=0))
    least = score * np.sqrt(np.mean(errors, axis=0))
    parts = zip(quantities, np.concatenate(values, axis=-1), margin, least, strict=True)
    return [_result(inputs, *part) for part in parts]


def _evaluate_block(
    emulator: Emulator,
    quantities: Sequence[Quantity],
    inputs: InputDistribution,
    rows: Floats,
    draw: int | None = None,
) -> Floats:
    """Return each quantity on Saltelli's matrices, then the output's mean and variance on A and B.

    The matrices are A and B, which are the halves of `rows`, then A with each input redrawn.
    Correlated inputs add those of `each_kept` and of `more_and_more_kept`.
    """

    def law_at(scores: Floats) -> Law:
        x = inputs.at_scores(scores)
        if draw is None:
            return emulator.predict(x)
        return next(islice(emulator.plausible_laws(x), draw, None))

    halves = np.split(ndtri(rows.clip(1e-12, 1 - 1e-12)), 2, axis=1)
    a, b = (inputs.scores_at(half[:, : len(inputs.free)]) for half in halves)
    base = law_at(np.vstack([a, b]))
    values = [[quantity.of(base) for quantity in quantities]]
    kinds = [resampling.each_redrawn, resampling.each_kept, resampling.more_and_more_kept]
    matrices = chain(
        *(kind(a, b, inputs.covariance) for kind in kinds[: 1 if inputs.is_independent else 3])
    )
    while some := list(islice(matrices, _MATRICES)):
        law = law_at(np.concatenate(some))
        values.append([quantity.of(law) for quantity in quantities])
    values += [[moment] * len(quantities) for moment in (base.mean(), base.var())]
    return np.hstack(values).reshape(len(quantities), -1, _BLOCK)


def _estimates(values: Floats, is_independent: bool) -> Floats:
    """First-order indices, total indices, any Shapley effects and the share of noise, in a row."""
    sampled, means, variances = values[:-4], values[-4:-2], values[-2:]
    noise = variances.mean() / (variances.mean() + means.var() or 1.0)
    a, b, moved = sampled[:1], sampled[1:2], sampled[2:]
    if not _spread(sampled):
        return np.append(np.zeros(2 * len(moved) if is_independent else len(moved) + 1), noise)
    if not is_independent:
        return np.append(_with_shapley(a[0], b[0], moved), noise)
    if len(moved) == 1:
        return np.array([1, 1, noise])
    result = sobol_indices(func={"f_A": a, "f_B": b, "f_AB": moved[:, None]}, n=a.size)
    return np.hstack([result.first_order, result.total_order, noise])


def _with_shapley(a: Floats, b: Floats, moved: Floats) -> Floats:
    """Jansen's estimator: half the squared change is the variance left once some inputs are known.

    A Shapley effect is the mean fall in that variance when its input joins those before it.
    """
    axes, whole = (len(moved) + 1) // 3, (a - b) ** 2
    redrawn, kept, growing = np.split((a - moved) ** 2 / whole.mean(), [axes, 2 * axes])
    falls = -np.diff(np.vstack([whole / whole.mean(), growing, 0 * a]), axis=0)
    order = np.tile(resampling.orders(_BLOCK, axes), (len(a) // _BLOCK, 1))
    shapley = np.bincount(order.ravel(), falls.T.ravel(), axes) / len(a)
    return np.concatenate([1 - kept.mean(axis=1), redrawn.mean(axis=1), shapley])


def _spread(sampled: Floats) -> float:
    """Return the quantity's standard deviation, or 0 if it varies only by rounding."""
    spread = float(sampled[:2].std())
    return spread if spread > 1e-13 * abs(sampled[:2]).max() else 0.0


def _result(
    inputs: InputDistribution, quantity: Quantity, values: Floats, margin: Floats, least: float
) -> Sensitivity:
    """The emulator's error alone could give the quantity a standard deviation of `least`."""
    spread = _spread(values[:-4])
    is_resolved = bool(spread == 0 or spread >= least)
    if not is_resolved:
        margin = np.append(np.ones(len(margin) - 1), margin[-1])
    estimates, axes = _estimates(values, inputs.is_independent), len(inputs.free)
    if inputs.is_independent:  # first order ≤ total
        estimates[:axes] = np.minimum(estimates[:axes], estimates[axes:-1])
    rows = np.column_stack([estimates, estimates - margin, estimates + margin]).clip(0, 1).tolist()

    def by_input(kind: int) -> tuple[dict[str, float], dict[str, Interval]]:
        found = {name: [0.0] * 3 for name in inputs.marginals}
        found |= zip(inputs.free, rows[kind * axes :], strict=False)
        return {n: row[0] for n, row in found.items()}, {n: (r[1], r[2]) for n, r in found.items()}

    (first, first_interval), (total, total_interval) = by_input(0), by_input(1)
    shapley, shapley_interval = (None, None) if inputs.is_independent else by_input(2)
    return Sensitivity(
        str(quantity),
        first,
        total,
        rows[-1][0],
        first_interval,
        total_interval,
        (rows[-1][1], rows[-1][2]),
        spread,
        inputs.assumptions,
        shapley,
        shapley_interval,
        is_resolved=is_resolved,
    )
