"""`samples.zarr`: checksummed arrays, written durably."""

import asyncio
import itertools
import math
import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
import zarr
from numpy.typing import NDArray
from zarr.abc.buffer import Buffer
from zarr.codecs import Crc32cCodec, ZstdCodec
from zarr.errors import ZarrUserWarning
from zarr.storage import LocalStore

from campaign._store.manifest import FORMAT
from campaign._store.results import FAILED, OutputKind
from campaign._util.durable import entries, write_atomically
from campaign._util.errors import DamageError

# What is stored of each run besides its outputs: name, type, and the value of a run not yet made.
RECORDS: dict[str, tuple[str, float]] = {
    "seed": ("int64", 0),
    "duration": ("float64", math.nan),
    "failure_cause": ("uint8", 0),
    "status": ("uint8", 0),
}
_OUTPUT = ("float64", math.nan)
GAPS = "may_lack_chunks"  # an attribute: while it is set, a missing chunk is not damage
_KIND = "output_kind"  # an attribute of each output
_DIMENSIONS = ("point", "replicate", "sample")
_CHUNK_CELLS = 65_536

Block = tuple[slice, ...]  # the region of one chunk
Shape = tuple[int, ...]


class _DurableStore(LocalStore):
    """A store that syncs each chunk. Zarr does not, so a power cut could empty a full one."""

    async def set(self, key: str, value: Buffer) -> None:
        await asyncio.to_thread(write_atomically, self.root / key, value.to_bytes())


class Arrays:
    """The arrays of one Zarr group: inputs, outputs and RECORDS."""

    def __init__(self, root: Path, *, writable: bool = False) -> None:
        self.root = root
        self._store = _DurableStore(root, read_only=not writable)

    def names(self) -> list[str]:
        return [path.name for path in entries(self.root) if path.is_dir() and entries(path)]

    def get(self, name: str) -> "zarr.Array[Any] | None":
        if not entries(self.root / name):
            return None
        try:
            array = zarr.open_array(
                self._store, path=name, mode="r" if self._store.read_only else "r+"
            )
        except (ValueError, KeyError, TypeError, FileNotFoundError):
            path = self.root / name / "zarr.json"
            raise DamageError(
                f"{path} is damaged. Restore a copy, or use `campaign resume`."
            ) from None
        return array.with_config({"write_empty_chunks": True})

    def read(self, name: str, shape: Shape) -> NDArray[Any]:
        """The array, cut or padded to `shape`."""
        dtype, fill = RECORDS.get(name, _OUTPUT)
        result = np.full(shape, fill, dtype)
        if (array := self.get(name)) is not None:
            for block in blocks(array, shape):
                result[block] = self.read_block(array, block)
        return result

    def read_codes(self, shape: Shape) -> NDArray[np.uint8]:
        """Each run's `status` and `failure_cause`, as the one byte that `Outcomes` holds."""
        status = self.read("status", shape)
        np.add(status, self.read("failure_cause", shape), out=status, where=status == FAILED)
        return status

    def read_block(self, array: "zarr.Array[Any]", block: Block) -> NDArray[Any]:
        try:
            return np.asarray(array[block])
        except (ValueError, RuntimeError) as error:
            raise damaged(self.chunk_path(array, block), block, "fails its checksum") from error

    def chunk_path(self, array: "zarr.Array[Any]", block: Block) -> Path:
        index = (part.start // size for part, size in zip(block, array.chunks, strict=True))
        return self.root / array.path / ".".join(["c", *map(str, index)])

    def require(
        self, name: str, shape: Shape, kind: OutputKind | None = None, chunks: Shape = ()
    ) -> "zarr.Array[Any]":
        """Create or grow the array of an output of this `kind`, or with None of one of RECORDS."""
        array = self.get(name)
        if array is None:
            dtype, fill = RECORDS.get(name, _OUTPUT)
            attributes = {GAPS: True, _KIND: kind.value} if kind else {}
            return self._create(name, shape, chunks or _chunks(shape), dtype, fill, **attributes)
        grown = tuple(map(max, zip(array.shape, shape, strict=True)))
        if grown != array.shape:
            array.resize(grown)
        return array

    def write_input(self, name: str, values: NDArray[Any]) -> None:
        dtype = "str" if values.dtype.kind == "U" else values.dtype
        fill = math.nan if values.dtype.kind == "f" else None
        self._create(name, values.shape, (_CHUNK_CELLS,), dtype, fill)[:] = values

    def publish(self) -> None:
        """Consolidate the metadata. xarray reads that, so it sees all arrays change at once."""
        with warnings.catch_warnings(action="ignore", category=ZarrUserWarning):  # an extension
            zarr.consolidate_metadata(self._store)

    def create_group(self) -> None:
        if not (self.root / "zarr.json").is_file():
            zarr.create_group(self._store, attributes={"campaign_format": FORMAT})

    def _create(
        self, name: str, shape: Shape, chunks: Shape, dtype: Any, fill: Any, **attributes: Any
    ) -> "zarr.Array[Any]":
        return zarr.create_array(
            self._store,
            name=name,
            shape=shape,
            chunks=chunks,
            dtype=dtype,
            fill_value=fill,
            compressors=[ZstdCodec(level=1), Crc32cCodec()],
            chunk_key_encoding={"name": "default", "separator": "."},  # no folder for each row
            dimension_names=_DIMENSIONS[: len(shape)],
            attributes=attributes,
            config={"write_empty_chunks": True},
            overwrite=True,
        )


def kind_of(array: "zarr.Array[Any]") -> OutputKind:
    """An output's stored kind. The first release stored none, and had only scalars and streams."""
    unlabelled = OutputKind.STREAM if array.ndim == 3 else OutputKind.SCALAR
    return OutputKind(str(array.attrs.get(_KIND, unlabelled)))


def damaged(path: Path, block: Block, fault: str) -> DamageError:
    spans = zip(_DIMENSIONS[:2], block, strict=False)
    where = ", ".join(f"{name}s {part.start} to {part.stop - 1}" for name, part in spans)
    return DamageError(
        f"The chunk {path} is damaged: it {fault} ({where}). "
        "Restore a copy, or use `campaign resume` to set it aside and redo its runs."
    )


def blocks(array: "zarr.Array[Any]", shape: Shape | None = None) -> Iterator[Block]:
    """The region of each chunk, within `shape` if one is given."""
    ends = map(min, zip(array.shape, shape or array.shape, strict=True))
    return itertools.product(
        *(
            [slice(start, min(start + size, end)) for start in range(0, end, size)]
            for end, size in zip(ends, array.chunks, strict=True)
        )
    )


def _chunks(shape: Shape) -> Shape:
    """Tall chunks, because runs arrive one replicate of every point at a time."""
    samples = min(shape[2], _CHUNK_CELLS) if len(shape) == 3 else 1
    runs = _CHUNK_CELLS // samples
    points = min(max(1 << (shape[0] - 1).bit_length(), 16), 4096, runs)
    return (points, runs // points, samples)[: len(shape)]
