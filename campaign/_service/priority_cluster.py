"""A wrapper of the shared cluster that can change the priority of one campaign's tasks.

Dask fixes a task's priority when it is submitted. A task that waits behind a large campaign would
thus notice neither a higher priority nor a stop. So waiting tasks are revoked and submitted again.
"""

import contextlib
import os
import threading
from collections import deque
from collections.abc import Callable
from concurrent.futures import Future, InvalidStateError
from dataclasses import dataclass, field
from functools import partial
from typing import Any

from campaign._cluster.base import Cluster, Size
from campaign._util.errors import StoppedError


@dataclass
class _Task:
    run: Size
    function: Callable[..., Any]
    arguments: tuple[Any, ...]
    outcome: Future[Any] = field(default_factory=Future)


class PriorityCluster:
    """Acts as the cluster, but gives every task the campaign's current priority."""

    def __init__(self, cluster: Cluster, priority: int) -> None:
        self._cluster, self._priority = cluster, priority
        self._lock = threading.RLock()
        self._sent: dict[str, tuple[_Task, Future[Any]]] = {}  # by the tag of the last attempt
        self._is_abandoned = False

    def __getattr__(self, name: str) -> Any:
        return getattr(self._cluster, name)

    @property
    def unfinished_tasks(self) -> int:
        return len(self._sent)

    def submit(
        self, run: Size, priority: int, function: Callable[..., Any], *arguments: Any
    ) -> Future[Any]:
        task = _Task(run, function, arguments)
        self._send(task)
        return task.outcome

    def set_priority(self, priority: int) -> None:
        """Change the priority of waiting and future tasks, but not of those that have started."""
        if priority != self._priority:
            self._priority = priority
            _in_background(self._resend_waiting)  # a worker may be slow to answer

    def abandon(self) -> None:
        """Make every unfinished or future task raise `StoppedError`."""
        self._is_abandoned = True
        for task, _ in list(self._sent.values()):
            _fail(task, _abandoned())

    def _send(self, task: _Task) -> None:
        if self._is_abandoned:
            raise _abandoned()
        tag = os.urandom(12).hex()
        call: Any = partial(_run_unless_revoked, tag, task.function)
        call.__name__ = getattr(task.function, "__name__", "task")  # Dask learns durations by name
        with self._lock:
            future = self._cluster.submit(task.run, self._priority, call, *task.arguments)
            self._sent[tag] = task, future
        future.add_done_callback(partial(self._on_done, tag, task))
        task.outcome.add_done_callback(lambda _: self._drop(tag))

    def _on_done(self, tag: str, task: _Task, future: Future[Any]) -> None:
        """Pass on a task's result. It runs on Dask's event loop, so it must never block."""
        if tag not in self._sent:
            return
        if future.cancelled():
            task.outcome.cancel()
        elif isinstance(error := future.exception(), _RevokedError):
            _in_background(self._resend, tag)
        elif error:
            _fail(task, error)
        else:
            with contextlib.suppress(InvalidStateError):
                task.outcome.set_result(future.result())

    def _drop(self, tag: str) -> _Task | None:
        if (found := self._sent.pop(tag, None)) is None:
            return None
        found[1].cancel()
        return found[0]

    def _resend_waiting(self) -> None:
        with self._lock:  # include a task that is being submitted at the old priority
            tags = set(self._sent)
        if not tags:
            return
        client: Any = self._cluster.client
        try:
            started = client.run(_revoke, tags, on_error="ignore")  # a worker may be dying
        except (OSError, RuntimeError, AttributeError):  # no scheduler, as the driver will find
            return
        for tag in tags.difference(*started.values()):
            self._resend(tag)

    def _resend(self, tag: str) -> None:
        if (task := self._drop(tag)) and not task.outcome.done():
            try:
                self._send(task)
            except Exception as error:
                _fail(task, error)


def _in_background(function: Callable[..., None], *arguments: Any) -> None:
    threading.Thread(target=function, args=arguments, daemon=True).start()


def _fail(task: _Task, error: BaseException) -> None:
    with contextlib.suppress(InvalidStateError):
        task.outcome.set_exception(error)


def _abandoned() -> StoppedError:
    return StoppedError("The campaign was taken off the workers.")


# The rest runs on the workers. A task either starts or is revoked, so no run is done twice.

_worker_lock = threading.Lock()
_running: set[str] = set()
_finished: deque[str] = deque(maxlen=10_000)  # their results may still be on the way
_revoked: set[str] = set()


class _RevokedError(Exception):
    pass


def _revoke(tags: set[str]) -> set[str]:
    """Return the tags of the tasks that have started on this worker, and revoke the rest."""
    with _worker_lock:
        started = tags.intersection([*_running, *_finished])
        _revoked.update(tags - started)
    return started


def _run_unless_revoked(tag: str, function: Callable[..., Any], *arguments: Any) -> Any:
    with _worker_lock:
        if tag in _revoked:
            raise _RevokedError
        _running.add(tag)
    try:
        return function(*arguments)
    finally:
        with _worker_lock:
            _running.discard(tag)
            _finished.append(tag)
