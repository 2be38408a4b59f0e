"""Find the curves in a table: wide, with a column for each step, or long, with a row for each."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from campaign._exchange.grouping import Ints, group, rank_within
from campaign._exchange.non_inputs import is_counter_name
from campaign._store.curves import Floats
from campaign._tables.rows import Rows
from campaign._tables.steps import wide_columns
from campaign._tables.table import Table
from campaign._util.errors import CampaignError


@dataclass(frozen=True)
class Steps:
    """What a curve runs along, and its columns' coordinates; or else the `column` that has them."""

    along: str
    coordinates: tuple[float, ...] = ()
    column: str | None = None


def wide_curve(
    output: str, along: str | None, columns: Sequence[str]
) -> tuple[list[str], Steps] | None:
    """The columns of a curve, in order, if it has one for each step."""
    found = wide_columns(output, along, columns)
    return (found.columns, Steps(found.along, found.coordinates)) if found else None


class LongTable(Rows):
    """A table with a row for each step, seen as one with a row for each run: its last."""

    def __init__(self, whole: Table, run_of_row: Ints) -> None:
        last = np.zeros(run_of_row.max() + 1, np.intp)
        last[run_of_row] = np.arange(len(run_of_row))
        super().__init__(whole, last)
        self.run_of_row = run_of_row

    def is_constant_in_runs(self, column: str) -> bool:
        values = self.whole.numbers(column)
        return np.array_equal(values, self.numbers(column)[self.run_of_row], equal_nan=True)

    def curves(self, column: str, values: Floats) -> Floats:
        """Each run's stored form, from the `values` of all rows and their coordinates' column."""
        coordinates = self.whole.numbers(column)
        if (unplaced := ~np.isfinite(coordinates) & ~np.isnan(values)).any():
            place = self.whole.place(int(unplaced.argmax()), column)
            raise CampaignError(f"{place}: a step has no coordinate. Fill it in, or delete it.")
        return packed_runs(len(self), self.run_of_row, coordinates, values)


def fold(table: Table, along: str, inputs: Sequence[str], others: Sequence[str]) -> LongTable:
    """Tell which rows make one run.

    They agree in the `inputs`, and in any of the `others` that numbers or seeds the runs. Where
    such rows still repeat a coordinate, a run starts each time that the coordinate does.
    """
    keys = list(dict.fromkeys([*inputs, *filter(is_counter_name, others)]))
    columns = {name: _key(table, name) for name in keys}
    coordinates = table.numbers(along)
    rows = len(table)
    distinct = {name: len(np.unique(key)) for name, key in columns.items()}
    counters = {name for name in keys if is_counter_name(name) or name == table.row_names}
    of_each_run = [columns[n] for n in keys if n not in counters or distinct[n] < rows]
    alike = group(of_each_run or [np.zeros(rows)])[0]
    repeat = rank_within(group([alike, coordinates])[0]) * np.isfinite(coordinates)
    if repeat.any():
        order = np.argsort(alike, kind="stable")
        falls = (np.diff(coordinates[order]) < 0) & (np.diff(alike[order]) == 0)
        if falls.any():  # one run follows another, and is not interleaved with it
            _check_restarts(table, along, coordinates, order[1:][falls])
            repeat[order] = np.append(0, falls.cumsum())
    folded = LongTable(table, group([alike, repeat])[0])
    if 2 * len(folded) > rows and keys:
        varied = max(keys, key=lambda name: (name not in counters, distinct[name]))
        raise CampaignError(
            f"{table.path}: hardly any rows share their inputs, so they make no curves along "
            f"{along!r}. If {varied!r} changes during a run, give it to --output or --ignore."
        )
    return folded


def _key(table: Table, name: str) -> NDArray[Any]:
    if table.holds_only_numbers(name):
        return np.nan_to_num(table.numbers(name), nan=np.inf)
    return table.labels(name).codes


def _check_restarts(table: Table, along: str, coordinates: Floats, rows: Ints) -> None:
    """A new run starts near the start. Any other fall could as well be rows out of order."""
    if (late := coordinates[rows] > np.nanquantile(coordinates, 0.25)).any():
        raise CampaignError(
            f"{table.place(int(rows[late.argmax()]), along)}: the coordinate goes back, but not "
            "to the start, so it is unclear which run this is. Add a column `run` that numbers "
            "the runs, and give each one a single row for each step."
        )


def packed_runs(runs: int, run: Ints, coordinates: Floats, values: Floats) -> Floats:
    """Each run's values and then its coordinates, in a row that is filled out with NaN.

    Missing values at a run's ends are dropped, and those inside it stay as gaps. Of two steps at
    one coordinate, the later stays.
    """
    order = np.lexsort([coordinates, run])
    run, coordinates, values = run[order], coordinates[order], values[order]
    first, last, present = np.full(runs, np.inf), np.full(runs, -np.inf), ~np.isnan(values)
    np.minimum.at(first, run[present], coordinates[present])
    np.maximum.at(last, run[present], coordinates[present])
    kept = (coordinates >= first[run]) & (coordinates <= last[run])
    kept[:-1] &= (np.diff(coordinates) != 0) | (np.diff(run) != 0)
    run, sizes = run[kept], np.bincount(run[kept], minlength=runs)
    table, step = np.full((runs, max(2 * sizes.max(), 1)), np.nan), rank_within(run)
    table[run, step], table[run, sizes[run] + step] = values[kept], coordinates[kept]
    return table
