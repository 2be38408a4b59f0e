"""Read a table's runs: their outputs, states and records."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np
from numpy.typing import NDArray

from campaign._exchange.curves import LongTable, packed_runs
from campaign._exchange.grouping import Ints
from campaign._exchange.kinds import is_whole
from campaign._exchange.roles import Roles
from campaign._exchange.status_columns import State, StatusColumn
from campaign._store.validity import valid_range
from campaign._tables.table import Table
from campaign._util.errors import CampaignError
from campaign._util.words import count

NO_VALUE = "no value in the imported table"
_LARGEST = 1e150  # emulators refuse larger values, which programs write to mean "none"


@dataclass(frozen=True)
class Runs:
    """One entry per run, in the table's order.

    `rows` are the table's rows. `values` are (n,), or (n, samples) for a stream or a curve's
    stored form. `records` has what the table gives of seed, duration, point and replicate.
    `cause` is -1 for a good run, and else indexes `causes`.
    """

    rows: Ints
    values: dict[str, NDArray[np.float64]]
    records: dict[str, NDArray[Any]]
    cause: NDArray[np.intp]
    causes: list[str]

    def __len__(self) -> int:
        return len(self.rows)

    def take(self, keep: NDArray[np.bool_]) -> Self:
        if keep.all():
            return self
        return replace(
            self,
            rows=self.rows[keep],
            values={name: values[keep] for name, values in self.values.items()},
            records={name: values[keep] for name, values in self.records.items()},
            cause=self.cause[keep],
        )


def read_runs(
    table: Table,
    roles: Roles,
    statuses: Sequence[StatusColumn],
    outputs: Mapping[str, Mapping[str, Any]],
    warnings: list[str],
) -> Runs:
    """Read every run that is not pending. `outputs` has their bounds, as in a campaign file."""
    failed, pending = (_rows_in(state, statuses, len(table)) for state in ("failed", "pending"))
    values = {}
    for name, columns in roles.outputs.items():
        steps = roles.curves.get(name)
        if steps and steps.column and isinstance(table, LongTable):
            unused = (failed | pending)[table.run_of_row]
            every = _output(table.whole, columns[0], outputs.get(name, {}), unused, warnings)
            values[name] = table.curves(steps.column, every)
            continue
        parts = [
            _output(table, column, outputs.get(name, {}), failed | pending, warnings)
            for column in columns
        ]
        block = parts[0][:, None] if len(parts) == 1 else np.column_stack(parts)
        if steps:
            run, coordinates = np.broadcast_arrays(
                np.arange(len(block))[:, None], steps.coordinates
            )
            block = packed_runs(len(block), run.ravel(), coordinates.ravel(), block.ravel())
        values[name] = block if name in roles.streams else block.reshape(-1)
    rows = np.repeat(np.arange(len(table)), roles.replicates)
    firsts = [v[:, 0] if name in roles.streams else v for name, v in values.items()]
    empty = np.all([np.isnan(first) for first in firsts], axis=0)
    cause, causes = _causes(table, roles, statuses, rows, empty)
    pending = (pending & ~failed)[rows]
    if roles.replicates > 1:  # an empty cell is no run, and a row's records belong to no one run
        if seed := roles.records.get("seed"):
            warnings.append(f"The column {seed!r} looks like a seed, so it is left out.")
        return Runs(rows, values, {}, cause, causes).take(~empty & ~pending)
    return Runs(rows, values, _records(table, roles, warnings), cause, causes).take(~pending)


def _output(
    table: Table,
    column: str,
    bounds: Mapping[str, Any],
    unused: NDArray[np.bool_],
    warnings: list[str],
) -> NDArray[np.float64]:
    values = table.numbers(column)
    values[unused] = np.nan  # what a failed run left is often a mark, far past any bound
    least, most = np.fmin.reduce(values), np.fmax.reduce(values)
    if max(-least, most) > _LARGEST:
        huge = abs(values) > _LARGEST
        warnings.append(
            f"{table.place(int(huge.argmax()), column)}: the value is infinite or past "
            f"{_LARGEST:g}, so it counts as missing ({count(int(huge.sum()), 'such cell')})."
        )
        values[huge] = np.nan
    low, high = valid_range(bounds)
    valid = (values >= low) & (values <= high)  # the rest are stored, and count as failed
    for side, outside in (("low", np.less), ("high", np.greater)):
        if bounds.get(side) is not None and (beyond := outside(values, bounds[side]) & valid).any():
            row = int(beyond.argmax())
            raise CampaignError(
                f"{table.place(row, column)}: {values[row]:g} is past the output's bound, "
                f"{side} = {bounds[side]:g}. Correct one of them, or write NA."
            )
    return values


def _rows_in(state: State, statuses: Sequence[StatusColumn], size: int) -> NDArray[np.bool_]:
    marked = [status.rows(state) for status in statuses]
    return np.asarray(np.any([np.zeros(size, bool), *marked], axis=0))


def _causes(
    table: Table,
    roles: Roles,
    statuses: Sequence[StatusColumn],
    rows: Ints,
    empty: NDArray[np.bool_],
) -> tuple[Ints, list[str]]:
    cause, causes = np.where(empty, 0, -1), [NO_VALUE]
    for status in statuses:
        if (failed := status.rows("failed")[rows]).any():
            labels, codes = status.causes(), status.codes
            if "failure_cause" in roles.records:
                labels, codes = table.labels(roles.records["failure_cause"])
            cause[failed] = len(causes) + codes[rows][failed]
            causes += [label or "failed" for label in labels]
    return cause, causes


def _records(table: Table, roles: Roles, warnings: list[str]) -> dict[str, NDArray[Any]]:
    records: dict[str, NDArray[Any]] = {}
    for name, column in roles.records.items():
        if name in ("status", "failure_cause"):
            continue
        values = None if table.holds_text(column) else table.numbers(column)
        if values is not None and name == "duration":
            records[name] = values
        elif values is not None and is_whole(values := np.nan_to_num(values)):
            records[name] = values.astype(np.int64)
        else:
            warnings.append(f"The column {column!r} is left out: it needs whole numbers to 2**53.")
    if "seed" in records and "point" not in records:
        warnings.append(
            f"The column {roles.records['seed']!r} looks like a seed, so it is kept as each "
            "run's seed and is no input."
        )
    return records
