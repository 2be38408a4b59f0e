"""Choose the next runs: new points and more replicates, wherever they lower the error most."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from numpy.random import Generator

from campaign._decide.domain import Domain, Flags
from campaign._decide.forecast import Forecast
from campaign._decide.quantities import Quantity
from campaign._decide.survey import Survey, survey
from campaign._driver.driver import Driver
from campaign._plan import space
from campaign._plan.plan import Ints
from campaign._plan.space import Columns
from campaign._spec.sections import MAX_POINTS, MAX_RUNS
from campaign._store.results import PENDING
from campaign._util.errors import CampaignError
from emulators import Emulator

_ROUNDS = 3
_TEST_POINTS = 256  # points at which the error is measured
_CANDIDATES = 512  # new points to choose from
_OVERHANG = 0.1  # puts a sixth of their coordinates on a bound, where emulators are weakest
_FEW_SAMPLES, _AMPLE_SAMPLES = 20, 60  # samples that show a law's shape roughly, and well
_FEWEST_GROUPS, _USUAL_GROUPS, _MOST_GROUPS = 12, 64, 256
_MOST_KNOWN = 1000  # a larger design is represented by a random subset of this size
_NEW_POINT_WEIGHT = 0.98  # near a tie, prefer replicates: they keep the fit quick


@dataclass(frozen=True)
class Design:
    """The points so far, their good runs, and the independent samples that one run gives."""

    x: Columns
    runs: Ints
    samples_per_run: float = 1.0


@dataclass(frozen=True)
class Allocation:
    """Runs to add: `more` at each point of the design, and `runs` at each new point in `x`."""

    more: Ints
    x: Columns
    runs: Ints

    @property
    def size(self) -> int:
        return int(self.more.sum() + self.runs.sum())


def survey_all(targets: Sequence[tuple[Emulator, Quantity | None]], domain: Domain) -> list[Survey]:
    """Survey each emulator, always at the same points, so that batches can be compared."""
    rng = np.random.default_rng(0)
    unit = domain.sample(_TEST_POINTS, rng)
    return [survey(emulator, quantity, domain, unit, rng) for emulator, quantity in targets]


def batch_size(so_far: int, budget: int, left: int, slots: int, wanted: int | None = None) -> int:
    """Return the size of the next batch, rounded up so that it fills the workers' `slots`.

    Unless a size is `wanted`, it is a third of the budget, and at most the number of runs so far.
    """
    size = wanted or min(math.ceil(budget / _ROUNDS), so_far)
    size = math.ceil(size / slots) * slots
    return left if not wanted and left < 1.25 * size else min(size, left)


def choose(
    surveys: Sequence[Survey], domain: Domain, design: Design, size: int, rng: Generator
) -> Allocation:
    """Assign `size` runs a few at a time, each group to the point where it lowers the error most.

    An output with no noise gets one run at each new point, and fewer runs if the points run out.
    """
    exact = all(each.exact for each in surveys)
    ran = rng.permutation(np.flatnonzero(design.runs))
    known = ran[:_MOST_KNOWN]
    old = known[domain.allows(space.take(design.x, known))][: 0 if exact else _CANDIDATES]
    unit = domain.sample(_CANDIDATES + exact * size, rng, _OVERHANG)
    offered, known_x = domain.at(unit), space.take(design.x, known)
    unseen = space.take(offered, new_rows(offered, design))
    candidates = {n: np.concatenate([design.x[n][old], unseen[n][:_CANDIDATES]]) for n in unseen}
    samples = design.runs[known] * design.samples_per_run * len(ran) / len(known)
    forecasts = [Forecast(each, known_x, samples, candidates) for each in surveys]
    weights = np.array([each.errors.mean() for each in surveys]) + np.finfo(float).tiny
    error = max(each.law_error for each in surveys)
    groups = (
        np.ones(min(size, _MOST_GROUPS, space.length(candidates)), int)
        if exact
        else _group_sizes(design, size, error)
    )

    runs = np.zeros(len(old) + space.length(unseen), np.int64)
    preference = np.where(np.arange(space.length(candidates)) < len(old), 1, _NEW_POINT_WEIGHT)
    for group in groups:
        added = group * design.samples_per_run
        gains = weights / weights.max() @ [each.gains(added) for each in forecasts]
        best = int(np.where(preference > 0, preference * gains, -1).argmax())
        runs[best] += group
        preference[best] = not exact
        for forecast in forecasts:
            forecast.add(best, added)
    if exact:  # the rest of a large batch is spread evenly
        runs[np.flatnonzero(runs == 0)[: size - len(groups)]] = 1

    more = np.zeros(len(design.runs), np.int64)
    more[old], new = runs[: len(old)], runs[len(old) :]
    return Allocation(more, space.take(unseen, new > 0), new[new > 0])


def _group_sizes(design: Design, size: int, error: float) -> Ints:
    """Split `size` runs into nearly equal groups.

    Many small groups lower the error more, but slow the fit and hide the law's shape. n samples
    give a law to about 1/√n, and a group should bring that within 2.5 times the emulator's error.
    """
    runs, per_run = design.runs[design.runs > 0], design.samples_per_run
    fewest = min(_FEW_SAMPLES, np.median(runs) * per_run)
    ample = min(_AMPLE_SAMPLES, max(2.5 * error, 1e-3) ** -2, size * per_run / _FEWEST_GROUPS)
    least = math.ceil(max(fewest, ample) / per_run)
    count = max(min(size // least, max(_USUAL_GROUPS, len(runs) // 2), _MOST_GROUPS), 1)
    return np.asarray(size // count + (np.arange(count) < size % count))


def new_rows(x: Columns, design: Design | None) -> Flags:
    """Mark the distinct points of `x` that are not in the design. Discrete inputs can repeat."""
    seen = set(zip(*(design.x[name].tolist() for name in x), strict=True)) if design else set()
    rows = zip(*(column.tolist() for column in x.values()), strict=True)
    distinct = {row: index for index, row in enumerate(rows) if row not in seen}
    return np.isin(np.arange(space.length(x)), list(distinct.values()))


def add_to_plan(driver: Driver, allocation: Allocation) -> None:
    """Record the runs as pending, so that `run` or `resume` would finish them."""
    plan, used = driver.writer.plan, driver.writer.outcomes.codes != PENDING
    # Imported runs, and those of a design that has shrunk, lie past the planned replicates.
    taken = np.where(used.any(axis=1), used.shape[1] - used[:, ::-1].argmax(axis=1), 0)
    old = np.where(allocation.more > 0, np.maximum(taken, plan.wanted) + allocation.more, 0)
    wanted = np.concatenate([old, allocation.runs])
    points, width = len(wanted), max(int(wanted.max()), plan.width)
    if points > MAX_POINTS or points * width > MAX_RUNS:
        raise CampaignError(
            f"The store would need {points:,} points × {width:,} replicates, past its limit of "
            f"{MAX_POINTS:,} points and {MAX_RUNS:,} cells. Ask for fewer runs."
        )
    if width > (seeds := driver.spec.sections.simulator.max_seed):
        raise driver.spec.error(
            "[simulator] max_seed",
            f"{width:,} runs at one point need as many seeds, not {seeds:,}. Ask for fewer runs.",
        )
    plan = plan.with_points(allocation.x).with_replicates(np.arange(points), wanted)
    driver.writer.set_plan(plan)
