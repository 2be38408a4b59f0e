"""Read curves between their steps, and map the steps onto a common clock."""

import numpy as np

from emulators._core.types import Array


def between(table: Array, place: Array, rows: Array | None = None) -> Array:
    """Rows of `table` (M, K) at fractional steps `place` (M or 1, L), held past both ends.

    With `rows` (n,), those rows at `place` (n, L). One row alone is read at every row of `place`.
    """
    count = table.shape[1]
    place = place.clip(0, count - 1)
    before = np.minimum(place.astype(np.intp), max(count - 2, 0))
    share = place - before
    before = before + count * (np.arange(len(table)) if rows is None else rows)[:, None]
    left = table.take(before)
    return np.asarray(left + share * (table.take(before + (count > 1)) - left))


def to_clock(timing: Array, steps: Array) -> Array:
    """The common clock (T, K) at `steps` in [0, 1], for timings (T, 2): a delay and a log speed."""
    return np.asarray((steps - timing[:, :1]) * np.exp(timing[:, 1:]))


def from_clock(timing: Array, clock: Array) -> Array:
    return np.asarray(timing[:, :1] + clock * np.exp(-timing[:, 1:]))
