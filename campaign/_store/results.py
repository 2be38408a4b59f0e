"""A batch of finished runs, and its checksummed form in the inbox and the journal."""

import dataclasses
import json
import math
import struct
import zlib
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field
from enum import StrEnum
from typing import Any

import numpy as np
from numpy.typing import NDArray

from campaign._store.ragged import Column, Ragged

PENDING, DONE, FAILED = 0, 1, 2
LOGS_PER_CAUSE = 100
MIXED_SHAPES = "`{}` is a number in some runs and an array in others"

_MAGIC = b"CAMPRUN1"
_FRAME = struct.Struct("<8sQII")  # magic, bytes of body, bytes of its JSON head, CRC-32
_COLUMNS = {"point": "<i8", "replicate": "<i8", "seed": "<i8", "duration": "<f8", "cause": "<i4"}


class OutputKind(StrEnum):
    """What one run gives of an output. The values are stored in campaign folders."""

    SCALAR = "scalar"
    STREAM = "stream"  # any number of samples, along a last axis padded with NaN
    CURVE = "curve"  # a value at each step, along a last axis

    def present(self, values: NDArray[Any]) -> NDArray[np.bool_]:
        """Which runs have a value."""
        if self is OutputKind.CURVE:
            return np.asarray(~np.isnan(values).all(axis=-1))
        return np.asarray(~np.isnan(values if self is OutputKind.SCALAR else values[..., 0]))


@dataclass(frozen=True)
class Results:
    """One row per run. `cause` is -1 for a good run, and else indexes `causes`.

    `values` holds each output as (n,) with NaN where missing, or as a `Ragged` for a stream, which
    may be given padded, as (n, samples). `logs` holds what some of the failed rows printed. Unless
    `replace` is set, a result for a run that is already done is ignored. `provenance` is that of
    the manifest under which the runs were made, if known.
    """

    point: NDArray[np.int64]
    replicate: NDArray[np.int64]
    seed: NDArray[np.int64]
    duration: NDArray[np.float64]
    cause: NDArray[np.int32]
    values: Mapping[str, Column]
    causes: tuple[str, ...] = ()
    logs: Mapping[int, str] = field(default_factory=dict)
    replace: bool = False
    provenance: str = ""

    def __post_init__(self) -> None:
        columns = {
            name: Ragged.from_padded(v) if isinstance(v, np.ndarray) and v.ndim == 2 else v
            for name, v in self.values.items()
        }
        object.__setattr__(self, "values", columns)

    def __len__(self) -> int:
        return len(self.point)

    @property
    def good(self) -> NDArray[np.bool_]:
        return self.cause < 0

    def kind(self, output: str) -> OutputKind:
        return OutputKind.STREAM if isinstance(self.values[output], Ragged) else OutputKind.SCALAR

    def take(self, keep: NDArray[np.bool_]) -> "Results":
        if keep.all():
            return self
        position = np.cumsum(keep) - 1
        return Results(
            **{name: getattr(self, name)[keep] for name in _COLUMNS},
            values={name: values[keep] for name, values in self.values.items()},
            causes=self.causes,
            logs={int(position[row]): log for row, log in self.logs.items() if keep[row]},
            replace=self.replace,
            provenance=self.provenance,
        )

    def failing(self, cause: str) -> "Results":
        """The same runs, with the good ones failed for this cause."""
        causes = np.where(self.good, len(self.causes), self.cause).astype(np.int32)
        return dataclasses.replace(self, cause=causes, causes=(*self.causes, cause), values={})

    def encode(self) -> bytes:
        """A stream has no shape in the head: its sizes come first, and then its samples."""
        shapes = {name: getattr(values, "shape", None) for name, values in self.values.items()}
        fields = [len(self), shapes, self.causes, dict(self.logs), self.replace, self.provenance]
        head = json.dumps(fields).encode()
        arrays = [np.asarray(getattr(self, name), kind) for name, kind in _COLUMNS.items()]
        for values in self.values.values():
            if isinstance(values, Ragged):
                arrays += [np.asarray(values.sizes, "<i8"), np.asarray(values.flat, "<f8")]
            else:
                arrays.append(np.asarray(values, "<f8"))
        body = b"".join([head, *(array.tobytes() for array in arrays)])
        return _FRAME.pack(_MAGIC, len(body), len(head), zlib.crc32(body, len(head))) + body


def decode(content: bytes) -> Iterator[Results]:
    """Every intact record. A torn or damaged one is skipped, so its runs count as pending."""
    start = content.find(_MAGIC)
    while 0 <= start <= len(content) - _FRAME.size:
        _, size, head_size, checksum = _FRAME.unpack_from(content, start)
        body = memoryview(content)[start + _FRAME.size : start + _FRAME.size + size]
        intact = 0 < head_size <= len(body) == size and zlib.crc32(body, head_size) == checksum
        if intact:
            yield _parse(body, head_size)
        start = content.find(_MAGIC, start + (_FRAME.size + size if intact else 1))


def _parse(body: memoryview, offset: int) -> Results:
    rows, shapes, causes, logs, replace, *provenance = json.loads(bytes(body[:offset]))

    def read(kind: str, shape: list[int]) -> NDArray[Any]:
        nonlocal offset
        array = np.frombuffer(body, kind, math.prod(shape), offset).reshape(shape)
        offset += array.nbytes
        return array

    def read_stream() -> Ragged:
        sizes = read("<i8", [rows])
        return Ragged(read("<f8", [int(sizes.sum())]), sizes)

    return Results(
        **{name: read(kind, [rows]) for name, kind in _COLUMNS.items()},
        values={
            name: read("<f8", shape) if shape else read_stream() for name, shape in shapes.items()
        },
        causes=tuple(causes),
        logs={int(row): log for row, log in logs.items()},
        replace=replace,
        provenance="".join(provenance),
    )
