"""Progress: a bar at a terminal or in a notebook, and plain lines on stderr elsewhere."""

import contextlib
import sys
import time
from collections.abc import Callable, Iterator

from campaign._store.tally import Tally
from campaign._util.words import format_duration

Show = Callable[[Tally, int], None]


def describe_rate(rate: float) -> str:
    for seconds, unit in ((1, "s"), (60, "min"), (3600, "h")):
        if rate * seconds >= 1:
            return f"{rate * seconds:,.{int(rate * seconds < 100)}f} runs/{unit}"
    return f"{rate * 86400:.2g} runs/day"


def _line(tally: Tally, slots: int) -> str:
    done, failed = int(tally.done.sum()), int(tally.failed.sum())
    parts = [f"{done:,} of {done + failed + tally.pending:,} runs done", f"{failed:,} failed"]
    if tally.rate:
        parts.append(describe_rate(tally.rate))
    if tally.pending and slots == 0:
        parts.append("waiting for workers")
    elif tally.pending and tally.rate:
        parts.append(f"{format_duration(max(tally.pending / tally.rate, 1))} left")
    return ", ".join(parts)


def showing_progress(wanted: bool) -> contextlib.AbstractContextManager[Show]:
    if not wanted:
        return contextlib.nullcontext(lambda tally, slots: None)
    shell = sys.modules["IPython"].get_ipython() if "ipykernel" in sys.modules else None
    if hasattr(shell, "kernel"):
        return _notebook_bar()
    return _bar() if sys.stderr.isatty() else _lines()


@contextlib.contextmanager
def _lines() -> Iterator[Show]:
    """Print a line at growing intervals, so that a week's log stays short."""
    start = time.monotonic()
    due, latest, shown = start + 5, "", ""

    def emit() -> None:
        nonlocal shown
        if latest != shown:
            shown = latest
            with contextlib.suppress(OSError):  # a closed terminal must not stop a campaign
                print(latest, file=sys.stderr, flush=True)

    def show(tally: Tally, slots: int) -> None:
        nonlocal due, latest
        latest, now = _line(tally, slots), time.monotonic()
        if now > due:
            due = now + min(max((now - start) / 10, 5), 600)
            emit()

    try:
        yield show
    finally:
        emit()


@contextlib.contextmanager
def _notebook_bar() -> Iterator[Show]:
    """One output that is redrawn in place. It needs no widget, and stays in a saved notebook."""
    display = sys.modules["IPython.display"].DisplayHandle()
    due, draw = 0.0, display.display
    latest: dict[str, str] = {}

    def show(tally: Tally, slots: int) -> None:
        nonlocal due, draw
        line, ended = _line(tally, slots), int(tally.done.sum() + tally.failed.sum())
        bar = f'<progress value="{ended}" max="{ended + tally.pending}"></progress>'
        latest.update({"text/plain": line, "text/html": f"{bar} {line}"})
        if time.monotonic() > due:
            draw(latest, raw=True)
            due, draw = time.monotonic() + 0.25, display.update

    try:
        yield show
    finally:
        if latest:
            draw(latest, raw=True)


@contextlib.contextmanager
def _bar() -> Iterator[Show]:
    from rich.console import Console
    from rich.progress import BarColumn, Progress, TextColumn

    columns = BarColumn(bar_width=16), TextColumn("{task.description}", markup=False)
    bar = Progress(
        *columns, console=Console(stderr=True), redirect_stdout=False, refresh_per_second=4
    )
    task = bar.add_task("", visible=False)

    def show(tally: Tally, slots: int) -> None:
        ended = int(tally.done.sum() + tally.failed.sum())
        total = ended + tally.pending
        bar.update(
            task, description=_line(tally, slots), completed=ended, total=total, visible=True
        )

    bar.start()
    try:
        yield show
    finally:
        with contextlib.suppress(OSError):
            bar.stop()
