"""Counts of the runs, kept up to date by the writer so that `status` reads no samples."""

import io
import json
import zipfile
import zlib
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
from campaign._util.durable import entries, read_bytes, replacing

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
    files: int | None = None  # if it is final, a digest of the plan and the chunks' names and sizes

    @classmethod
    def count(cls, outcomes: Outcomes, wanted: Ints) -> Self:
        codes = outcomes.codes
        by_code = np.zeros(256, np.int64)
        done, failed = np.zeros((2, len(codes)), np.int64)
        pending, step = int(wanted.sum()), max((1 << 20) // codes.shape[1], 1)
        for top in range(0, len(codes), step):  # a few rows at a time, to keep memory small
            rows, part = slice(top, top + step), codes[top : top + step]
            point, replicate = np.divmod(np.flatnonzero(part != PENDING), codes.shape[1])
            found = part[point, replicate]
            by_code += np.bincount(found, minlength=256)
            done[rows] = np.bincount(point[found == DONE], minlength=len(part))
            failed[rows] = np.bincount(point[found >= FAILED], minlength=len(part))
            pending -= int(np.count_nonzero(replicate < wanted[rows][point]))
        return cls(done, failed, by_code, outcomes.causes, pending)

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
        if self.final:
            arrays["files"] = _digest_of_files(layout)
        rest = {k: v for k, v in vars(self).items() if k not in (*_ARRAYS, "files")}
        with replacing(layout.tally, sync=False) as file:
            np.savez(file, rest=json.dumps(rest), **arrays)


def _digest_of_files(layout: Layout) -> int:
    arrays = layout.arrays()
    files = (file for array in arrays for file in entries(array) if file.name != "zarr.json")
    try:
        listing = [(file.parent.name, file.name, file.stat().st_size) for file in files]
        with zipfile.ZipFile(layout.plan) as plan:  # a slow copy can hold an earlier one
            checksums = [member.CRC for member in plan.infolist()]
    except (OSError, zipfile.BadZipFile):  # a writer has started meanwhile, or the plan is lost
        return 0
    return zlib.crc32(repr((listing, checksums)).encode())


def stored_tally(layout: Layout) -> Tally | None:
    try:
        file = read_npz(io.BytesIO(read_bytes(layout.tally)))
        rest = json.loads(str(file.pop("rest")))
        return Tally(**file, **rest)
    except (FileNotFoundError, ValueError, KeyError):
        return None


def current_tally(layout: Layout) -> Tally | None:
    """The stored tally, or None if a crash, a copy or a loss may have left it out of date."""
    tally = stored_tally(layout)
    if tally is None or current_holder(layout.lease):
        return tally
    complete = tally.final and not entries(layout.inbox) and not entries(layout.journal)
    return tally if complete and tally.files == _digest_of_files(layout) else None
