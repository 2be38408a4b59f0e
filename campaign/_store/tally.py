"""Counts of the runs, kept up to date by the writer so that `status` reads no samples."""

import json
from dataclasses import dataclass
from typing import Any, Self

import numpy as np
from numpy.typing import NDArray

from campaign._plan.plan import Ints
from campaign._store.layout import Layout
from campaign._store.lease import current_holder
from campaign._store.npz import read_npz
from campaign._store.outcomes import Outcomes
from campaign._store.results import DONE, FAILED, PENDING, Results
from campaign._util.durable import entries, replacing

_ARRAYS = ("done", "failed", "by_code")


@dataclass
class Tally:
    done: Ints  # by point
    failed: Ints
    by_code: Ints
    causes: list[str]
    pending: int
    timed: int = 0  # runs whose duration is known, their total and the longest good one
    seconds: float = 0.0
    longest: float = 0.0
    rate: float | None = None  # runs a second, while a driver is at work
    final: bool = False

    @classmethod
    def count(cls, outcomes: Outcomes, wanted: Ints) -> Self:
        codes = outcomes.codes
        by_code = np.zeros(256, np.int64)
        for start in range(0, codes.size, 1 << 20):  # bincount would copy all to 8 bytes each
            by_code += np.bincount(codes.reshape(-1)[start : start + (1 << 20)], minlength=256)
        pending = (codes == PENDING) & (np.arange(codes.shape[1]) < wanted[:, None])
        done, failed = (codes == DONE).sum(axis=1), (codes >= FAILED).sum(axis=1)
        return cls(done, failed, by_code, outcomes.causes, int(np.count_nonzero(pending)))

    def add_durations(self, durations: NDArray[Any], good: NDArray[np.bool_]) -> None:
        known = np.isfinite(durations)
        self.timed += int(known.sum())
        self.seconds += float(durations[known].sum())
        self.longest = float(durations[known & good].max(initial=self.longest))

    def update(
        self, results: Results, before: NDArray[Any], after: NDArray[Any], wanted: Ints
    ) -> None:
        for codes, sign in ((before, -1), (after, 1)):
            np.add.at(self.done, results.point[codes == DONE], sign)
            np.add.at(self.failed, results.point[codes >= FAILED], sign)
            self.by_code += sign * np.bincount(codes, minlength=256)
        was_pending = (before == PENDING) & (results.replicate < wanted[results.point])
        self.pending -= int(was_pending.sum())
        self.add_durations(results.duration, results.good)

    def write(self, layout: Layout) -> None:
        arrays = {name: getattr(self, name) for name in _ARRAYS}
        rest = {name: value for name, value in vars(self).items() if name not in _ARRAYS}
        with replacing(layout.tally, sync=False) as file:
            np.savez(file, rest=json.dumps(rest), **arrays)


def stored_tally(layout: Layout) -> Tally | None:
    try:
        file = read_npz(layout.tally)
        return Tally(**{name: file[name] for name in _ARRAYS}, **json.loads(str(file["rest"])))
    except (FileNotFoundError, ValueError, KeyError):
        return None


def current_tally(layout: Layout) -> Tally | None:
    """The stored tally, or None if a crash may have left it out of date."""
    tally = stored_tally(layout)
    complete = tally and tally.final and not entries(layout.inbox) and not entries(layout.journal)
    return tally if complete or current_holder(layout.lease) else None
