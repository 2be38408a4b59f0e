"""One chunk's file: a Zarr chunk (Zstandard, then CRC-32C) that also says what it holds.

After the values comes a stamp, in a frame that every Zstandard decoder skips (RFC 8878, 3.1.2).
It is replaced together with the values, so no crash, copy or purge can part the two.
"""

import json
import math
import struct
from dataclasses import dataclass
from typing import Any, NamedTuple

import google_crc32c
import numpy as np
from numcodecs import zstd
from numpy.typing import NDArray

from campaign._plan.plan import Ints
from campaign._store.entries import Shape

_FRAME = struct.Struct("<II")  # the magic number of a skippable frame, and its size
_SKIPPABLE = 0x184D2A50
_END = struct.Struct("<II8s")  # the sizes of the stamp's head and of its runs, and _MARK
_MARK = b"CAMPSTMP"


class Label(NamedTuple):
    """Where values came from: the campaign's identity, and the digest of the output's parser."""

    campaign: str
    parser: str = ""


@dataclass(frozen=True)
class Stamp:
    """`written` has a flag for each run of the chunk, which is set once the run is stored.

    For a stream only a run's first chunk flags it, and `counts` has each flagged run's samples.
    """

    shape: Shape
    label: Label
    written: NDArray[np.bool_]
    counts: Ints


def encode(values: NDArray[Any], stamp: Stamp) -> bytes:
    head = json.dumps([stamp.shape, stamp.label]).encode()
    listing = np.packbits(stamp.written).tobytes() + stamp.counts.astype("<i8").tobytes()
    runs = zstd.compress(listing, 1)
    payload = head + runs + _END.pack(len(head), len(runs), _MARK)
    body = b"".join([zstd.compress(values, 1), _FRAME.pack(_SKIPPABLE, len(payload)), payload])
    return body + struct.pack("<I", google_crc32c.value(body))


@dataclass(frozen=True)
class Chunk:
    """A file that has passed its checksum. The first release wrote no stamp."""

    compressed: bytes
    stamp: Stamp | None

    def values(self, dtype: str) -> NDArray[Any]:
        return np.frombuffer(zstd.decompress(self.compressed), dtype)


def decode(content: bytes) -> Chunk | None:
    """The chunk, or None if it fails its checksum."""
    body = content[:-4]
    if len(body) < 9 or struct.pack("<I", google_crc32c.value(body)) != content[-4:]:
        return None
    if not body.endswith(_MARK):
        return Chunk(body, None)
    head_size, runs_size, _ = _END.unpack(body[-_END.size :])
    start = len(body) - _END.size - runs_size - head_size
    shape, label = json.loads(body[start : start + head_size])
    listing = np.frombuffer(zstd.decompress(body[start + head_size : -_END.size]), np.uint8)
    runs = shape[0] * shape[1]
    bits, counts = np.split(listing, [math.ceil(runs / 8)])
    written = np.unpackbits(bits, count=runs).view(bool)
    stamp = Stamp(tuple(shape), Label(*label), written, counts.view("<i8"))
    return Chunk(body[: start - _FRAME.size], stamp)
