"""The training runs of all outputs, side by side."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from emulators._core.curve import Curve, padded
from emulators._core.data import checked_bounds, gather, sample_rows
from emulators._core.errors import InputError, suggestion
from emulators._core.inputs import Input, columns
from emulators._core.screening import screened
from emulators._core.types import Array, Bounds


@dataclass(frozen=True, eq=False)
class Runs:
    """M runs at N points, in an order that does not depend on that of the caller's rows.

    x, u:   the points, as named columns and as features (N, D).
    point:  (M,) each run's point, rising.
    values: (M,) for each number and (M, K) for each curve, NaN where a run has none.
    cautions tell of the runs of curves that are wild or have gaps.
    """

    inputs: dict[str, Input]
    x: dict[str, Array]
    u: Array
    point: Array
    values: dict[str, Array]
    coordinates: dict[str, Array]
    bounds: dict[str, Bounds]
    cautions: tuple[str, ...] = ()

    def take(self, runs: Array) -> "Runs":
        values = {name: table[runs] for name, table in self.values.items()}
        return replace(self, point=self.point[runs], values=values)

    def has(self, name: str) -> Array:
        """Whether each run has this output."""
        return np.asarray(~np.isnan(self.values[name]).reshape(len(self.point), -1).all(axis=1))


def gathered(x: Any, outputs: Any, bounds: Any, inputs: Mapping[str, Input] | None) -> Runs:
    if not (hasattr(outputs, "keys") and len(names := list(outputs.keys()))) or not all(
        isinstance(name, str) for name in names
    ):
        raise InputError('outputs must map names to runs, as {"peak": peak, "ill": Curve(t, ill)}.')
    check_names("bounds", bounds or {}, names)
    limits = {name: checked_bounds((bounds or {}).get(name)) for name in names}
    tables = {name: _table(name, outputs[name], limits[name]) for name in names}
    if len({table.shape[:2] for table in tables.values()}) > 1:
        got = ", ".join(f"{name} {table.shape[:2]}" for name, table in tables.items())
        raise InputError(
            f"Every output must have the same points and runs; got {got}. "
            "Mark a run that lacks an output with NaN."
        )
    data, points = gather(x, np.where(_present(tables), 0.0, np.nan), None, inputs)
    named, cautions = columns(x, list(data.inputs))[0], []
    for name, table in tables.items():
        kept, found = screened(list(table), points, named, limits[name])
        if found:
            tables[name] = np.array(kept)
        if isinstance(outputs[name], Curve):  # a number's own emulator names its wild runs
            cautions += [f"{name}: {text}" for text in [*found, *_gaps(tables[name])]]
    sums = np.array([np.nansum(table, axis=2) for table in tables.values()])
    present = _present(tables)
    data, points = gather(x, np.where(present, 0.0, np.nan), None, inputs)
    rows, replicates = np.nonzero(present)
    order = np.lexsort([*sums[:, rows, replicates], points[rows]])
    rows, replicates = rows[order], replicates[order]
    first = rows[np.unique(points[rows], return_index=True)[1]]
    curves = {n: outputs[n].coordinates for n in names if isinstance(outputs[n], Curve)}
    return Runs(
        data.inputs,
        {name: column[first] for name, column in named.items()},
        data.u,
        points[rows],
        {
            n: t[rows, replicates] if n in curves else t[rows, replicates, 0]
            for n, t in tables.items()
        },
        curves,
        limits,
        tuple(cautions),
    )


def _gaps(table: Array) -> list[str]:
    absent = np.isnan(table)
    if not (count := np.count_nonzero(absent.any(axis=2) & ~absent.all(axis=2))):
        return []
    return [
        f"{count:,} of its runs lack some steps. Drawn runs have them all, and follow the runs "
        "that do. They are biased if runs stop because of their values, as at a failure."
    ]


def _present(tables: dict[str, Array]) -> Array:
    """Whether each run has any output, (rows, runs)."""
    return np.asarray(np.any([~np.isnan(t).all(axis=2) for t in tables.values()], axis=0))


def check_names(argument: str, given: Any, names: list[str]) -> None:
    if not isinstance(given, Mapping):
        raise InputError(f"{argument} must be a dict with outputs' names as its keys.")
    for name in given:
        if name not in names:
            raise InputError(
                f"Unknown output {name!r} in {argument}.{suggestion(name, names)} "
                f"Choose from {', '.join(names) or 'none'}."
            )


def _table(name: str, output: Any, bounds: Bounds) -> Array:
    """(rows, runs, steps), with one step for a number."""
    is_curve = isinstance(output, Curve)
    if isinstance(output, tuple) and len(output) == 2 and getattr(output[1], "ndim", 0) > 1:
        raise InputError(f"Output {name!r} is a pair. Write emulators.Curve(coordinates, values).")
    table = output.values if is_curve else padded(f"Output {name!r}", output)[..., None]
    if table.ndim not in (2, 3):
        shape = table.shape if is_curve else table.shape[:-1]
        cure = (
            "and one more axis for its steps" if is_curve else "or be a Curve(coordinates, values)"
        )
        raise InputError(f"Output {name!r} must have shape (N,) or (N, runs), {cure}; got {shape}.")
    table = table if table.ndim == 3 else table[:, None]
    try:
        sample_rows(table, bounds)
    except InputError as error:
        raise InputError(f"Output {name!r}: {error}") from None
    return table
