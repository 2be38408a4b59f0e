"""Read a folder as it is now, while a driver may be writing to it. Nothing here writes."""

from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import NDArray

from campaign._store.arrays import GAPS, RECORDS, Arrays, blocks, damaged, kind_of
from campaign._store.journal import read_folder, read_journal
from campaign._store.layout import Layout
from campaign._store.manifest import read_manifest, read_plan
from campaign._store.outcomes import Outcomes, read_causes
from campaign._store.results import DONE, FAILED, PENDING, OutputKind, Results
from campaign._store.tally import Tally, stored_tally


class Snapshot:
    """The runs that had finished when it was made, and perhaps a few later ones."""

    def __init__(self, layout: Layout) -> None:
        self.layout = layout
        self.manifest = read_manifest(layout)
        self._tally = stored_tally(layout)
        inbox = read_folder(layout.inbox)  # first: runs move from here to the journal, then on
        self._recent = read_journal(layout.journal) + inbox
        self.plan = read_plan(layout)
        self._arrays = Arrays(layout.samples)

    @cached_property
    def _state(self) -> tuple[Outcomes, list[Results]]:
        # The status is read before any values, because it is written after them.
        codes = self._arrays.read_codes(self.plan.shape)
        self._flushed = np.packbits(codes == DONE, axis=1)
        self._require_status(codes)
        outcomes = Outcomes(codes, read_causes(self.layout))
        return outcomes, [outcomes.apply(results) for results in self._recent]

    @property
    def outcomes(self) -> Outcomes:
        return self._state[0]

    @cached_property
    def outputs(self) -> list[str]:
        """The declared outputs in order, then any that a function has returned."""
        found = [*self._arrays.names(), *(name for r in self._recent for name in r.values)]
        others = sorted(set(found) - RECORDS.keys() - self.plan.columns.keys())
        return list(dict.fromkeys([*self.manifest.outputs, *others]))

    def kind(self, output: str) -> OutputKind:
        """The output's kind. One that no run has given yet reads as an empty scalar."""
        if (array := self._arrays.get(output)) is not None:
            return kind_of(array)
        recent = (results.kind(output) for results in self._state[1] if output in results.values)
        return next(recent, OutputKind.SCALAR)

    def has_value(self, output: str) -> NDArray[np.bool_]:
        """Which runs have a value of this output, as (N, R)."""
        return self.kind(output).present(self.values(output))

    def values(self, output: str) -> NDArray[np.float64]:
        """(N, R), or (N, R, samples) for a stream, with NaN where there is no good run."""
        outcomes, recent = self._state
        recent = [results.take(results.good) for results in recent if output in results.values]
        array = self._arrays.get(output)
        lengths = [n for results in recent for n in results.values[output].shape[1:]]
        lengths += array.shape[2:] if array is not None else ()
        shape = (*self.plan.shape, max(lengths)) if lengths else self.plan.shape
        values = self._arrays.read(output, shape)
        if array is not None and not array.attrs.get(GAPS):
            flushed = np.unpackbits(self._flushed, axis=1)
            for block in blocks(array, (*shape[:2], 1)[: len(shape)]):
                path = self._arrays.chunk_path(array, block)
                if not path.exists() and flushed[block[:2]].any():
                    raise damaged(path, block, "is missing")
        for results in recent:
            values[results.point, results.replicate] = padded(results.values[output], shape[2:])
        values[outcomes.codes != DONE] = np.nan
        if lengths and self.kind(output) is OutputKind.STREAM:  # padded to the longest of any
            used = np.flatnonzero(~np.isnan(values).all(axis=(0, 1)))
            return values[:, :, : used.max(initial=0) + 1]
        return values

    def record(self, name: str) -> NDArray[Any]:
        """Each run's `seed`, `duration` or `status`, as (N, R)."""
        outcomes, recent = self._state
        if name == "status":
            return outcomes.status
        values = self._arrays.read(name, self.plan.shape)
        for results in recent:
            values[results.point, results.replicate] = getattr(results, name)
        values[outcomes.codes == PENDING] = RECORDS[name][1]
        return values

    def count(self, status: int) -> int:
        codes = self.outcomes.codes
        return int(np.count_nonzero(codes >= FAILED if status == FAILED else codes == status))

    def recount(self) -> Tally:
        tally = Tally.count(self.outcomes, self.plan.wanted)
        tally.add_durations(self.record("duration"), self.outcomes.codes == DONE)
        return tally

    def _require_status(self, codes: NDArray[np.uint8]) -> None:
        """Raise if a status chunk is missing. Its runs read as pending, but the tally has them."""
        tally, status = self._tally, self._arrays.get("status")
        if not tally or not tally.final or status is None:
            return
        if np.count_nonzero(codes == DONE) < tally.done.sum():
            short = (codes == DONE).sum(axis=1)[: len(tally.done)] < tally.done
            for block in blocks(status):
                path = self._arrays.chunk_path(status, block)
                if short[block[0]].any() and not path.exists():
                    raise damaged(path, block, "is missing")


def padded(values: NDArray[np.float64], samples: tuple[int, ...]) -> NDArray[np.float64]:
    """Rows of a stream, filled out with NaN to the stored length."""
    if not samples:
        return values
    rows = values[:, None] if values.ndim == 1 else values
    return np.pad(rows, ((0, 0), (0, samples[0] - rows.shape[1])), constant_values=np.nan)
