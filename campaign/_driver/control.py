"""Stop requests to a running driver, and its progress callback."""

import contextlib
import signal
import threading
from collections.abc import Callable, Iterator
from dataclasses import dataclass

from campaign._store.tally import Tally

NOW = b"now"  # the content of a stop file that does not wait for runs in progress


@dataclass
class Control:
    """Plain flags, which a signal handler or another thread may set."""

    priority: int = 0
    gently: bool = False  # finish the runs in progress, and start no more
    at_once: bool = False  # save what is done, and end the rest
    detach: bool = False  # return as soon as batch jobs can go on alone
    share: float = 1.0  # the part of the workers that other campaigns leave to this one
    on_progress: Callable[[Tally, int], None] = lambda tally, slots: None


@contextlib.contextmanager
def obeying_signals(control: Control) -> Iterator[None]:
    """Ctrl-C, SIGTERM and a hang-up stop at once, and SIGUSR1 gently. A second Ctrl-C raises."""

    def handle(number: int, _: object) -> None:
        if number == signal.SIGUSR1:
            control.gently = True
        elif control.at_once and number == signal.SIGINT:
            raise KeyboardInterrupt
        else:
            control.at_once = True

    numbers = [signal.SIGINT, signal.SIGTERM, signal.SIGUSR1]
    if signal.getsignal(signal.SIGHUP) != signal.SIG_IGN:  # as under nohup
        numbers.append(signal.SIGHUP)
    if threading.current_thread() is not threading.main_thread():
        numbers = []
    previous = {number: signal.signal(number, handle) for number in numbers}
    try:
        yield
    finally:
        for number, handler in previous.items():
            signal.signal(number, handler)
