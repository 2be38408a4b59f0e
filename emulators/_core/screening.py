"""Leave out the runs that are invalid or wild, and say which the wild ones were.

`rows` are the rows of y with NaN for missing runs: each (runs,), or (runs, samples) for streams.
"""

from collections.abc import Mapping

import numpy as np

from emulators._core.types import UNBOUNDED, Array, Bounds
from emulators._core.wild_runs import wild_runs

_NAMED = 3  # runs that a caution names


def only_valid(rows: list[Array], valid: Bounds) -> list[Array]:
    """The rows, with NaN for each run that has a value outside `valid`."""
    if valid == UNBOUNDED:
        return rows
    outside = ((row < valid[0]) | (row > valid[1]) for row in rows)
    return [
        _without(row, np.flatnonzero(bad if bad.ndim == 1 else bad.any(axis=1)))
        for row, bad in zip(rows, outside, strict=True)
    ]


def screened(
    rows: list[Array], points: Array, x: Mapping[str, Array], allowed: Bounds
) -> tuple[list[Array], list[str]]:
    """The rows with NaN for wild runs, and cautions that name them.

    `points` numbers the point of each row. A run that is wild towards a finite end of `allowed`
    is kept, since the caller has said that such values can occur.
    """
    counts = np.array([len(row) for row in rows])
    row_of = np.repeat(np.arange(len(rows)), counts)
    replicate = np.arange(len(row_of)) - (np.cumsum(counts) - counts)[row_of]
    found = np.full(len(row_of), np.nan)  # the value that makes each run wild
    for values in _extremes(rows):
        runs = np.flatnonzero(~np.isnan(values))
        wild = runs[
            wild_runs(values[runs], np.unique(points[row_of[runs]], return_inverse=True)[1])
        ]
        found[wild] = np.where(abs(found[wild]) > abs(values[wild]), found[wild], values[wild])
    wild = np.flatnonzero(~np.isnan(found))
    if not len(wild):
        return rows, []
    wild = wild[np.argsort(-abs(found[wild]), kind="stable")]
    upward = found[wild] > np.nanmedian(values)
    kept = np.isfinite(np.where(upward, allowed[1], allowed[0]))

    def named(runs: Array) -> str:
        names = []
        for run in runs[:_NAMED]:
            row = row_of[run]
            place = f"point {row}, replicate {replicate[run]}" if counts.max() > 1 else f"row {row}"
            names.append(f"{found[run]:g} at {place} ({_inputs_text(x, row)})")
        more = f"; and {len(runs) - _NAMED:,} more" * (len(runs) > _NAMED)
        subject = "1 run lies" if len(runs) == 1 else f"{len(runs):,} runs lie"
        return f"{subject} far beyond the tail of the rest: {'; '.join(names)}{more}."

    cautions, rows = [], list(rows)
    if not kept.all():
        cautions.append(
            f"{named(wild[~kept])} Such a run has likely diverged, or holds a fill value, so the "
            "fit leaves it out. Give the output a `valid` range: a run outside it counts as "
            "failed, and one inside it is kept."
        )
    if kept.any():
        cautions.append(
            f"{named(wild[kept])} The fit keeps such a run, since the output's declared range "
            "allows it, and may be far off. If it diverged, narrow `valid`."
        )
    for run in wild[~kept]:
        rows[row_of[run]] = _without(rows[row_of[run]], replicate[run, None])
    return rows, cautions


def _extremes(rows: list[Array]) -> list[Array]:
    """Every run's value; for streams, their lowest values and then their highest."""
    if all(row.ndim == 1 for row in rows):
        return [np.concatenate(rows)]
    return [
        np.concatenate([r if r.ndim == 1 else end.reduce(r, axis=1, initial=np.nan) for r in rows])
        for end in (np.fmin, np.fmax)
    ]


def _without(row: Array, runs: Array) -> Array:
    if len(runs):
        row = row.copy()
        row[runs] = np.nan
    return row


def _inputs_text(x: Mapping[str, Array], row: int) -> str:
    values = {name: column[row] for name, column in x.items()}
    return ", ".join(
        f"{n} = {v:.4g}" if isinstance(v, float) else f"{n} = {v}" for n, v in values.items()
    )
