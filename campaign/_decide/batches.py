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

T = dict(least=20, lots=64, overhead=2.0, overhang=0.1)
_ROUNDS = 3
_JUDGED = 256  # points at which the error is measured
_OPTIONS = 512  # new points to choose from
_MOST_LOTS = 256
_MOST_KNOWN = 1000


@dataclass(frozen=True)
class Design:
    """The points so far and their good runs. One run is `worth` so many independent samples."""

    x: Columns
    runs: Ints
    worth: float = 1.0


@dataclass(frozen=True)
class Batch:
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
) -> Batch:
    """Deal `size` runs out in equal lots, each to the point where it is forecast to help most."""
    exact = all(each.exact for each in surveys)
    lots = np.full(min(size, _MOST_LOTS), 1) if exact else _lots(design, size)
    known = np.flatnonzero(design.runs)
    share = min(_MOST_KNOWN / len(known), 1)
    known = np.sort(rng.permutation(known)[:_MOST_KNOWN])
    old = known[domain.allows(space.take(design.x, known))][:_OPTIONS]
    fresh = _unknown(domain.at(domain.sample(_OPTIONS, rng, T["overhang"])), design, known)
    options = {name: np.concatenate([design.x[name][old], fresh[name]]) for name in fresh}
    samples = design.runs[known] * design.worth / share
    forecasts = [Forecast(each, space.take(design.x, known), samples, options) for each in surveys]
    urgency = np.array([each.errors.mean() + 1e-300 for each in surveys])

    runs = np.zeros(space.length(options), np.int64)
    for lot in lots:
        offer = np.full(len(runs), lot * design.worth)
        gains = urgency / urgency.max() @ [forecast.gains(offer) for forecast in forecasts]
        # A new point's first samples go on its own location and scale, and teach no shape.
        gains[len(old) :][runs[len(old) :] == 0] *= _new_worth(offer[0], design, exact)
        best = int(gains.argmax())
        runs[best] += lot
        for forecast in forecasts:
            forecast.add(best, offer[0])

    more = np.zeros(len(design.runs), np.int64)
    more[old], new = runs[: len(old)], runs[len(old) :]
    return Batch(more, space.take(fresh, new > 0), new[new > 0])


def _new_worth(samples: float, design: Design, exact: bool) -> float:
    return 1.0 if exact else samples / (samples + min(T["overhead"], samples / 10))


def _lots(design: Design, size: int) -> Ints:
    """Many small lots teach more than a few large ones, but slow the fit and hide the shape."""
    runs = design.runs[design.runs > 0]
    least = min(math.ceil(T["least"] / design.worth), int(np.median(runs)))
    count = max(min(size // least, max(T["lots"], len(runs) // 2), _MOST_LOTS), 1)
    return np.asarray(size // count + (np.arange(count) < size % count))


def _unknown(x: Columns, design: Design, known: Ints) -> Columns:
    """The distinct points of `x` that are not in the design; whole numbers and corners repeat."""
    seen = {tuple(row.values()) for row in space.as_rows({n: design.x[n][known] for n in x})}
    first = {tuple(row.values()): index for index, row in enumerate(space.as_rows(x))}
    return space.take(x, np.array([i for key, i in first.items() if key not in seen], int))
