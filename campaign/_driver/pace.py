"""Measure how long runs take, to size the batches and to estimate the time left."""

import time
from collections import deque

from campaign._simulate.messages import Report

_TARGET_SECONDS = 0.6
_MAX_BATCH = 50_000
_GROWTH = 8  # a first run that happens to be quick must not lead to a huge batch
_WINDOW_SECONDS = 30.0
_SILENT_RUNS = 5  # the rate is unknown after this many run lengths with no result


class Pace:
    def __init__(self) -> None:
        self._runs = self._seconds = 0.0
        self._largest = self._finished = 0
        self._history: deque[tuple[float, int]] = deque()

    def begin(self) -> None:
        if not self._history:
            self._history.append((time.monotonic(), 0))

    def note(self, report: Report) -> None:
        runs = len(report.results) if report.results else 0
        if not runs:
            return
        if report.seconds:
            self._runs = 0.7 * self._runs + runs
            self._seconds = 0.7 * self._seconds + report.seconds
            self._largest = max(self._largest, runs)
        self._finished += runs
        now = time.monotonic()
        self._history.append((now, self._finished))
        while len(self._history) > 200 and now - self._history[1][0] > _WINDOW_SECONDS:
            self._history.popleft()

    @property
    def batch_size(self) -> int:
        if not self._seconds:
            return 1
        fitting = _TARGET_SECONDS * self._runs / self._seconds
        return max(int(min(fitting, _GROWTH * self._largest, _MAX_BATCH)), 1)

    @property
    def rate(self) -> float | None:
        """Recent runs per second. None if results have stopped coming, as while jobs are queued."""
        if len(self._history) < 2:
            return None
        (start, before), (end, after) = self._history[0], self._history[-1]
        typical = self._seconds / self._runs if self._runs else 0
        if time.monotonic() - end > _WINDOW_SECONDS + _SILENT_RUNS * typical:
            return None
        return (after - before) / max(end - start, 1e-3)
