"""Bring a plan up to date with the points that `[design]` asks for: sampled, gridded or listed."""

import logging
import math
import warnings
from collections import defaultdict, deque
from collections.abc import Callable
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
from numpy.random import Generator
from numpy.typing import NDArray

from campaign._plan import space
from campaign._plan.plan import Ints, Plan
from campaign._plan.room import is_new
from campaign._plan.space import Columns, Floats
from campaign._spec.parameters import parameter_columns
from campaign._spec.reading import Spec
from campaign._spec.sections import MAX_RUNS
from campaign._tables.table import Table, read_table
from campaign._usercode import accepted_arguments, describe_exception, isolated, load
from campaign._util.errors import CampaignError
from emulators import Input

_MAX_CANDIDATES = 200_000  # candidates tried before a constraint counts as too tight
# Exchanges cost points × inputs each, so large designs get few; they are even enough already.
_WORK = 2e8


def plan_for(spec: Spec, plan: Plan | None = None, covered: dict[str, Input] | None = None) -> Plan:
    """Add to `plan` the points that the file asks for and it lacks. Nothing is taken away.

    `covered` has what inputs spanned before they were added or widened.
    """
    inputs, design = spec.sections.inputs, spec.sections.design
    if plan is None:
        plan = Plan.empty(space.from_unit(inputs, np.zeros((0, len(inputs)))))
    if design.file or design.method == "grid":
        logs = {name for name, kind in inputs.items() if kind.log and not design.file}
        plan, active = _with_listed(plan, listed_points(spec), logs)
    else:
        assert design.points is not None
        sampled = int(plan.designed.sum())
        if design.points > sampled:
            size = design.points - sampled
            new = _fill_room(spec, plan, covered, size) if covered else None
            new = new or sample_points(spec, plan.columns, sampled, size)
            plan = plan.with_points(new, designed=True)
        active = np.flatnonzero(plan.designed)[: design.points]
    spec.check_size(len(plan))
    if len(plan) * plan.width > MAX_RUNS:
        raise spec.error(
            "[design]",
            f"the folder keeps room for {plan.width:,} replicates of each point, so {len(plan):,} "
            f"points are past the limit of {MAX_RUNS:,} runs. Start a new folder with `--dir`.",
        )
    asked = np.zeros(len(plan), np.int64)
    asked[active] = design.replicates
    return replace(plan, asked=asked).with_width(design.replicates)


def _with_listed(plan: Plan, listed: space.Columns, logs: set[str]) -> tuple[Plan, Ints]:
    """Match listed points to the plan's by value, so that moving a row repeats no run.

    The levels of a grid's `logs` match despite rounding error, which older folders have.
    """
    known: defaultdict[object, deque[int]] = defaultdict(deque)
    for index, key in enumerate(_keys({name: plan.columns[name] for name in listed}, logs)):
        if plan.designed[index]:
            known[key].append(index)
    keys = _keys(listed, logs)
    found = np.array([known[key].popleft() if known.get(key) else -1 for key in keys])
    new = found < 0
    found[new] = len(plan) + np.arange(new.sum())
    return plan.with_points(space.take(listed, new), designed=True), found


def _keys(columns: space.Columns, logs: set[str]) -> list[tuple[object, ...]]:
    values = (space.snapped(v) if name in logs else v for name, v in columns.items())
    return list(zip(*(column.tolist() for column in values), strict=True))


def feasible(spec: Spec, columns: Columns) -> NDArray[np.bool_]:
    """Which points the design's constraint allows."""
    file = spec.sections
    reference = file.design.constraint
    if reference is None:
        return np.ones(space.length(columns), bool)
    place = f"{spec.origin}: [design] constraint"
    allowed = []
    with isolated(spec.base):
        captured = spec.callable("constraint")
        constraint = captured.function if captured else load(reference, spec.base, place)
        columns = columns | parameter_columns(file.parameters, file.inputs, columns)
        names = accepted_arguments(constraint, list(columns), place)
        for row in space.as_rows(columns):
            try:
                allowed.append(bool(constraint(**{name: row[name] for name in names})))
            except Exception as error:
                message = f"it raised {describe_exception(error)} at {row}. Return True or False."
                raise spec.error("[design] constraint", message) from None
    return np.array(allowed, bool)


def sample_points(spec: Spec, existing: Columns, sampled: int, size: int) -> Columns:
    """Sample `size` more points. The design has made `sampled` of the `existing` points."""
    inputs, design = spec.sections.inputs, spec.sections.design
    if design.method != "lhs":
        unit = _allowed(spec, _sequence(spec), sampled + size, sampled + size)[sampled:]
        return _from_unit(spec, unit)
    rng = np.random.default_rng([design.seed, sampled])
    known = _to_unit(spec, existing)
    if design.constraint is None:
        return _from_unit(spec, latin_hypercube(known, size, rng))
    # A constraint cuts the slices, so spread the points over what it leaves. A few candidates for
    # each point fill the gaps; many would push the points to the boundary.
    pool = _allowed(spec, lambda n: rng.random((n, len(inputs))), 4 * size, size)
    return _from_unit(spec, farthest_first(known, pool, size))


def _fill_room(spec: Spec, plan: Plan, covered: dict[str, Input], size: int) -> Columns | None:
    """Points that go outside `covered` until it is as dense there as inside; None if it is so.

    A hypercube's empty strata would not do: of two wider ranges, they meet only in one corner.
    """
    rng = np.random.default_rng([spec.sections.design.seed, len(plan)])
    total, dimensions = len(plan) + size, len(spec.sections.inputs)
    pool = _allowed(spec, lambda n: rng.random((n, dimensions)), max(4 * total, 2000), size)
    is_outside = is_new(covered, _from_unit(spec, pool))
    share, there = is_outside.mean(), np.count_nonzero(is_new(covered, plan.columns))
    if there >= (share * len(plan) - 1 if there else share):
        return None
    outside = min(size, math.ceil(share * total) - there, np.count_nonzero(is_outside))
    unit = _to_unit(spec, plan.columns)
    for candidates, wanted in ((pool[is_outside], outside), (pool[~is_outside], size - outside)):
        if len(candidates) < wanted:
            return None
        unit = np.vstack([unit, farthest_first(unit, candidates[: 4 * wanted], int(wanted))])
    return _from_unit(spec, unit[len(plan) :])


def listed_points(spec: Spec) -> Columns:
    """All the points of a grid or a file that the constraint allows."""

    columns = _read_points(spec) if spec.sections.design.file else _grid(spec)
    allowed = feasible(spec, columns)
    if not allowed.any():
        raise spec.error("[design] constraint", "it allows none of the points. Loosen it.")
    return space.take(columns, np.flatnonzero(allowed)[: spec.sections.design.points])


def _from_unit(spec: Spec, unit: Floats) -> Columns:
    if spec.distribution:
        from campaign._plan import tails  # SciPy is slow to import

        return tails.from_unit(spec.distribution, unit)
    return space.from_unit(spec.sections.inputs, unit)


def _to_unit(spec: Spec, columns: Columns) -> Floats:
    if spec.distribution:
        from campaign._plan import tails

        return tails.to_unit(spec.distribution, columns)
    return space.to_unit(spec.sections.inputs, columns)


def _levels(spec: Spec, name: str, levels: int) -> NDArray[Any]:
    marginal = spec.distribution.marginals[name] if spec.distribution else None
    if marginal and not (marginal.is_uniform or marginal.choices):
        return marginal.levels(levels)
    return space.grid_levels(spec.sections.inputs[name], levels)


def _sequence(spec: Spec) -> Callable[[int], Floats]:
    dimensions, design = len(spec.sections.inputs), spec.sections.design
    rng = np.random.default_rng(design.seed)
    if design.method == "uniform":
        return lambda size: rng.random((size, dimensions))
    from scipy.stats import qmc

    sobol = qmc.Sobol(dimensions, rng=rng)

    def next_points(size: int) -> Floats:
        with warnings.catch_warnings():  # any size is allowed, not only 2**m
            warnings.filterwarnings("ignore", "The balance properties")
            return np.asarray(sobol.random(size))

    return next_points


def _allowed(spec: Spec, draw: Callable[[int], Floats], wanted: int, least: int) -> Floats:
    """The first `wanted` drawn points that the constraint allows, or at worst `least` of them."""
    found, size, tried = [], 0, 0
    while size < wanted and tried < max(_MAX_CANDIDATES, 1000 * size):
        unit = draw(max(wanted - size, min(tried, 20_000), 64))
        found.append(unit[feasible(spec, _from_unit(spec, unit))])
        size, tried = size + len(found[-1]), tried + len(unit)
    if size < least:
        message = f"it allows only {size} of {tried:,} points. Narrow [inputs], or loosen it."
        raise spec.error("[design] constraint", message)
    return np.vstack(found)[:wanted]


def _grid(spec: Spec) -> Columns:
    inputs, levels = spec.sections.inputs, spec.sections.design.levels
    if isinstance(levels, int):
        levels = dict.fromkeys(inputs, levels)
    elif isinstance(levels, list):
        levels = dict(zip(inputs, levels, strict=True)) if len(levels) == len(inputs) else {}
    assert levels is not None
    numeric = {name for name, kind in inputs.items() if not kind.choices}
    if not numeric <= levels.keys() <= inputs.keys():
        raise spec.error("[design] levels", f"give one number for each of {', '.join(inputs)}.")
    spec.check_size(max(levels.values(), default=1))
    axes = [_levels(spec, name, levels.get(name, 1)) for name in inputs]
    size = math.prod(len(axis) for axis in axes)
    spec.check_size(size)
    columns, stride = {}, size
    for name, axis in zip(inputs, axes, strict=True):
        stride //= len(axis)
        columns[name] = axis[np.arange(size) // stride % len(axis)]
    return columns


def _read_points(spec: Spec) -> Columns:
    design = spec.sections.design
    path = spec.base / str(design.file)
    table = read_table(
        path,
        expect=list(spec.sections.inputs),
        decimal=design.decimal,
        decimal_option='`decimal = "{}"` under [design]',
    )
    if not len(table):
        raise CampaignError(f"{path} has no rows. Add one for each point.")
    spec.check_size(len(table))
    columns = {}
    for name, kind in spec.sections.inputs.items():
        values, valid, wanted = _column(table, name, kind, *spec.limits(name))
        if not valid.all():
            row = int(valid.argmin())
            raise CampaignError(
                f"{table.place(row, name)}: must be {wanted}, got "
                f"{values[row]}. Correct it, or change [inputs] in {Path(spec.origin).name}."
            )
        columns[name] = values.astype(np.array(kind.choices or [0 if kind.integer else 0.0]).dtype)
    for note in table.notes:
        logging.getLogger("campaign").warning("%s: %s", path.name, note)
    return columns


def _column(
    table: Table, name: str, kind: Input, low: float, high: float
) -> tuple[NDArray[Any], NDArray[Any], str]:
    """A column's values, which of them are valid, and what a valid one is."""
    if kind.choices:
        textual = isinstance(kind.choices[0], str)
        labels = [str(choice) for choice in kind.choices]
        values = np.array(table.texts(name, labels).tolist()) if textual else table.numbers(name)
        return values, np.isin(values, kind.choices), f"one of {list(kind.choices)}"
    values = table.numbers(name)
    valid = (low <= values) & (values <= high)
    if kind.integer:
        return values, valid & (values % 1 == 0), f"a whole number from {low:g} to {high:g}"
    return values, valid, f"a number from {low:g} to {high:g}"


def latin_hypercube(existing: Floats, size: int, rng: Generator) -> Floats:
    """Add `size` Latin hypercube points, in the strata that `existing` leaves empty."""
    total = len(existing) + size
    columns = []
    for used in existing.T:
        empty = np.setdiff1d(np.arange(total), (used * total).astype(int))
        columns.append((rng.choice(empty, size, replace=False) + rng.random(size)) / total)
    points = np.vstack([existing, np.column_stack(columns)])
    _spread(points, len(existing), rng)
    return points[len(existing) :]


def _spread(points: Floats, fixed: int, rng: Generator) -> None:
    """Exchange coordinates between free points while that lowers Morris and Mitchell's φ₁₀."""
    total, dimensions = points.shape
    if dimensions < 2 or total - fixed < 2 or points.size > _WORK / 200:
        return
    for _ in range(int(min(4000, 40 * (total - fixed), _WORK / 4 / points.size))):
        pair = fixed + rng.choice(total - fixed, 2, replace=False)
        axis = rng.integers(dimensions)
        gaps = (points[pair, None] - points) ** 2
        before = gaps.sum(axis=2)
        after = before - gaps[:, :, axis] + gaps[::-1, :, axis]
        before[:, pair] = after[:, pair] = np.inf  # their mutual distance does not change
        if ((after + 1e-12) ** -5).sum() < ((before + 1e-12) ** -5).sum():
            points[pair, axis] = points[pair[::-1], axis]


def farthest_first(existing: Floats, candidates: Floats, size: int) -> Floats:
    """Pick `size` candidates, each the farthest from all the points before it."""
    from scipy.spatial import KDTree

    if size * candidates.size > 10 * _WORK:
        return candidates[:size]
    gap = np.full(len(candidates), np.inf)
    if len(existing):
        gap = KDTree(existing).query(candidates)[0] ** 2
    chosen = []
    for _ in range(size):
        chosen.append(int(gap.argmax()))
        gap = np.minimum(gap, ((candidates - candidates[chosen[-1]]) ** 2).sum(axis=1))
        gap[chosen[-1]] = -1
    return candidates[chosen]
