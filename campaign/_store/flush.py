"""Write to `samples.zarr`. Journalled results go in values first, and the status last."""

import math
import shutil
from collections.abc import Callable, Iterable
from itertools import chain
from pathlib import Path

import numpy as np

from campaign._plan.plan import Ints, Plan
from campaign._store import metadata
from campaign._store.arrays import RECORDS, RunArray
from campaign._store.chunking import CELLS, best_chunks, count_files, file_budget, usual_chunks
from campaign._store.chunks import Label
from campaign._store.entries import Entries, Shape, cells_between, not_among
from campaign._store.group import Group
from campaign._store.layout import Layout
from campaign._store.manifest import Manifest
from campaign._store.outcomes import Outcomes
from campaign._store.results import DONE, FAILED, Results
from campaign._util.durable import entries, make_folder, sync_folder

Pieces = Callable[[], Iterable[Entries]]  # called twice: to choose the chunks, then to fill them

_NUMBERS_AT_ONCE = 1 << 22


class Extent:
    """How much an array holds, as far as its metadata and its choice of chunks depend on that."""

    def __init__(self) -> None:
        self.numbers = self.longest = self.files_when_chosen = 0
        self.has_values = False

    def add(self, piece: Entries) -> None:
        self.numbers += max(len(piece.numbers), len(piece))
        if piece.is_stream:
            self.longest = max(self.longest, int(piece.sizes.max(initial=0)))
        self.has_values = self.has_values or bool(piece.present.any())


class GroupWriter(Group):
    """Call `publish` after a change, so that Zarr's own readers see it."""

    def __init__(self, layout: Layout, manifest: Manifest, plan: Plan) -> None:
        super().__init__(layout, manifest, plan)
        self.extents: dict[str, Extent] = {}
        self._published: dict[str, Shape] = {}
        self._points_published = 0
        make_folder(layout.samples)
        for ready in entries(layout.staging):  # a crash came between the two moves of `rewrite`
            if not self.path(ready.name).exists():
                make_folder(self.path(ready.name).parent)
                ready.replace(self.path(ready.name))
        shutil.rmtree(layout.staging, ignore_errors=True)

    def flush(self, outcomes: Outcomes, batches: list[Results]) -> None:
        point, replicate, seed, duration, good = (
            np.concatenate([getattr(results, name) for results in batches])
            for name in ("point", "replicate", "seed", "duration", "good")
        )
        runs = Entries(point, replicate, np.arange(len(point))).in_order()
        returned = [name for results in batches if results.good.any() for name in results.values]
        for name in dict.fromkeys([*self.outputs(), *returned]) if good.any() else ():
            self._flush_output(name, outcomes, batches, runs)
        self.write("seed", runs.with_values(seed[runs.numbers]))
        self.write("duration", runs.with_values(duration[runs.numbers]))
        self.publish()
        self._write_codes(outcomes, runs)

    def _flush_output(
        self, name: str, outcomes: Outcomes, batches: list[Results], runs: Entries
    ) -> None:
        """Store an output's values, and for each good run that gave none, a record of that."""
        shape, good = self.plan.shape, [r.take(r.good) for r in batches if r.good.any()]
        given = Entries.join(
            [Entries(r.point, r.replicate, r.values[name]) for r in good if name in r.values]
        )
        if len(given) == sum(map(len, batches)):  # as is usual, so their order is known
            given = runs.with_values(given.values[runs.numbers])
        none = [r.point * shape[1] + r.replicate for r in good if name not in r.values]
        if name not in self.extents:  # the new array must appear with the earlier runs in it
            earlier = not_among(cells_between(outcomes.codes, DONE, DONE), [given], shape)
            given = Entries.join([Entries.at(earlier, shape), given]) if len(earlier) else given
        self.write(name, given)
        if none:
            self.write(name, Entries.at(np.concatenate(none), shape), keep_stored=True)

    def write_codes(self, outcomes: Outcomes, cells: Ints) -> None:
        """Store these runs' `failure_cause` and `status`."""
        self._write_codes(outcomes, Entries.at(cells, self.plan.shape))

    def _write_codes(self, outcomes: Outcomes, runs: Entries) -> None:
        codes = outcomes.codes[runs.point, runs.replicate]
        causes, failed = runs.with_values(codes - np.uint8(FAILED)), codes >= FAILED
        self.write("failure_cause", causes.take(failed))
        self.write("status", runs.with_values(np.minimum(codes, FAILED)))
        self.erase("failure_cause", causes.take(~failed))
        self.publish()

    def write(self, name: str, new: Entries, *, keep_stored: bool = False) -> None:
        """Store entries. If that would take too many files, the array gets other chunks first."""
        if not len(new):
            return
        array, new = self.open(name), new.in_order()
        extent = self.extents.get(name) or Extent()
        if array.chunks:
            extent.add(new)
        other_kind = new.is_stream != array.is_stream and new.present.any()
        if not array.chunks or other_kind or self._is_badly_chunked(array, extent, new):
            first, last = ([new], []) if keep_stored else ([], [new])
            self.rewrite(name, lambda: chain(first, array.read(), last))
        else:
            array.write(new, keep_stored=keep_stored)

    def erase(self, name: str, runs: Entries) -> None:
        if (array := self.open(name)).chunks:
            array.write(runs, erase=True)

    def rewrite(self, name: str, pieces: Pieces) -> None:
        """Replace an array by one that holds these entries. Of two for one run, the later stays."""
        staging, path = self.layout.staging, self.path(name)
        make_folder(path.parent)
        extent = self.build(staging / name, name, self.label(name), pieces)
        self.unpublish(name)
        if path.exists():
            path.replace(staging / f".{name}.old")
        (staging / name).replace(path)
        sync_folder(path.parent)
        shutil.rmtree(staging / f".{name}.old", ignore_errors=True)
        self.extents[name] = extent

    def build(self, path: Path, name: str, label: Label, pieces: Pieces) -> Extent:
        """Make a new array, which appears at `path` only when it is complete."""
        partial, extent = self.layout.staging / f".{name}.new", Extent()
        shutil.rmtree(partial, ignore_errors=True)
        array = RunArray(partial, name, label, self.plan.shape)
        footprint = []
        for piece in pieces():
            extent.add(piece)
            footprint.append(piece.with_values(piece.sizes))
        array.chunks = self._best_chunks(footprint, is_stream=extent.longest > 0)
        del footprint
        waiting: list[Entries] = []
        for piece in pieces():
            waiting.append(piece)
            if sum(len(other.numbers) for other in waiting) > _NUMBERS_AT_ONCE:
                array.write(Entries.join(waiting).in_order())
                waiting = []
        array.write(Entries.join(waiting).in_order())
        metadata.write_metadata(array, name, self._shape(array, extent.longest))
        make_folder(path.parent)
        partial.replace(path)
        sync_folder(path.parent)
        extent.files_when_chosen = len(array.keys)
        return extent

    def unpublish(self, name: str) -> None:
        """Call this before an array is moved."""
        metadata.write_group(self.layout.samples)
        self._published.pop(name, None)
        self._published.pop("status", None)  # so that `publish` has something to do
        self.extents.pop(name, None)

    def publish(self) -> None:
        """Bring the metadata and the inputs up to date. Streams share one length."""
        root, changed = self.layout.samples, self._points_published != len(self.plan)
        if not self._points_published:
            metadata.write_group(root)
        for name, values in self.plan.columns.items() if changed else ():
            metadata.write_input(root, name, values)
        lengths = {name: extent.longest for name, extent in self.extents.items()}
        shared = max((size for name, size in lengths.items() if not self.is_curve(name)), default=0)
        for name in {*RECORDS, *self.extents}:
            longest = lengths[name] if self.is_curve(name) else shared
            if self._published.get(name) != (*self.plan.shape, longest):
                array = self.open(name)
                metadata.write_metadata(array, name, self._shape(array, longest))
                self._published[name], changed = (*self.plan.shape, longest), True
        if changed:
            metadata.consolidate(root)
        self._points_published = len(self.plan)

    def _shape(self, array: RunArray, longest: int) -> Shape:
        return (*self.plan.shape, max(longest, 1))[: 2 + array.is_stream]

    def _best_chunks(self, footprint: list[Entries], *, is_stream: bool) -> Shape:
        runs = Entries.join(footprint)
        usual = usual_chunks(self.plan.shape)
        if len(runs) >= 8 * CELLS:  # fewer files to sync
            usual = (usual[0], 4 * usual[1])
        grid = [-(-size // step) for size, step in zip(self.plan.shape, usual, strict=True)]
        if not is_stream and math.prod(grid) <= file_budget(len(runs)):  # with no need to count
            return usual
        sizes = runs.numbers.astype(np.int64, copy=False)
        return best_chunks(self.plan.shape, runs.point, runs.replicate, sizes, is_stream=is_stream)

    def _is_badly_chunked(self, array: RunArray, extent: Extent, new: Entries) -> bool:
        """Whether other chunks would save a third of the files. It seldom needs to read any."""
        allowed = max(file_budget(extent.numbers), 1.25 * extent.files_when_chosen)
        if array.files_with(new) <= allowed:
            return False
        pieces = chain(array.read(), [new])
        runs = Entries.join(
            [Entries(piece.point, piece.replicate, piece.sizes) for piece in pieces]
        )
        best = self._best_chunks([runs], is_stream=array.is_stream)
        now, fewest = (
            count_files(c, runs.point, runs.replicate, runs.numbers) for c in (array.chunks, best)
        )
        extent.files_when_chosen = now
        return now > 1.5 * fewest
