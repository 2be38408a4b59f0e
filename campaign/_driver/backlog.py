"""The runs still to do, in an order that covers the whole design early."""

import math
import os
from collections import deque
from collections.abc import Iterator

import numpy as np
from numpy.typing import NDArray

from campaign._driver.simulator import Simulator
from campaign._plan import space
from campaign._plan.plan import Ints, Plan
from campaign._plan.seeds import pick_draws, run_seeds
from campaign._simulate.messages import Batch
from campaign._spec.parameters import parameter_columns
from campaign._spec.reading import Spec
from campaign._store.results import Results

MAX_LOSSES = 8  # of workers or jobs, by one run that gets no further; then it is left pending
MAX_WASTED_JOBS = 3  # in a row that finish no run; then the campaign stops
_BLOCK = 1 << 16
_GOLDEN = (math.sqrt(5) - 1) / 2


class Backlog:
    """Gives one replicate of every point, then the next.

    Points are shuffled, since grids and files list them from one corner. Runs are listed a block
    at a time, to keep memory small.
    """

    def __init__(self, todo: NDArray[np.bool_]) -> None:
        self.left = int(np.count_nonzero(todo))
        self._blocks = _blocks(todo)
        self._ready: deque[tuple[Ints, Ints]] = deque()

    def take(self, most: int) -> tuple[Ints, Ints]:
        """The points and replicates of up to `most` runs."""
        points, replicates = self._ready.popleft() if self._ready else next(self._blocks)
        if len(points) > most:
            self._ready.appendleft((points[most:], replicates[most:]))
        self.left -= min(most, len(points))
        return points[:most], replicates[:most]

    def put_back(self, points: Ints, replicates: Ints) -> None:
        if len(points):
            self._ready.appendleft((points, replicates))
            self.left += len(points)


def _blocks(todo: NDArray[np.bool_]) -> Iterator[tuple[Ints, Ints]]:
    order = np.argsort(np.arange(len(todo)) * _GOLDEN % 1)
    step = max(_BLOCK // max(len(todo), 1), 1)
    for start in range(0, todo.shape[1], step):
        replicates, ranks = np.nonzero(todo[order, start : start + step].T)
        if len(ranks):
            yield order[ranks], replicates + start


def parameters_at(spec: Spec, points: space.Columns) -> space.Columns:
    """The parameters' values. Raise if one is undefined at any of the points."""
    columns = parameter_columns(spec.sections.parameters, spec.sections.inputs, points)
    for name, column in columns.items():
        is_derived = isinstance(spec.sections.parameters[name], dict)
        if is_derived and not (finite := np.isfinite(column.astype(float))).all():
            row = int(finite.argmin())
            at = ", ".join(f"{key} = {values[row]}" for key, values in points.items())
            message = f"it is {column[row]} at {at}. Correct it, or leave that point out."
            raise spec.error(f"[parameters] {name}.expression", message)
    return columns


def make_batch(
    spec: Spec, simulator: Simulator, plan: Plan, points: Ints, replicates: Ints
) -> Batch:
    """The given runs, with their seeds, inputs, parameters and draws."""
    seeds = run_seeds(
        spec.sections.design.seed, points, replicates, spec.sections.simulator.max_seed
    )
    draws = {
        name: [matches[pick] for pick in pick_draws(seeds, name, len(matches))]
        for name, matches in simulator.draws.items()
    }
    inputs = space.take(plan.columns, np.unique(points))
    for name, kind in spec.sections.inputs.items():
        if kind.integer and name in inputs and inputs[name].dtype.kind == "f":
            # The input was not always whole, so the plan holds it as floats.
            values = inputs[name].tolist()
            inputs[name] = np.array([int(v) if v.is_integer() else v for v in values], object)
    inputs |= parameters_at(spec, inputs)
    picked = {match for picks in draws.values() for match in picks}
    watched = tuple(file for match in picked for file in simulator.draw_files[match])
    return Batch(os.urandom(12).hex(), points, replicates, seeds, inputs, draws, watched=watched)


def not_done(batch: Batch, results: Results | None) -> NDArray[np.bool_]:
    """Which runs of the batch have no result."""
    if not results or len(results) >= len(batch):
        return np.full(len(batch), not results)
    return ~np.isin(batch.point << 32 | batch.replicate, results.point << 32 | results.replicate)
