"""The points that `[design]` asks for: sampled, on a grid, or listed in a table."""

import logging
import math
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from campaign._plan import space
from campaign._plan.space import Columns, Floats
from campaign._plan.space_filling import farthest_first, latin_hypercube
from campaign._spec.reading import Spec
from campaign._tables import Table, read_table
from campaign._usercode import accepted_arguments, describe_exception, isolated, load
from campaign._util.errors import CampaignError
from emulators import Input

_MAX_CANDIDATES = 200_000  # candidates tried before a constraint counts as too tight


def feasible(spec: Spec, columns: Columns) -> NDArray[np.bool_]:
    """Which points the design's constraint allows."""
    reference = spec.sections.design.constraint
    if reference is None:
        return np.ones(space.length(columns), bool)
    place = f"{spec.origin}: [design] constraint"
    allowed = []
    with isolated(spec.base):
        constraint = load(reference, spec.base, place)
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
        return space.from_unit(inputs, unit)
    rng = np.random.default_rng([design.seed, sampled])
    known = space.to_unit(inputs, existing)
    if design.constraint is None:
        return space.from_unit(inputs, latin_hypercube(known, size, rng))
    # A constraint cuts the slices, so spread the points over what it leaves. A few candidates for
    # each point fill the gaps; many would push the points to the boundary.
    pool = _allowed(spec, lambda n: rng.random((n, len(inputs))), 4 * size, size)
    return space.from_unit(inputs, farthest_first(known, pool, size))


def listed_points(spec: Spec) -> Columns:
    """All the points of a grid or a file that the constraint allows."""

    columns = _read_points(spec) if spec.sections.design.file else _grid(spec)
    allowed = feasible(spec, columns)
    if not allowed.any():
        raise spec.error("[design] constraint", "it allows none of the points. Loosen it.")
    return space.take(columns, np.flatnonzero(allowed)[: spec.sections.design.points])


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
        found.append(unit[feasible(spec, space.from_unit(spec.sections.inputs, unit))])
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
    axes = [space.grid_levels(kind, levels.get(name, 1)) for name, kind in inputs.items()]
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
        values, valid, wanted = _column(table, name, kind)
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


def _column(table: Table, name: str, kind: Input) -> tuple[NDArray[Any], NDArray[Any], str]:
    """A column's values, which of them are valid, and what a valid one is."""
    if kind.choices:
        textual = isinstance(kind.choices[0], str)
        labels = [str(choice) for choice in kind.choices]
        values = np.array(table.texts(name, labels).tolist()) if textual else table.numbers(name)
        return values, np.isin(values, kind.choices), f"one of {list(kind.choices)}"
    values, low, high = table.numbers(name), kind.low, kind.high
    valid = (low <= values) & (values <= high)
    if kind.integer:
        return values, valid & (values % 1 == 0), f"a whole number from {low:g} to {high:g}"
    return values, valid, f"a number from {low:g} to {high:g}"
