"""Where a fit's tasks run, and where its stages are remembered."""

import functools
import os
import threading
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Executor
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any, TypeVar

from threadpoolctl import ThreadpoolController

from emulators._core.errors import InputError
from emulators._io.cache import entry, lookup, store

Item = TypeVar("Item")
Result = TypeVar("Result")

_lock = threading.Lock()
_limit = ExitStack()
_holders = 0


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
        path = entry(self.cache, stage, (version, key))
        found: list[Result] = lookup(path)
        if not found:
            found = [compute()]
            store(path, found[0])
        return found[0]


def _task(function: Callable[[Item], Result], item: Item) -> Result:
    with one_thread():
        return function(item)
