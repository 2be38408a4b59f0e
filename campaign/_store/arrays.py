"""One array of `samples.zarr` by point and replicate, read and written a chunk at a time."""

import contextlib
import math
import re
import time
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from campaign._plan.plan import Ints
from campaign._store.chunking import longest_by_block
from campaign._store.chunks import Chunk, Label, Stamp, decode, encode
from campaign._store.entries import Entries, Shape
from campaign._store.ragged import Ragged, spans
from campaign._store.unstamped import Metadata, guess_metadata, read_metadata
from campaign._util.durable import entries, read_bytes, write_atomically

# What is stored of each run besides its outputs: name, type, and the value of a run not yet made.
RECORDS: dict[str, tuple[str, float]] = {
    "seed": ("int64", 0),
    "duration": ("float64", math.nan),
    "failure_cause": ("uint8", 0),
    "status": ("uint8", 0),
}
_OUTPUT = ("float64", math.nan)
_CHUNK_NAME = re.compile(r"c(\.\d+){2,3}")
_NONE = np.zeros(0, np.int64)

Key = tuple[int, ...]  # a chunk's place in the grid. Its first two numbers name a block of runs


class RunArray:
    """Reading skips what is damaged or has another label, and notes why in `faults`.

    `chunks` is empty until the array has a chunk. `old` is set if the first release wrote it.
    `set_aside` is the folder for copies of damaged chunks, if the array is to be written.
    """

    def __init__(
        self, path: Path, name: str, label: Label, plan_shape: Shape, set_aside: Path | None = None
    ) -> None:
        self.path, self.label, self._set_aside_folder = path, label, set_aside
        self.dtype, self.fill = RECORDS.get(name, _OUTPUT)
        self.faults: dict[Key, str] = {}
        self.chunks: Shape = ()
        self.found_label = label
        self.old: Metadata | None = None
        self._keys: dict[Key, set[Key]] = {}
        for file in entries(path):
            if _CHUNK_NAME.fullmatch(file.name):
                key = tuple(map(int, file.name.split(".")[1:]))
                self._keys.setdefault(key[:2], set()).add(key)
        self._find_form(plan_shape)

    @property
    def is_stream(self) -> bool:
        return len(self.chunks) == 3

    @property
    def keys(self) -> list[Key]:
        return sorted(key for keys in self._keys.values() for key in keys)

    def file(self, key: Key) -> Path:
        return self.path / ".".join(["c", *map(str, key)])

    def first_key(self, point: int, replicate: int) -> Key:
        """The chunk that holds a run, or the start of its stream."""
        if not self.chunks:
            return self.keys[0] if self._keys else (0, 0)
        return (point // self.chunks[0], replicate // self.chunks[1], 0)[: len(self.chunks)]

    def in_whole_block(self, point: Ints, replicate: Ints) -> NDArray[np.bool_]:
        """Which runs lie in a block that is stored, and in which reading has met no fault."""
        return self._in_blocks(
            self._keys.keys() - {key[:2] for key in self.faults}, point, replicate
        )

    def in_faulty_block(self, point: Ints, replicate: Ints) -> NDArray[np.bool_]:
        return self._in_blocks({key[:2] for key in self.faults}, point, replicate)

    def files_with(self, new: Entries) -> int:
        """How many chunks there would be once these entries were written."""
        row, column, longest = longest_by_block(
            new.point // self.chunks[0], new.replicate // self.chunks[1], new.sizes
        )
        needed = (
            np.maximum(-(-longest // self.chunks[2]), 1) if self.is_stream else np.ones_like(row)
        )
        blocks = zip(row.tolist(), column.tolist(), needed.tolist(), strict=True)
        added = sum(max(files - len(self._keys.get((i, j), ())), 0) for i, j, files in blocks)
        return added + sum(map(len, self._keys.values()))

    def read(self) -> Iterator[Entries]:
        """The runs that are stored whole, a block at a time."""
        for block in sorted(self._keys):
            if (found := self._read_block(block)) is not None:
                runs, values = found
                point, replicate = np.divmod(runs, self.chunks[1])
                top, left = block[0] * self.chunks[0], block[1] * self.chunks[1]
                yield Entries(point + top, replicate + left, values)

    def write(self, new: Entries, *, keep_stored: bool = False, erase: bool = False) -> None:
        """Store entries, or erase their runs. With `keep_stored`, only those of unwritten runs."""
        new = new.as_kind(self.is_stream)
        for block, rows, runs in new.by_block(*self.chunks[:2]):
            if not erase or block in self._keys:
                self._write_block(block, runs, new.values[rows], keep_stored, erase)

    def set_aside(self, key: Key) -> None:
        """Copy a chunk that is about to be replaced: an expert may get something out of it."""
        if self._set_aside_folder:
            name = f"damaged-{time.time_ns()}-{self.path.name}-{self.file(key).name}"
            with contextlib.suppress(FileNotFoundError):
                write_atomically(self._set_aside_folder / name, read_bytes(self.file(key)))

    def _in_blocks(self, blocks: set[Key], point: Ints, replicate: Ints) -> NDArray[np.bool_]:
        if not self.chunks:
            return np.full(len(point), bool(blocks))
        own = point // self.chunks[0] << 32 | replicate // self.chunks[1]
        return np.isin(own, [row << 32 | column for row, column in blocks])

    def _find_form(self, plan_shape: Shape) -> None:
        """Take the chunks' shape from a stamp, or failing that from the metadata."""
        first = next(filter(None, map(self._decoded, self.keys)), None)
        if first and first.stamp:
            self.chunks, self.found_label = first.stamp.shape, first.stamp.label
            return
        metadata = read_metadata(self.path)
        if first and not metadata:
            metadata = self._guessed_metadata(len(first.values(self.dtype)), plan_shape)
        if metadata:
            self.chunks = metadata.chunks if self._keys else ()
            self.old = None if metadata.is_stamped else metadata

    def _guessed_metadata(self, cells: int, plan_shape: Shape) -> Metadata | None:
        chunks = {key: chunk for key in self.keys if (chunk := self._decoded(key))}
        used = {key: self._used(chunk.values(self.dtype)) for key, chunk in chunks.items()}
        if self.path.name == "status":
            return guess_metadata(used, cells, plan_shape, None, ())
        status = RunArray(self.path.with_name("status"), "status", self.label, plan_shape)
        finished = Entries.join([*status.read()]).cells(plan_shape)
        return guess_metadata(used, cells, plan_shape, finished, status.chunks)

    def _decoded(self, key: Key) -> Chunk | None:
        try:
            if (chunk := decode(read_bytes(self.file(key)))) is not None:
                return chunk
            self.faults[key] = "fails its checksum"
        except FileNotFoundError:
            self.faults[key] = "is missing"
        return None

    def _load(self, key: Key) -> tuple[NDArray[Any], Stamp | None] | None:
        """A chunk's values, with a row for each run if they are streams."""
        if key not in self._keys.get(key[:2], ()) or not (chunk := self._decoded(key)):
            return None
        stamp, values = chunk.stamp, chunk.values(self.dtype)
        if stamp and stamp.label != self.label:
            self.faults[key] = "is from another campaign, or another definition of the output"
        elif not self.chunks:
            self.faults[key] = "cannot be read without its zarr.json"
        elif not stamp and not self.old:  # so its parser, and the order of its runs, are unknown
            self.faults[key] = "was written by another program, or by an earlier release"
        elif len(values) != math.prod(self.chunks) or (stamp and stamp.shape != self.chunks):
            self.faults[key] = "is from another time than the rest of its array"
        else:
            return values.reshape(-1, *self.chunks[2:]), stamp
        return None

    def _used(self, values: NDArray[Any]) -> Ints:
        used = ~np.isnan(values) if math.isnan(self.fill) else values != self.fill
        return np.flatnonzero(used.any(axis=1) if used.ndim == 2 else used)

    def _read_block(self, block: Key) -> tuple[Ints, Any] | None:
        if (first := self._load((*block, 0) if self.is_stream else block)) is None:
            key = min(self._keys[block])
            fault = "is missing" if self.chunks else "cannot be read without its zarr.json"
            self.faults.setdefault((*block, 0)[: len(key)], fault)
            return None
        values, stamp = first
        runs = np.flatnonzero(stamp.written) if stamp else self._used(values)
        if not self.is_stream:
            return runs, values[runs]
        streams = self._read_streams(block, runs, values, stamp)
        return runs[streams[0]], streams[1]

    def _read_streams(
        self, block: Key, runs: Ints, table: NDArray[Any], stamp: Stamp | None
    ) -> tuple[NDArray[np.bool_], Ragged]:
        """Which of a block's runs have all their samples, and those samples.

        It reads one chunk after another along the samples. `rows` are the runs that go on into the
        next: by the stamp's counts, or with no stamp, because they fill the last chunk found.
        """
        depth, last = self.chunks[2], max(self._keys[block])[2]
        sizes, counts = np.zeros((2, len(runs)), np.int64)
        parts, rows, step = [], np.arange(len(runs)), 0
        while True:
            part = Ragged.from_padded(table[runs[rows]])
            parts.append((rows, part))
            sizes[rows] = np.where(part.sizes, step * depth + part.sizes, sizes[rows])
            counts[rows] += part.counts()
            step += 1
            if stamp:
                rows = np.flatnonzero(counts < stamp.counts)
            elif step > last:  # the first release cut a stream at a full chunk only by chance
                goes_on = depth == 1 << 16 and self.old and self.old.length > step * depth
                rows = np.flatnonzero((sizes == step * depth) & bool(goes_on))
            if not len(rows) or (loaded := self._load((*block, step))) is None:
                break
            table = loaded[0]
        whole = (
            counts == stamp.counts
            if stamp
            else ~np.isin(np.arange(len(runs)), rows[sizes[rows] == step * depth])
        )
        if not whole.all():
            short = (*block, int(counts[~whole].min()) // depth)
            self.faults.setdefault(
                short, "is out of date" if short in self._keys[block] else "is missing"
            )
        streams = parts[0][1]
        if len(parts) > 1:
            streams = Ragged(np.full(sizes.sum(), np.nan), sizes)
            for step, (rows, part) in enumerate(parts):
                streams.flat[spans(streams.starts[rows] + step * depth, part.sizes)] = part.flat
        return whole, streams if whole.all() else streams[whole]

    def _write_block(
        self, block: Key, runs: Ints, values: Any, keep_stored: bool, erase: bool
    ) -> None:
        key = (*block, 0) if self.is_stream else block
        table, stamp = self._to_change(key)
        written, counts = stamp.written.copy(), stamp.counts
        if keep_stored:
            runs, values = runs[~written[runs]], values[~written[runs]]
        if not len(runs) or (erase and not written[runs].any()):
            return
        written[runs] = not erase
        if self.is_stream:
            self._write_later_chunks(block, runs, values)
            table[runs] = np.nan
            values.copy_into(table, runs)
            by_run = np.zeros(len(table), np.int64)
            by_run[stamp.written] = stamp.counts
            by_run[runs] = values.counts()
            counts = by_run[written]
        else:
            table[runs] = self.fill if erase else values
        self._store(key, table, replace(stamp, written=written, counts=counts))

    def _write_later_chunks(self, block: Key, runs: Ints, streams: Ragged) -> None:
        """These go first, since it is a run's first chunk that says it is there."""
        depth = self.chunks[2]
        needed = {(*block, step) for step in range(-(-streams.longest // depth))}
        for key in sorted((needed | self._keys.get(block, set())) - {(*block, 0)}):
            table, stamp = self._to_change(key)
            if key in self._keys.get(block, ()):
                if key not in needed and np.isnan(table[runs]).all():
                    continue
                table[runs] = np.nan
            streams.copy_into(table, runs, skip=key[2] * depth)
            self._store(key, table, stamp)

    def _to_change(self, key: Key) -> tuple[NDArray[Any], Stamp]:
        """A chunk to add to. A damaged one starts anew, so the next check finds its runs lost."""
        values, stamp = self._load(key) or (None, None)
        if values is not None and stamp:
            return values.copy(), stamp
        if key in self._keys.get(key[:2], ()):
            self.set_aside(key)
        shape = (self.chunks[0] * self.chunks[1], *self.chunks[2:])
        stamp = Stamp(self.chunks, self.label, np.zeros(shape[0], bool), _NONE)
        return np.full(shape, self.fill, self.dtype), stamp

    def _store(self, key: Key, values: NDArray[Any], stamp: Stamp) -> None:
        write_atomically(self.file(key), encode(values, stamp))
        self._keys.setdefault(key[:2], set()).add(key)
