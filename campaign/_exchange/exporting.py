"""Write a campaign's finished runs as a table."""

import os
import re
import warnings
from collections.abc import Iterator
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from campaign._plan.plan import Ints
from campaign._spec.names import RESERVED
from campaign._store.curves import coordinate_names, unpacked_runs
from campaign._store.entries import cells_between
from campaign._store.layout import Layout, folder_of
from campaign._store.manifest import read_manifest, salvaged_manifest
from campaign._store.ragged import Ragged, spans
from campaign._store.results import DONE, FAILED
from campaign._store.snapshot import Snapshot
from campaign._study.study import Study
from campaign._tables.cells import guard_formula
from campaign._util.durable import saving
from campaign._util.errors import CampaignError, CampaignWarning, DamageError

_SEPARATORS = {".csv": ",", ".tsv": "\t", ".txt": "\t", "": ","}
_CELLS_AT_ONCE = 500_000
_HUGE_CELLS = 50_000_000


def export_runs(
    study: Study | str | os.PathLike[str],
    table: str | os.PathLike[str],
    *,
    long: bool | None = None,
    raw: bool = False,
) -> int:
    """Write a table of the finished runs, failed ones included.

    The columns are the point, the replicate, the inputs, the outputs, and the run's seed, status,
    duration and cause of failure. Numbers read back exactly.

    Parameters
    ----------
    study : Study or path
        A study, or its campaign file or folder.
    table : path
        The file to write: ``.csv`` for commas, or ``.tsv`` or ``.txt`` for tabs.
    long : bool, optional
        If False, each run has one row, and a stream has a column for each sample. If True, each
        sample has a row, numbered in the column ``sample``. By default the table is wide, unless
        streams of very unequal length would make it huge and nearly empty; a warning then says so.
        A curve's columns are named like ``ill[day=7]``; its rows have the coordinate in a column.
    raw : bool, default False
        Give each run of a curve its own steps, in the long form, in place of the common ones.

    Returns
    -------
    int
        How many runs were written.

    Examples
    --------
    >>> campaign.export_runs(study, "runs.csv")
    8000
    """
    path = Path(table)
    if (separator := _SEPARATORS.get(path.suffix.lower())) is None:
        raise CampaignError(f"{path}: export writes text. End the name with .csv or .tsv.")
    if raw and long is False:
        raise CampaignError("Runs with their own steps share no columns. Drop --raw or --wide.")
    stored = _snapshot(Layout(study.folder if isinstance(study, Study) else folder_of(Path(study))))
    runs, long = _Runs(stored, raw=raw), raw or long
    if long is None and (long := runs.is_mostly_padding()):
        warnings.warn(
            f"With a column for each sample, {path} would have {runs.wide_cells:,} cells, nearly "
            "all empty. So it has the long form, a row for each sample. `--wide` gives the other.",
            CampaignWarning,
            stacklevel=2,
        )
    texts = [*runs.outputs, *runs.along.values(), *stored.plan.columns, *stored.outcomes.causes]
    texts += [x for c in stored.plan.columns.values() if c.dtype.kind == "U" for x in np.unique(c)]
    # Excel only takes a file for UTF-8 if it has a byte-order mark, which ASCII can do without.
    encoding = "utf-8" if "".join(texts).isascii() else "utf-8-sig"
    with saving(path) as file:
        file.write(f"{separator.join(runs.header(long=bool(long)))}\n".encode(encoding))
        for columns in runs.long_blocks(separator) if long else runs.wide_blocks(separator):
            rows = map(separator.join, zip(*columns, strict=True))
            file.write(("\n".join(rows) + "\n").encode())
    return len(runs.cells)


def _snapshot(layout: Layout) -> Snapshot:
    try:
        manifest = read_manifest(layout)
    except DamageError:
        manifest = salvaged_manifest(layout)
        message = f"{layout.manifest} is lost, so the columns are in order of name."
        warnings.warn(message, CampaignWarning, stacklevel=3)
    return Snapshot(layout, manifest)


class _Runs:
    """The finished runs, with a value or a stream of each output. Blocks are cells by column."""

    def __init__(self, stored: Snapshot, *, raw: bool) -> None:
        self._stored, causes = stored, map(stored.outcomes.cause, range(FAILED, 256))
        self.cells = cells_between(stored.outcomes.codes, DONE)
        self._steps: dict[str, NDArray[np.float64]] = {}  # of each curve
        self._coordinates: dict[str, Ragged] = {}  # of each run of each curve
        self.outputs = {name: self._output(name, raw=raw) for name in stored.outputs}
        curves = {name: (stored.curves[name], steps) for name, steps in self._steps.items()}
        self.along = coordinate_names(curves, {*RESERVED, *stored.outputs, *stored.plan.columns})
        self._streams = {k: v for k, v in self.outputs.items() if isinstance(v, Ragged)}
        self._widths = {name: max(streams.longest, 1) for name, streams in self._streams.items()}
        self._widths |= {} if raw else {name: len(steps) for name, steps in self._steps.items()}
        self.wide_cells = len(self.cells) * sum(self._widths.values())
        self._seeds, self._durations = self._column("seed", 0), self._column("duration", np.nan)
        self._seeded = np.zeros(len(stored.plan), bool)  # imported runs may have no seeds
        self._seeded[self.cells[self._seeds != 0] // stored.plan.width] = True
        self._inputs = [np.array(_cells(column), object) for column in stored.plan.columns.values()]
        self._causes = np.array(["", "", *map(_text, causes)], object)

    @property
    def _has_samples(self) -> bool:
        """Whether the rows of the long form need numbers, which a curve's coordinate replaces."""
        return not self.along or bool(self._streams.keys() - self.along.keys())

    @cached_property
    def _long_coordinates(self) -> dict[str, Ragged]:
        """By column. Where curves share one, each run has the steps of the longest."""
        columns: dict[str, Ragged] = {}
        for output, name in self.along.items():
            own, other = self._coordinates[output], columns.get(name)
            if other is not None and not np.array_equal(own.sizes, other.sizes):
                own = self._first_steps(output, np.maximum(own.sizes, other.sizes))
            columns[name] = own
        return columns

    def is_mostly_padding(self) -> bool:
        samples = sum(len(streams.flat) for streams in self._streams.values())
        return self.wide_cells > max(_HUGE_CELLS, 10 * samples)

    def header(self, *, long: bool) -> list[str]:
        names = [
            *map(_text, ["point", "replicate", *self._stored.plan.columns]),
            *["sample"] * (long and self._has_samples),
            *(map(_text, self._long_coordinates) if long else ()),
        ]
        for name in self.outputs:
            if name in self._steps and not long:
                places = (cell.removesuffix(".0") for cell in _cells(self._steps[name]))
                along = self._stored.curves[name].replace("=", "_").replace("]", "_")
                names += [_text(f"{name}[{along}={place}]") for place in places]
                continue
            width = None if long else self._widths.get(name)
            names += [_text(f"{name}[{k}]") for k in range(width)] if width else [_text(name)]
        return [*names, "seed", "status", "duration", "failure_cause"]

    def wide_blocks(self, separator: str) -> Iterator[list[list[str]]]:
        per_run = 6 + len(self._inputs) + len(self.outputs) + sum(self._widths.values())
        step = 1 + _CELLS_AT_ONCE // per_run
        for start in range(0, len(self.cells), step):
            runs = np.arange(start, min(start + step, len(self.cells)))
            outputs = [
                _padded_rows(values[runs], self._widths[name], separator)
                if name in self._streams
                else _cells(values[runs])
                for name, values in self.outputs.items()
            ]
            yield [*self._before_outputs(runs), *outputs, *self._after_outputs(runs)]

    def long_blocks(self, separator: str) -> Iterator[list[list[str]]]:
        sizes = np.max(
            [np.ones_like(self.cells), *(s.sizes for s in self._streams.values())], axis=0
        )
        starts, total = np.cumsum(sizes) - sizes, int(sizes.sum())
        step = 1 + _CELLS_AT_ONCE // (7 + len(self._inputs) + len(self.outputs))
        for start in range(0, total, step):
            rows = np.arange(start, min(start + step, total))
            run = np.searchsorted(starts, rows, "right") - 1
            runs, sample = np.arange(run[0], run[-1] + 1), rows - starts[run]
            before, after = (
                np.array([*map(separator.join, zip(*columns, strict=True))], object)[
                    run - run[0]
                ].tolist()
                for columns in (self._before_outputs(runs), self._after_outputs(runs))
            )
            outputs = [
                _cells(
                    values.samples_at(run, sample) if isinstance(values, Ragged) else values[run]
                )
                for values in [*self._long_coordinates.values(), *self.outputs.values()]
            ]
            yield [before, *([_cells(sample)] if self._has_samples else []), *outputs, after]

    def _before_outputs(self, runs: Ints) -> list[list[str]]:
        point, replicate = np.divmod(self.cells[runs], self._stored.plan.width)
        return [_cells(point), _cells(replicate), *(c[point].tolist() for c in self._inputs)]

    def _after_outputs(self, runs: Ints) -> list[list[str]]:
        codes = self._stored.outcomes.codes.reshape(-1)[self.cells[runs]]
        seeded = self._seeded[self.cells[runs] // self._stored.plan.width]
        return [
            np.where(seeded, _cells(self._seeds[runs]), "").tolist(),
            np.where(codes == DONE, "done", "failed").tolist(),
            _cells(self._durations[runs]),
            self._causes[codes].tolist(),
        ]

    def _output(self, name: str, *, raw: bool) -> Any:
        stored = self._stored
        is_stored = name in stored.stored_outputs
        if name not in stored.curves:
            return (
                self._column(name, np.nan) if is_stored else stored.values(name).ravel()[self.cells]
            )
        if raw and is_stored and isinstance(runs := self._column(name, np.nan), Ragged):
            own, values = unpacked_runs(runs)
            self._coordinates[name] = own
            self._steps[name] = np.append(own.flat, own.sizes)  # equal if a column can be shared
            return values
        curve = stored.curve(name)
        self._steps[name] = curve.coordinates
        values = Ragged.from_padded(curve.values.reshape(-1, len(curve.coordinates))[self.cells])
        self._coordinates[name] = self._first_steps(name, values.sizes)
        return values

    def _first_steps(self, curve: str, sizes: Ints) -> Ragged:
        return Ragged(self._steps[curve][spans(0 * sizes, sizes)], sizes)

    def _column(self, name: str, fill: float) -> Any:
        found = self._stored.stored_entries(name)
        if len(found) == len(self.cells):
            return found.values
        rows = np.searchsorted(self.cells, found.cells(self._stored.plan.shape))
        if isinstance(found.values, Ragged):
            sizes = np.zeros_like(self.cells)
            sizes[rows] = found.sizes
            return Ragged(found.numbers, sizes)
        values = np.full(len(self.cells), fill)
        values[rows] = found.values
        return values


def _padded_rows(streams: Ragged, width: int, separator: str) -> list[str]:
    """Each stream as the text of `width` cells."""
    cells, rows = (
        _cells(streams.flat),
        zip(streams.starts.tolist(), streams.sizes.tolist(), strict=True),
    )
    return [
        separator.join(cells[start : start + size]) + separator * (width - max(size, 1))
        for start, size in rows
    ]


def _cells(values: NDArray[Any]) -> list[str]:
    if values.dtype.kind == "U":
        return list(map(_text, values.tolist()))
    return ["" if cell == "nan" else cell for cell in map(repr, values.tolist())]


def _text(text: str) -> str:
    # A spreadsheet set to another country splits at semicolons, so those are quoted too.
    cell = guard_formula(text)
    return '"' + cell.replace('"', '""') + '"' if re.search(r'[",;\t\r\n#]', cell) else cell
