"""A cluster as the `concurrent.futures.Executor` that `emulators` takes."""

import contextlib
import threading
from collections.abc import Callable
from concurrent.futures import Executor, Future, InvalidStateError
from functools import partial
from typing import Any

from campaign._cluster.base import Cluster, Size
from campaign._util.errors import CampaignError


class ClusterExecutor(Executor):
    """Submits to a cluster, which starts only when the first task arrives."""

    def __init__(self, cluster: Cluster, priority: int = 0) -> None:
        self._cluster, self._priority = cluster, priority
        self._pending: set[Future[Any]] = set()
        self._closed = threading.Event()
        self._watcher = threading.Thread(target=self._watch, daemon=True)

    @property
    def worthwhile_seconds(self) -> float:
        """The least work, in seconds, for which using the cluster is faster than working here."""
        if self._cluster.started and self._cluster.workers():
            return 1.0
        return 1.0 + 3 * self._cluster.startup_seconds

    def submit(self, fn: Callable[..., Any], /, *args: Any, **kwargs: Any) -> Future[Any]:
        import dask
        import distributed  # noqa: F401  (first, or leaving `config.set` removes all its defaults)

        self._cluster.want(self, len(self._pending) + 1)
        call = partial(fn, **kwargs) if kwargs else fn
        # A fold carries its samples, and Dask's advice on large tasks is not for the user.
        with dask.config.set({"distributed.admin.large-graph-warning-threshold": "1 TB"}):
            future = self._cluster.submit(Size(), self._priority, call, *args)
        self._pending.add(future)
        future.add_done_callback(self._pending.discard)
        if self._watcher.ident is None:
            self._watcher.start()
        return future

    def shutdown(self, wait: bool = True, *, cancel_futures: bool = False) -> None:
        self._closed.set()
        if self._watcher.is_alive():
            self._watcher.join()
        for future in list(self._pending):
            future.cancel()
        self._cluster.want(self, 0)

    def _watch(self) -> None:
        """Keep the demand up to date, and fail the tasks if the workers cannot start."""
        while not self._closed.wait(1):
            self._cluster.want(self, len(self._pending))
            try:
                self._cluster.slots(Size())
            except CampaignError as error:
                for future in list(self._pending):
                    with contextlib.suppress(InvalidStateError):
                        future.set_exception(error)
