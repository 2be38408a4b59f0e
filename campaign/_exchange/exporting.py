"""Write a campaign's finished runs as a table."""

import os
import re
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from campaign._store.layout import Layout
from campaign._store.results import DONE, FAILED, PENDING, OutputKind
from campaign._store.snapshot import Snapshot
from campaign._study.study import Study, as_study
from campaign._tables.cells import guard_formula
from campaign._util.durable import saving
from campaign._util.errors import CampaignError

_SEPARATORS = {".csv": ",", ".tsv": "\t", ".txt": "\t", "": ","}
_CELLS_AT_ONCE = 500_000


def export_runs(study: Study | str | os.PathLike[str], table: str | os.PathLike[str]) -> int:
    """Write a table with one row for each finished run, failed ones included.

    The columns are the point, the replicate, the inputs, the outputs, and the run's seed, status,
    duration and cause of failure. A stream takes one column per sample. Numbers read back exactly.

    Parameters
    ----------
    study : Study or path
        A study, or its campaign file or folder.
    table : path
        The file to write: ``.csv`` for commas, or ``.tsv`` or ``.txt`` for tabs.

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
    stored = Snapshot(Layout(as_study(study).folder))
    values = {name: stored.values(name) for name in stored.outputs}
    texts = [*values, *stored.plan.columns, *stored.outcomes.causes]
    texts += [x for c in stored.plan.columns.values() if c.dtype.kind == "U" for x in np.unique(c)]
    # Excel only takes a file for UTF-8 if it has a byte-order mark, which ASCII can do without.
    encoding = "utf-8" if "".join(texts).isascii() else "utf-8-sig"
    with saving(path) as file:
        file.write(f"{separator.join(map(_text, _header(stored, values)))}\n".encode(encoding))
        for columns in _blocks(stored, values):
            rows = map(separator.join, zip(*columns, strict=True))
            file.write(("\n".join(rows) + "\n").encode())
    return stored.count(DONE) + stored.count(FAILED)


def _header(stored: Snapshot, values: dict[str, NDArray[Any]]) -> list[str]:
    names = ["point", "replicate", *stored.plan.columns]
    for name, array in values.items():
        scalar = stored.kind(name) is OutputKind.SCALAR
        names += [name] if scalar else [f"{name}[{k}]" for k in range(array.shape[2])]
    return [*names, "seed", "status", "duration", "failure_cause"]


def _blocks(stored: Snapshot, values: dict[str, NDArray[Any]]) -> Iterator[list[list[str]]]:
    """Yield the table's cells by column, a block of rows at a time."""
    outcomes, seeds, durations = stored.outcomes, stored.record("seed"), stored.record("duration")
    inputs = [np.array(_cells(column), object) for column in stored.plan.columns.values()]
    states = np.array(["pending", "done", *["failed"] * 254], object)
    causes = np.array(["", "", *(_text(outcomes.cause(code)) for code in range(2, 256))], object)
    finished = np.flatnonzero(outcomes.codes != PENDING)
    step = 1 + _CELLS_AT_ONCE // len(_header(stored, values))
    seeded = np.count_nonzero(seeds, axis=1) > 0  # imported runs may have no seeds
    for start in range(0, len(finished), step):
        point, replicate = runs = np.divmod(finished[start : start + step], stored.plan.width)
        outputs = (array[runs].reshape(len(point), -1).T for array in values.values())
        yield [
            _cells(point),
            _cells(replicate),
            *(column[point].tolist() for column in inputs),
            *(_cells(column) for columns in outputs for column in columns),
            np.where(seeded[point], _cells(seeds[runs]), "").tolist(),
            states[outcomes.codes[runs]].tolist(),
            _cells(durations[runs]),
            causes[outcomes.codes[runs]].tolist(),
        ]


def _cells(values: NDArray[Any]) -> list[str]:
    if values.dtype.kind == "U":
        return list(map(_text, values.tolist()))
    return ["" if cell == "nan" else cell for cell in map(repr, values.tolist())]


def _text(text: str) -> str:
    # A spreadsheet set to another country splits at semicolons, so those are quoted too.
    cell = guard_formula(text)
    return '"' + cell.replace('"', '""') + '"' if re.search(r'[",;\t\r\n#]', cell) else cell
