"""Where and when runs ran, and what they cost. Each host appends to its own file in `records/`.

So no driver is needed, and no two hosts write to one file. Nothing here is needed to resume.
"""

import base64
import contextlib
import json
import re
import socket
import zlib
from collections.abc import Iterator
from dataclasses import dataclass, fields
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from campaign._store.layout import Layout
from campaign._util.durable import entries, make_folder, read_bytes

VERSION = 1
_COST = re.compile(rb'"cores": (\d+), "seconds": ([^,]+), "lost": ([^,]+), .*"runs": "(.?)')
_HEAD_BYTES = 200  # they hold a time, and so tell a file from an earlier one of the same name
_read_so_far: dict[tuple[Path, bytes], tuple[int, NDArray[np.float64]]] = {}


@dataclass(frozen=True)
class Record:
    """One long run, or about a second of short ones. With no runs, it is work that was lost."""

    cores: int
    seconds: float
    lost: float = 0.0  # the part of `seconds` that gave no sample
    host: str = ""
    job: str = ""
    start: float = 0.0
    segments: int = 1
    memory: float = 0.0
    runs: str = ""  # from `pack_runs`

    def points_and_replicates(self) -> tuple[NDArray[np.int64], NDArray[np.int64]]:
        steps = zlib.decompress(base64.b64decode(self.runs)) if self.runs else b""
        keys = np.frombuffer(steps, "<i8").cumsum()
        return keys >> 32, keys & 0xFFFFFFFF


@dataclass(frozen=True)
class Cost:
    """Sums over all records."""

    core_seconds: float
    lost_core_seconds: float
    run_seconds: float  # the durations of the runs that have a record


def pack_runs(points: NDArray[np.int64], replicates: NDArray[np.int64]) -> str:
    """The steps from each run to the next repeat, so 50,000 of them take a few kilobytes."""
    steps = np.diff(points.astype(np.int64) << 32 | replicates, prepend=0).astype("<i8")
    return base64.b64encode(zlib.compress(steps.tobytes(), 1)).decode()


def append_record(layout: Layout, record: Record) -> None:
    line = "\n" + json.dumps({"version": VERSION, **vars(record)})  # a torn line ends here
    with contextlib.suppress(OSError):
        if layout.root.is_dir():
            make_folder(layout.records)
            with (layout.records / f"{socket.gethostname()}.jsonl").open("ab", 0) as file:
                file.write(line.encode())


def read_records(layout: Layout) -> Iterator[Record]:
    names = [field.name for field in fields(Record)]
    for path in entries(layout.records):
        for line in read_bytes(path).splitlines():
            with contextlib.suppress(ValueError, KeyError, TypeError):
                stored = json.loads(line)
                yield Record(*(stored[name] for name in names))


def read_cost(layout: Layout) -> Cost:
    """A live page asks every second, so only what was appended since the last call is read."""
    total = np.zeros(3)
    for path in entries(layout.records):
        with contextlib.suppress(OSError), path.open("rb") as file:
            key = path, file.read(_HEAD_BYTES)
            start, sums = _read_so_far.get(key, (0, np.zeros(3)))
            file.seek(start)
            whole, _, last = file.read().rpartition(b"\n")  # the last line may be unfinished
            sums = sums + _sums(whole)
            _read_so_far[key] = start + len(whole), sums
            total += sums + _sums(last)
    return Cost(*total.tolist())


def _sums(lines: bytes) -> NDArray[np.float64]:
    spent = lost = timed = 0.0
    for cores, seconds, lost_seconds, first in _COST.findall(lines):
        with contextlib.suppress(ValueError):
            spent += int(cores) * float(seconds)
            lost += int(cores) * float(lost_seconds)
            timed += float(seconds) * (first != b'"')
    return np.array([spent, lost, timed])
