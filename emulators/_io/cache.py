"""A folder of checksummed results, bounded in size. Losing it costs only time."""

import dataclasses
import hashlib
import io
import os
import time
from collections.abc import Iterator, Mapping
from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np

from emulators._core.errors import InputError
from emulators._io.file import read, replacing, write

LIMIT_BYTES = 512 * 2**20
_SUFFIX = ".stage"
_ABANDONED_SECONDS = 3600  # a draft this old was left by a writer that died


def entry(folder: Path, stage: str, key: Any) -> Path:
    digest = hashlib.sha256()
    for piece in _pieces(key):
        digest.update(piece)
    return folder / f"{stage}-{digest.hexdigest()[:32]}{_SUFFIX}"


def lookup(path: Path) -> list[Any]:
    """The stored value in a list, which is empty if the entry is absent or damaged."""
    with suppress(OSError, InputError):
        stored = path.read_bytes()
        if stored[:32] == _checksum(path, stored[32:]):
            with suppress(OSError):
                os.utime(path)  # eviction goes by last use
            return [read(io.BytesIO(stored[32:]))]
    return []


def store(path: Path, value: Any) -> None:
    """Store a value if the folder allows it: a full or read-only disk is no error."""
    buffer = io.BytesIO()
    write(buffer, value)
    payload = buffer.getvalue()
    if len(payload) > LIMIT_BYTES:
        return
    with suppress(OSError):
        path.parent.mkdir(parents=True, exist_ok=True)
        with replacing(path) as stream:
            stream.write(_checksum(path, payload))
            stream.write(payload)
        _evict(path.parent)


def _checksum(path: Path, payload: bytes) -> bytes:
    digest = hashlib.sha256(path.name.encode())
    digest.update(payload)
    return digest.digest()


def _evict(folder: Path) -> None:
    for draft in folder.glob(f".*{_SUFFIX}.*.tmp"):
        if time.time() - draft.stat().st_mtime > _ABANDONED_SECONDS:
            draft.unlink(missing_ok=True)
    entries = [(path.stat(), path) for path in folder.glob(f"*{_SUFFIX}")]
    total = 0
    for stat, path in sorted(entries, key=lambda pair: -pair[0].st_mtime_ns):
        total += stat.st_size
        if total > LIMIT_BYTES:
            path.unlink(missing_ok=True)


def _pieces(value: Any) -> Iterator[bytes]:
    """Serialise a key for hashing, so that different keys give different bytes."""
    if isinstance(value, np.generic):
        value = value.item()
    if isinstance(value, np.ndarray) and not value.dtype.hasobject:
        yield f"array {value.dtype.str} {value.shape};".encode()
        yield value.tobytes()
    elif dataclasses.is_dataclass(value):
        fields = {field.name: getattr(value, field.name) for field in dataclasses.fields(value)}
        yield from _pieces((type(value).__name__, fields))
    elif isinstance(value, Mapping):
        yield from _pieces(list(value.items()))
    elif isinstance(value, tuple | list):
        yield f"sequence {len(value)};".encode()
        for item in value:
            yield from _pieces(item)
    elif hasattr(value, "tolist") or isinstance(value, range):
        yield from _pieces(list(value))
    elif value is None or isinstance(value, bool | int | float | str | bytes):
        yield f"{value!r};".encode()
    else:
        raise InputError(f"An option must be a number, text or a list of them; got {value!r}.")
