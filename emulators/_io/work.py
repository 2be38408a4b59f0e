"""Where a fit's tasks run, and the cache of its stages.

The cache is a folder of checksummed results, bounded in size. Losing it costs only time.
"""

import dataclasses
import functools
import hashlib
import io
import os
import threading
import time
from collections.abc import Callable, Iterable, Iterator, Mapping
from concurrent.futures import Executor
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any, TypeVar

import numpy as np
from threadpoolctl import ThreadpoolController

from emulators._core.errors import InputError
from emulators._io.file import read, replacing, write

Item = TypeVar("Item")
Result = TypeVar("Result")

_lock = threading.Lock()
_limit = ExitStack()
_holders = 0
LIMIT_BYTES = 512 * 2**20
_SUFFIX = ".stage"
_ABANDONED_SECONDS = 3600  # a draft this old was left by a writer that died


@functools.cache
def _libraries() -> Any:
    """Finding the BLAS libraries takes longer than a short task, so it is done once."""
    import scipy.linalg  # noqa: F401  (its own BLAS must be loaded to be found)

    return ThreadpoolController()


@contextmanager
def one_thread() -> Iterator[None]:
    """Limit BLAS to one thread, so that results do not depend on the number of cores.

    The limit is process-wide: the first thread to enter sets it, and the last to leave lifts it.
    """
    global _holders
    with _lock:
        if not _holders:
            _limit.enter_context(_libraries().limit(limits=1, user_api="blas"))
        _holders += 1
    try:
        yield
    finally:
        with _lock:
            _holders -= 1
            if not _holders:
                _limit.close()


@dataclass(frozen=True)
class Work:
    """An optional executor and an optional cache folder. Neither changes any result."""

    executor: Executor | None = None
    cache: Path | None = None

    @classmethod
    def of(cls, executor: Executor | None, cache: str | os.PathLike[str] | None) -> "Work":
        if executor is not None and not hasattr(executor, "submit"):
            raise InputError(f"executor must be a concurrent.futures.Executor; got {executor!r}.")
        if not isinstance(cache, str | os.PathLike | None):
            raise InputError(f"cache must be the path of a folder; got {cache!r}.")
        return cls(executor, None if cache is None else Path(cache))

    def map(
        self, function: Callable[[Item], Result], items: Iterable[Item], *, seconds: float
    ) -> list[Result]:
        """`function` of each item, in order. `seconds` estimates all of it on one core.

        An executor that is costly to start says in `worthwhile_seconds` how much work repays that.
        """
        items = list(items)
        worthwhile = seconds >= getattr(self.executor, "worthwhile_seconds", 0)
        with one_thread():
            if self.executor is None or not worthwhile:
                return [function(item) for item in items]
            futures = [self.executor.submit(_task, function, item) for item in items]
            try:
                return [future.result() for future in futures]
            finally:
                for future in futures:
                    future.cancel()

    def cached(self, stage: str, version: int, key: Any, compute: Callable[[], Result]) -> Result:
        """`compute()`, or what it gave before for this stage, version and key.

        The key may nest dataclasses, arrays, tuples, dicts and scalars. So may the result, whose
        classes must be listed in `parts.py`. Raise `version` when the algorithm changes.
        """
        if self.cache is None:
            return compute()
        path = _entry(self.cache, stage, (version, key))
        found: list[Result] = _lookup(path)
        if not found:
            found = [compute()]
            _store(path, found[0])
        return found[0]


def _task(function: Callable[[Item], Result], item: Item) -> Result:
    with one_thread():
        return function(item)


def _entry(folder: Path, stage: str, key: Any) -> Path:
    digest = hashlib.sha256()
    for piece in _pieces(key):
        digest.update(piece)
    return folder / f"{stage}-{digest.hexdigest()[:32]}{_SUFFIX}"


def _lookup(path: Path) -> list[Any]:
    """The stored value in a list, which is empty if the entry is absent or damaged."""
    with suppress(OSError, InputError):
        stored = path.read_bytes()
        if stored[:32] == _checksum(path, stored[32:]):
            with suppress(OSError):
                os.utime(path)  # eviction goes by last use
            return [read(io.BytesIO(stored[32:]))]
    return []


def _store(path: Path, value: Any) -> None:
    """Store a value if the folder allows it: a full or read-only disk is no error."""
    buffer = io.BytesIO()
    write(buffer, value)
    payload = buffer.getvalue()
    if len(payload) > LIMIT_BYTES:
        return
    with suppress(OSError):
        path.parent.mkdir(parents=True, exist_ok=True)
        with replacing(path) as stream:
            stream.writelines([_checksum(path, payload), payload])
        _evict(path.parent)


def _checksum(path: Path, payload: bytes) -> bytes:
    return hashlib.sha256(path.name.encode() + payload).digest()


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
