"""What a worker process remembers between tasks: its supervisors, free cores and GPUs, and time."""

import contextlib
import math
import threading
from collections.abc import Callable, Iterator

from campaign._simulate.machine import visible_gpus
from campaign._simulate.messages import SimulatorSpec
from campaign._simulate.supervisor_client import SupervisorClient

opened, deadline = -math.inf, math.inf  # when this worker began to take runs, and when its job ends
tasks_begun = 0

_changed = threading.Condition()
_idle: list[SupervisorClient] = []
_busy_cores = 0
_busy_gpus: set[str] = set()


@contextlib.contextmanager
def share(
    cores: int, gpus: int, total_cores: int, is_cancelled: Callable[[], bool]
) -> Iterator[tuple[str, ...]]:
    """Wait for free cores and GPUs, and yield the GPUs. Dask waits only on Campaign's workers."""
    global _busy_cores
    devices = visible_gpus() if gpus else ()
    with _changed:
        while _busy_cores and not is_cancelled():
            has_gpus = not devices or len(set(devices) - _busy_gpus) >= gpus
            if has_gpus and _busy_cores + cores <= total_cores:
                break
            _changed.wait(0.2)
        own = tuple(device for device in devices if device not in _busy_gpus)[:gpus]
        _busy_cores += cores
        _busy_gpus.update(own)
    try:
        yield own
    finally:
        with _changed:
            _busy_cores -= cores
            _busy_gpus.difference_update(own)
            _changed.notify_all()


@contextlib.contextmanager
def supervisor(simulator: SimulatorSpec, gpus: tuple[str, ...]) -> Iterator[SupervisorClient]:
    """An idle supervisor that has this simulator loaded on these GPUs already, or a new one."""
    with _changed:
        _idle[:] = [client for client in _idle if client.is_open]
        client = next((c for c in _idle if c.gpus == gpus and c.simulator == simulator), None)
        if client:
            _idle.remove(client)
    client = client or SupervisorClient(simulator, gpus)
    try:
        yield client
    finally:
        with _changed:
            _idle.append(client)


def release_idle() -> None:
    for client in list(_idle):
        client.close()
