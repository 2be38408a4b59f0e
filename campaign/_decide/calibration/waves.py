"""Choose each wave of runs: spread over a region that surrounds the posterior."""

import math
from collections.abc import Callable

import numpy as np
from numpy.random import Generator

from campaign._decide.allocation import Allocation, Design, new_rows
from campaign._decide.calibration.inference import Inference
from campaign._decide.domain import Flags
from campaign._plan import space
from campaign._plan.space import Columns

_WAVES, _FEWEST_RUNS = 5, 8
_REPLICATED_POINTS = 24  # in a wave, where points get several runs


def wave_size(budget: int, left: int, slots: int) -> int:
    """An even share of the budget, rounded up so that it fills the workers' `slots`."""
    size = math.ceil(max(budget / _WAVES, _FEWEST_RUNS) / slots) * slots
    return left if left < 1.5 * size else size


def next_wave(
    inference: Inference,
    design: Design,
    can_run: Callable[[Columns], Flags],
    size: int,
    replicated: bool,
    rng: Generator,
) -> Allocation:
    """`size` runs: one at each point, or if the design is `replicated`, several."""
    problem, wide = inference.stage.problem, inference.wide
    wide = wide.multiplied(max(2 * size, len(wide.normal)), rng)
    normal = rng.permutation(np.unique(wide.normal[wide.logs[1] > inference.threshold], axis=0))
    x = problem.observed.at(
        problem.prior.at(normal), np.arange(len(normal)) % len(problem.observed)
    )
    x = space.take(x, can_run(x))
    x = space.take(x, slice(min(size, _REPLICATED_POINTS) if replicated else size))
    more = np.zeros(len(design.runs), np.int64)
    if not (points := space.length(x)):
        return Allocation(more, x, more[:0])
    # Inputs that are whole numbers or choices can repeat a point, or hit one of the design.
    old = zip(*(design.x[name].tolist() for name in x), strict=True)
    places = {row: place for place, row in enumerate(old)}
    runs = dict[tuple[object, ...], int]()
    rows = [*zip(*(column.tolist() for column in x.values()), strict=True)]
    for index, row in enumerate(rows):
        runs[row] = runs.get(row, 0) + size // points + (index < size % points)
    for row in runs.keys() & places.keys():
        more[places[row]] = runs[row]
    new = new_rows(x, design)
    counts = np.array([runs[rows[index]] for index in np.flatnonzero(new)], np.int64)
    return Allocation(more, space.take(x, new), counts)
