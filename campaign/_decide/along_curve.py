"""Sobol' indices at steps along a curve."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from itertools import islice
from typing import Any, cast

import numpy as np

from campaign._decide.indices import Interval, Sensitivity, indices
from campaign._decide.quantities import Quantity
from campaign._decide.whole_runs import ExpressionEmulator
from campaign._plan import space
from campaign._plan.space import Columns, Floats
from campaign._spec.distribution import InputDistribution
from emulators import CurveLaw, Emulator

_STEPS = 21
_RUNS = 64  # drawn at each point, always from the same random numbers, so that their noise cancels
_RUNS_IN_TAIL, _MOST_RUNS = 8, 1024
_MOST_LAWS = 2000
_CHUNK = 64  # points of a joint law that share the work of its regressions


def curve_indices(
    emulator: ExpressionEmulator, quantity: Quantity, inputs: InputDistribution, draws: int = 6
) -> Sensitivity:
    """The indices at each of some steps, and their means weighted by the variance there.

    The intervals rest on this many `draws` of the emulator's error, which take most of the time.
    """
    assert emulator.coordinates is not None
    count = len(emulator.coordinates)
    steps = np.unique(np.linspace(0, count - 1, min(count, _STEPS)).round().astype(int))
    table, value = _Table(emulator, quantity, steps), _Tabulated(quantity.output)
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


class _Table:
    """The quantity, mean and variance at every step. Each set of points is worked out once."""

    def __init__(self, emulator: ExpressionEmulator, quantity: Quantity, steps: Any) -> None:
        self._emulator, self._quantity, self._steps = emulator, quantity, steps
        level = quantity.numbers[0] if quantity.kind in ("q", "cvar") else 0.5
        self._runs = int(np.clip(_RUNS_IN_TAIL / min(level, 1 - level), _RUNS, _MOST_RUNS))
        self._known: dict[tuple[bytes, int | None], Floats] = {}

    def at(self, x: Columns, draw: int | None) -> Floats:
        """(3, T, steps), by the best law or by a plausible one."""
        key = b"".join(column.tobytes() for column in x.values()), draw
        if key not in self._known:
            self._known[key] = np.stack(list(map(self._summary, self._laws(x, draw))), axis=1)
        return self._known[key]

    def _laws(self, x: Columns, draw: int | None) -> Iterator[CurveLaw]:
        joint = self._emulator.joint
        for start in range(0, space.length(x), _CHUNK):
            some = space.take(x, slice(start, start + _CHUNK))
            laws = iter([joint.predict(some)]) if draw is None else joint.plausible_laws(some)
            law = next(islice(laws, draw, None))
            yield from (law[row].of(self._emulator.expression) for row in range(space.length(some)))

    def _summary(self, law: CurveLaw) -> Floats:
        runs = law.rvs(self._runs, random_state=0)[:, self._steps]
        drawn = CurveLaw(self._steps, lambda: [runs], law.rvs, single=True)
        return np.array([self._quantity.of(drawn), drawn.mean(), drawn.var()])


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
        return self.row(2)


class _Tabulated(Quantity):
    def of(self, law: Any) -> Floats:
        return cast(_Step, law).row(0)
