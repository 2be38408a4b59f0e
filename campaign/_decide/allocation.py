"""Choose the next runs: new points and more replicates, wherever they lower the error most."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from numpy.random import Generator

from campaign._decide.domain import Domain
from campaign._decide.forecast import Forecast
from campaign._decide.quantities import Quantity
from campaign._decide.survey import Survey, survey
from campaign._plan import space
from campaign._plan.plan import Ints
from campaign._plan.space import Columns
from emulators import Emulator

_ROUNDS = 3
_JUDGED = 256  # points at which the error is measured
_OPTIONS = 512  # new points to choose from
_OVERHANG = 0.1  # puts a sixth of their coordinates on a bound, where emulators are weakest
_FEW, _AMPLE = 20, 60  # samples that begin to show the shape of a law, and that show it well
_FEWEST_LOTS, _USUAL_LOTS, _MOST_LOTS = 12, 64, 256
_MOST_KNOWN = 1000  # points that stand for a larger design
_NEW_POINT = 0.98  # at a near tie, replicate: that sharpens the shape and keeps the fit quick


@dataclass(frozen=True)
class Design:
    """The points so far and their good runs. One run is `worth` so many independent samples."""

    x: Columns
    runs: Ints
    worth: float = 1.0


@dataclass(frozen=True)
class Allocation:
    """`more` runs at each point of the design, and `runs` at each of the new points `x`."""

    more: Ints
    x: Columns
    runs: Ints

    @property
    def size(self) -> int:
        return int(self.more.sum() + self.runs.sum())


def survey_all(aims: Sequence[tuple[Emulator, Quantity | None]], domain: Domain) -> list[Survey]:
    """The points are the same each time, so that errors can be compared between batches."""
    rng = np.random.default_rng(0)
    unit = domain.sample(_JUDGED, rng)
    return [survey(emulator, quantity, domain, unit, rng) for emulator, quantity in aims]


def batch_size(so_far: int, budget: int, left: int, slots: int, wanted: int | None = None) -> int:
    """A third of the budget, but no more than the runs so far; in whole turns of the workers."""
    size = wanted or min(math.ceil(budget / _ROUNDS), so_far)
    size = math.ceil(size / slots) * slots
    return left if not wanted and left < 1.25 * size else min(size, left)


def choose(
    surveys: Sequence[Survey], domain: Domain, design: Design, size: int, rng: Generator
) -> Allocation:
    """Deal `size` runs out in equal lots, each to the point where it is forecast to help most.

    An output with no noise gets one run at each new point, and fewer if the points run out.
    """
    exact = all(each.exact for each in surveys)
    ran = rng.permutation(np.flatnonzero(design.runs))
    known = ran[:_MOST_KNOWN]
    old = known[domain.allows(space.take(design.x, known))][: 0 if exact else _OPTIONS]
    fresh = _unknown(domain.at(domain.sample(_OPTIONS + exact * size, rng, _OVERHANG)), design)
    options = {n: np.concatenate([design.x[n][old], fresh[n][:_OPTIONS]]) for n in fresh}
    samples = design.runs[known] * design.worth * len(ran) / len(known)
    forecasts = [Forecast(each, space.take(design.x, known), samples, options) for each in surveys]
    urgency = np.array([each.errors.mean() for each in surveys]) + np.finfo(float).tiny
    error = max(each.law_error for each in surveys)
    lots = (
        np.ones(min(size, _MOST_LOTS, space.length(options)), int)
        if exact
        else _lots(design, size, error)
    )

    runs = np.zeros(len(old) + space.length(fresh), np.int64)
    appeal = np.where(np.arange(space.length(options)) < len(old), 1, _NEW_POINT)
    for lot in lots:
        gains = urgency / urgency.max() @ [each.gains(lot * design.worth) for each in forecasts]
        best = int(np.where(appeal > 0, appeal * gains, -1).argmax())
        runs[best] += lot
        appeal[best] = not exact
        for forecast in forecasts:
            forecast.add(best, lot * design.worth)
    if exact:  # the rest of a large batch is spread evenly
        runs[np.flatnonzero(runs == 0)[: size - len(lots)]] = 1

    more = np.zeros(len(design.runs), np.int64)
    more[old], new = runs[: len(old)], runs[len(old) :]
    return Allocation(more, space.take(fresh, new > 0), new[new > 0])


def _lots(design: Design, size: int, error: float) -> Ints:
    """Many small lots teach more than a few large ones, but slow the fit and hide the shape.

    n samples give a law to about 1/√n. A lot should come within 2.5 times the emulator's error.
    """
    runs = design.runs[design.runs > 0]
    fewest = min(_FEW, np.median(runs) * design.worth)
    ample = min(_AMPLE, max(2.5 * error, 1e-3) ** -2, size * design.worth / _FEWEST_LOTS)
    least = math.ceil(max(fewest, ample) / design.worth)
    count = max(min(size // least, max(_USUAL_LOTS, len(runs) // 2), _MOST_LOTS), 1)
    return np.asarray(size // count + (np.arange(count) < size % count))


def _unknown(x: Columns, design: Design) -> Columns:
    """The distinct points of `x` that are not in the design; whole numbers and corners repeat."""
    seen = set(zip(*(design.x[name].tolist() for name in x), strict=True))
    rows = zip(*(column.tolist() for column in x.values()), strict=True)
    distinct = {row: index for index, row in enumerate(rows) if row not in seen}
    return space.take(x, np.array(list(distinct.values()), int))
