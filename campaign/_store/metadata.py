"""What Zarr's own readers need of `samples.zarr`: the metadata, and the inputs.

All of it follows from the plan and the chunks, so it is written again whenever a writer starts.
"""

import asyncio
import json
import math
import warnings
from pathlib import Path
from typing import Any

import zarr
from numpy.typing import NDArray
from zarr.abc.buffer import Buffer
from zarr.codecs import Crc32cCodec, ZstdCodec
from zarr.errors import ZarrUserWarning
from zarr.storage import LocalStore, MemoryStore

from campaign._store.arrays import RECORDS, RunArray
from campaign._store.chunking import CELLS, usual_chunks
from campaign._store.entries import Shape
from campaign._store.manifest import FORMAT
from campaign._store.results import OutputKind
from campaign._store.unstamped import STAMPED
from campaign._util.durable import write_atomically

_DIMENSIONS = ("point", "replicate", "sample")
_VIEW_CELLS = 1 << 20


class _DurableStore(LocalStore):
    """A store that syncs each file. Zarr does not, so a power cut could empty a full one."""

    async def set(self, key: str, value: Buffer) -> None:
        await asyncio.to_thread(write_atomically, self.root / key, value.to_bytes())


def write_input(root: Path, name: str, values: NDArray[Any]) -> None:
    dtype = "str" if values.dtype.kind == "U" else values.dtype
    fill = math.nan if values.dtype.kind == "f" else None
    _create(_DurableStore(root / name), values.shape, (CELLS,), dtype, fill, {})[:] = values


def write_whole(
    path: Path, values: NDArray[Any], axes: tuple[str, ...], attributes: dict[str, Any]
) -> None:
    """Write an array of floats at once, in chunks of whole points."""
    rows = min(max(_VIEW_CELLS // math.prod(values.shape[1:]), 1), len(values))
    chunks, store = (rows, *values.shape[1:]), _DurableStore(path)
    _create(store, values.shape, chunks, values.dtype, math.nan, attributes, axes)[:] = values


def write_metadata(array: RunArray, name: str, shape: Shape) -> None:
    kind = OutputKind.STREAM if array.is_stream else OutputKind.SCALAR
    attributes: dict[str, Any] = {} if name in RECORDS else {"output_kind": kind.value}
    chunks = array.chunks or usual_chunks(shape)
    files: dict[str, Buffer] = {}
    _create(
        MemoryStore(files), shape, chunks, array.dtype, array.fill, attributes | {STAMPED: True}
    )
    write_atomically(array.path / "zarr.json", files["zarr.json"].to_bytes())


def write_group(root: Path) -> None:
    """Write the group with no consolidated metadata, which must not outlive a change of chunks."""
    group = {"attributes": {"campaign_format": FORMAT}, "zarr_format": 3, "node_type": "group"}
    write_atomically(root / "zarr.json", json.dumps(group).encode())


def consolidate(root: Path) -> None:
    """xarray reads the consolidated metadata, so it sees all arrays change at once."""
    with warnings.catch_warnings(action="ignore", category=ZarrUserWarning):  # an extension
        zarr.consolidate_metadata(_DurableStore(root))


def _create(
    store: Any,
    shape: Shape,
    chunks: Shape,
    dtype: Any,
    fill: Any,
    attributes: dict[str, Any],
    axes: tuple[str, ...] = _DIMENSIONS,
) -> "zarr.Array[Any]":
    return zarr.create_array(
        store,
        shape=shape,
        chunks=chunks,
        dtype=dtype,
        fill_value=fill,
        compressors=[ZstdCodec(level=1), Crc32cCodec()],
        chunk_key_encoding={"name": "default", "separator": "."},  # no folder for each row
        dimension_names=axes[: len(shape)],
        attributes=attributes,
        config={"write_empty_chunks": True},
        overwrite=True,
    )
