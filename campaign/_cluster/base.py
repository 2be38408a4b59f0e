"""What all Dask clusters have in common."""

import asyncio
import math
import os
import threading
import time
from abc import ABC, abstractmethod
from collections.abc import Callable
from concurrent.futures import Future
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, Self

from campaign._util.errors import StoppedError

if TYPE_CHECKING:
    from distributed import Client

    from campaign._spec.sections import Site

_CACHE_SECONDS = 0.25


@dataclass(frozen=True)
class Size:
    """What one run occupies, or what one worker has, on each of its `nodes`."""

    cores: int = 1
    memory: int | None = None
    gpus: int = 0
    nodes: int = 1

    def on_one_node(self) -> "Size":
        memory = self.memory and self.memory * self.nodes
        return Size(self.cores * self.nodes, memory, self.gpus * self.nodes)

    def holds(self, run: "Size") -> int:
        """How many such runs fit at once. A run of several nodes has them to itself."""
        if run.nodes > self.nodes:
            return self.holds(run.on_one_node()) if self.nodes == 1 else 0
        by_memory = self.memory // run.memory if self.memory and run.memory else math.inf
        by_gpus = self.gpus // run.gpus if self.gpus and run.gpus else math.inf
        by_nodes = 1 if run.nodes > 1 else math.inf
        return int(min(self.cores // run.cores, by_memory, by_gpus, by_nodes))


class Cluster(ABC):
    """Nothing starts until `client` is first used. Several threads may share one cluster."""

    startup_seconds = 0.0
    walltime = math.inf  # of one worker
    job_site: "Site | None" = None  # set if runs are batch jobs of their own, not Dask tasks
    cores: int | None = None  # of one worker, where that is not its number of threads

    def __init__(self) -> None:
        self._lock = threading.RLock()
        self._client: Client | None = None
        self._demands: dict[object, tuple[int, Size]] = {}
        self._workers: dict[str, Any] = {}
        self._workers_read_at = -math.inf

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    @property
    def started(self) -> bool:
        return self._client is not None

    @property
    def client(self) -> "Client":
        with self._lock:
            if self._client is None:
                self._client = self._start()
            return self._client

    def want(self, owner: object, tasks: int, run: Size | None = None) -> None:
        """Say how many tasks `owner` could keep busy, so that batch jobs can follow the work."""
        if tasks:
            self._demands[owner] = tasks, run or Size()
        else:
            self._demands.pop(owner, None)

    def workers(self) -> dict[str, Any]:
        """Dask's description of each worker, by address, at most a moment old."""
        if time.monotonic() - self._workers_read_at > _CACHE_SECONDS:
            client: Any = self.client
            try:
                self._workers = client.sync(client.scheduler.identity, n_workers=-1)["workers"]
            except (OSError, AttributeError, RuntimeError) as error:
                message = f"The Dask scheduler is gone ({error}). Finished runs are safe; resume."
                raise StoppedError(message) from None
            self._workers_read_at = time.monotonic()
        return self._workers

    def slots(self, run: Size) -> int:
        """How many runs the present workers can do at once. It raises if none will ever come."""
        sizes = [self._size_of(worker) for worker in self.workers().values()]
        return sum(size.holds(run) for size in sizes)

    def submit(
        self, run: Size, priority: int, function: Callable[..., Any], *arguments: Any
    ) -> "Future[Any]":
        """Submit a task that takes the resources of one run. Cancelling the future cancels it."""
        client: Any = self.client
        task = client.submit(
            _Call(function, arguments),
            key=f"{getattr(function, '__name__', 'task')}-{os.urandom(16).hex()}",
            priority=priority,
            **self.placement(run),
        )
        # Awaited on Dask's own loop: `task.result()` would block if the worker died just then.
        return asyncio.run_coroutine_threadsafe(_result(task), client.loop.asyncio_loop)

    def batches_per_slot(self, run: Size) -> int:
        """Two: one runs, while the other waits on the worker to hide the driver's latency."""
        return 2

    def use_one_worker(self) -> None:  # noqa: B027
        """Start at most one worker. This does nothing to a cluster that Campaign only joins."""

    def _size_of(self, worker: dict[str, Any]) -> Size:
        return Size(worker["nthreads"], worker.get("memory_limit") or None)

    @abstractmethod
    def capacity(self, run: Size) -> int:
        """The most runs at once that this cluster will do. It raises if one run does not fit."""

    @abstractmethod
    def placement(self, run: Size) -> dict[str, Any]:
        """Options for `client.submit` that reserve the resources of one run."""

    @abstractmethod
    def _start(self) -> "Client": ...

    @abstractmethod
    def close(self) -> None: ...


@dataclass(frozen=True, repr=False)
class _Call:
    """Wraps a call, so that Dask neither traverses its arguments nor prints them."""

    function: Callable[..., Any]
    arguments: tuple[Any, ...]

    def __call__(self) -> Any:
        return self.function(*self.arguments)


async def _result(task: Any) -> Any:
    """Dask fetches several results in one request. If a cancellation reached that request, every
    later fetch of the client would be cancelled too, so it stops at a shield."""
    fetching = asyncio.ensure_future(task)
    fetching.add_done_callback(lambda done: done.cancelled() or done.exception())  # or it is logged
    try:
        return await asyncio.shield(fetching)
    finally:
        task.release()
