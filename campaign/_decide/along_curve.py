"""Sobol' indices at steps along a curve.

A curve's law takes milliseconds at each point, and the indices need thousands of points. So the
quantity is worked out at a few hundred and smoothed, which also keeps the noise of the drawn runs
from passing for the effect of an input.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from itertools import islice
from typing import Any, cast

import numpy as np
from scipy.special import ndtri
from scipy.stats import qmc

from campaign._decide.assumptions import sampling_tails
from campaign._decide.indices import Interval, Sensitivity, indices
from campaign._decide.quantities import Quantity
from campaign._decide.smoothing import smoothed
from campaign._decide.whole_runs import ExpressionEmulator
from campaign._plan import space
from campaign._plan.space import Columns, Floats
from campaign._spec.distribution import InputDistribution
from campaign._util.errors import CampaignError
from emulators import Emulator

_STEPS = 21
_RUNS, _RUNS_IN_TAIL, _MOST_RUNS = 256, 8, 2048  # drawn at each point
_FEW_INPUTS, _POINTS = 4, 512  # more inputs get twice the points
_MOST_LAWS = 8000  # read from the smoothed table
_CHUNK = 64  # points of a joint law that share the work of its regressions


@sampling_tails()
def curve_indices(
    emulator: ExpressionEmulator,
    quantity: Quantity,
    inputs: InputDistribution,
    points: int | None = None,
    draws: int = 6,
) -> Sensitivity:
    """The indices at each of some steps, and their means weighted by the variance there.

    The quantity is worked out at this many `points`, a power of two. The intervals rest on `draws`
    of the emulator's error, each at a quarter of those points.
    """
    assert emulator.coordinates is not None
    count = len(emulator.coordinates)
    steps = np.unique(np.linspace(0, count - 1, min(count, _STEPS)).round().astype(int))
    x = _spread_over(inputs, points or _POINTS * (1 if len(inputs.free) <= _FEW_INPUTS else 2))
    table, value = _Table(emulator, quantity, steps, x, draws), _Tabulated(quantity.output)
    found = [
        replace(
            indices(cast(Emulator, _Step(table, k)), [value], inputs, _MOST_LAWS, draws)[0],
            quantity=str(quantity),
        )
        for k in range(len(steps))
    ]
    variances = np.array([each.std for each in found]) ** 2
    weights = (
        variances / variances.sum() if variances.any() else np.full(len(found), 1 / len(found))
    )

    def mean(field: str) -> Any:
        values = [getattr(each, field) for each in found]
        if isinstance(values[0], dict):
            return {name: _mean(weights, [each[name] for each in values]) for name in values[0]}
        return None if values[0] is None else _mean(weights, values)

    shares = ("first", "total", "noise", "shapley")
    return replace(
        found[0],
        **{field: mean(field) for share in shares for field in (share, f"{share}_interval")},
        std=float(np.sqrt(variances.mean())),
        along=emulator.along,
        coordinates=emulator.coordinates[steps].tolist(),
        steps=found,
    )


def _mean(weights: Floats, values: list[Any]) -> float | Interval:
    mean = weights @ np.array(values)
    return (float(mean[0]), float(mean[1])) if mean.ndim else float(mean)


def _spread_over(inputs: InputDistribution, count: int) -> Columns:
    axes = len(inputs.free)
    levels = qmc.Sobol(max(axes, 1), rng=np.random.default_rng(1)).random(count)[:, :axes]
    return inputs.at_scores(inputs.scores_at(ndtri(levels.clip(1e-12, 1 - 1e-12))))


class _Table:
    """The quantity, mean and variance at some `steps`, as smooth functions fitted at points `x`."""

    def __init__(
        self, emulator: ExpressionEmulator, quantity: Quantity, steps: Any, x: Columns, draws: int
    ) -> None:
        self._emulator, self._quantity, self._steps = emulator, quantity, steps
        level = quantity.numbers[0] if quantity.kind in ("q", "cvar") else 0.5
        self._runs = int(np.clip(_RUNS_IN_TAIL / min(level, 1 - level), _RUNS, _MOST_RUNS))
        best, some = self._worked_out(x, None), space.take(x, slice(space.length(x) // 4))
        self._best = smoothed(self._features(x), best)
        self._errors: list[Callable[[Floats], Floats]] = []
        for draw in range(0, 2 * draws, 2):  # odd draws mirror even ones
            drawn = self._worked_out(some, draw)
            self._errors.append(smoothed(self._features(some), drawn - best[: len(drawn)]))
        self._known: dict[tuple[bytes, int | None], Floats] = {}  # every step asks the same

    def at(self, x: Columns, draw: int | None) -> Floats:
        """(3, T, steps), by the best law or by a plausible one."""
        key = b"".join(column.tobytes() for column in x.values()), draw
        if key not in self._known:
            values = self._best(u := self._features(x))
            if draw is not None:
                values = values + self._errors[draw // 2 % len(self._errors)](u)
            self._known[key] = values.reshape(len(u), 3, -1).swapaxes(0, 1)
        return self._known[key]

    def _features(self, x: Columns) -> Floats:
        return np.hstack([kind.encode(x[name]) for name, kind in self._emulator.inputs.items()])

    def _worked_out(self, x: Columns, draw: int | None) -> Floats:
        """A row for each point, with the quantity at each step, then the means and variances."""
        joint, expression, rows = self._emulator.joint, self._emulator.expression, []
        for start in range(0, space.length(x), _CHUNK):
            some = space.take(x, slice(start, start + _CHUNK))
            laws = iter([joint.predict(some)]) if draw is None else joint.plausible_laws(some)
            whole = next(islice(laws, draw, None))
            for row in range(space.length(some)):
                law = whole[row].of(expression, runs=self._runs)
                summary = np.array([self._quantity.of(law), law.mean(), law.var()])
                rows.append(summary[:, self._steps].ravel())
        if not np.isfinite(rows).all():
            raise CampaignError(
                f"`{expression}` is undefined or infinite in some runs. Guard it with "
                "where(condition, a, b)."
            )
        return np.array(rows)


@dataclass(frozen=True)
class _Step:
    """One step of the table, as the emulator and the laws that `indices` asks for."""

    table: _Table
    step: int
    x: Columns | None = None
    draw: int | None = None

    def predict(self, x: Columns) -> "_Step":
        return replace(self, x=x)

    def plausible_laws(self, x: Columns) -> Iterator["_Step"]:
        return (replace(self, x=x, draw=draw) for draw in range(_MOST_LAWS))

    def row(self, index: int) -> Floats:
        assert self.x is not None
        return self.table.at(self.x, self.draw)[index, :, self.step]

    def mean(self) -> Floats:
        return self.row(1)

    def var(self) -> Floats:
        return np.maximum(self.row(2), 0)


class _Tabulated(Quantity):
    def of(self, law: Any) -> Floats:
        return cast(_Step, law).row(0)
