"""What a worker process remembers between tasks: its supervisors, its free cores, its deadline."""

import contextlib
import math
import threading
from collections.abc import Callable, Iterator

from campaign._simulate.messages import SimulatorSpec
from campaign._simulate.supervisor_client import SupervisorClient

deadline = math.inf  # when this worker's batch job ends
tasks_begun = 0

_changed = threading.Condition()
_idle: list[SupervisorClient] = []
_busy_cores = 0


@contextlib.contextmanager
def cores(wanted: int, total: int, is_cancelled: Callable[[], bool]) -> Iterator[None]:
    """Wait for free cores. Dask does this for Campaign's own workers, but not for others."""
    global _busy_cores
    with _changed:
        while _busy_cores and _busy_cores + wanted > total and not is_cancelled():
            _changed.wait(0.2)
        _busy_cores += wanted
    try:
        yield
    finally:
        with _changed:
            _busy_cores -= wanted
            _changed.notify_all()


@contextlib.contextmanager
def supervisor(simulator: SimulatorSpec) -> Iterator[SupervisorClient]:
    """An idle supervisor that has this simulator loaded already, or else a new one."""
    with _changed:
        _idle[:] = [client for client in _idle if client.is_open]
        client = next((client for client in _idle if client.simulator == simulator), None)
        if client:
            _idle.remove(client)
    client = client or SupervisorClient(simulator)
    try:
        yield client
    finally:
        with _changed:
            _idle.append(client)


def release_idle() -> None:
    for client in list(_idle):
        client.close()
