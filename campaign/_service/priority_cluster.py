"""One campaign's tasks on the shared cluster.

Dask fixes a task's priority when it is submitted. Behind a large campaign, the waiting tasks would
therefore hear neither of a higher priority nor of a stop. So they are taken back and sent again.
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
    """It stands in for the cluster, and gives every task the lane's present priority."""

    def __init__(self, cluster: Cluster, priority: int) -> None:
        self._cluster, self._priority = cluster, priority
        self._lock = threading.RLock()
        self._sent: dict[str, tuple[_Task, Future[Any]]] = {}  # by the tag of its latest sending
        self._is_abandoned = False

    def __getattr__(self, name: str) -> Any:
        return getattr(self._cluster, name)

    def submit(
        self, run: Size, priority: int, function: Callable[..., Any], *arguments: Any
    ) -> Future[Any]:
        task = _Task(run, function, arguments)
        self._send(task)
        return task.outcome

    def move(self, priority: int) -> None:
        """Tasks that have begun go on undisturbed."""
        if priority != self._priority:
            self._priority = priority
            _in_background(self._resend_waiting)  # a worker may be slow to answer

    def abandon(self) -> None:
        """Make every task raise, the later ones too."""
        self._is_abandoned = True
        for task, _ in list(self._sent.values()):
            _fail(task, _abandoned())

    def _send(self, task: _Task) -> None:
        if self._is_abandoned:
            raise _abandoned()
        tag = os.urandom(12).hex()
        call: Any = partial(_unless_taken_back, tag, task.function)
        call.__name__ = getattr(task.function, "__name__", "task")  # Dask learns durations by name
        with self._lock:
            sending = self._cluster.submit(task.run, self._priority, call, *task.arguments)
            self._sent[tag] = task, sending
        sending.add_done_callback(partial(self._land, tag, task))
        task.outcome.add_done_callback(lambda _: self._drop(tag))

    def _land(self, tag: str, task: _Task, sending: Future[Any]) -> None:
        """This runs on Dask's event loop, so it must not wait for the lock, or for Dask."""
        if tag not in self._sent:
            return
        if sending.cancelled():
            task.outcome.cancel()
        elif isinstance(error := sending.exception(), _TakenBackError):
            _in_background(self._resend, tag)
        elif error:
            _fail(task, error)
        else:
            with contextlib.suppress(InvalidStateError):
                task.outcome.set_result(sending.result())

    def _drop(self, tag: str) -> _Task | None:
        if (found := self._sent.pop(tag, None)) is None:
            return None
        found[1].cancel()
        return found[0]

    def _resend_waiting(self) -> None:
        with self._lock:  # so that a task on its way out, at the old priority, is among them
            tags = set(self._sent)
        if not tags:
            return
        client: Any = self._cluster.client
        try:
            begun = client.run(_take_back, tags, on_error="ignore")  # a worker may be dying
        except (OSError, RuntimeError, AttributeError):  # no scheduler, as the driver will find
            return
        for tag in tags.difference(*begun.values()):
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


# The rest runs on the workers. A task either begins or is taken back, so no run is done twice.

_deciding = threading.Lock()
_running: set[str] = set()
_ended: deque[str] = deque(maxlen=10_000)  # their results may still be on the way
_taken_back: set[str] = set()


class _TakenBackError(Exception):
    pass


def _take_back(tags: set[str]) -> set[str]:
    """Return those that have begun here. The others now never will."""
    with _deciding:
        begun = tags.intersection([*_running, *_ended])
        _taken_back.update(tags - begun)
    return begun


def _unless_taken_back(tag: str, function: Callable[..., Any], *arguments: Any) -> Any:
    with _deciding:
        if tag in _taken_back:
            raise _TakenBackError
        _running.add(tag)
    try:
        return function(*arguments)
    finally:
        with _deciding:
            _running.discard(tag)
            _ended.append(tag)
