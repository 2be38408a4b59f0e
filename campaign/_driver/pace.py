"""Measure how long runs take, to size the batches and to estimate the time left."""

import time
from collections import deque

from campaign._simulate.messages import Report

_TARGET_SECONDS = 0.6
_MAX_BATCH = 50_000
# A batch costs the driver the same whatever its length. So with many slots, batches grow longer,
# and their reports still come about once a second.
_REPORT_SECONDS, _MAX_TARGET_SECONDS = 1.0, 60.0
_MAX_LONG_BATCH = 2_000  # its supervisor saves all its results again each second
_GROWTH = 8  # a first run that happens to be quick must not lead to a huge batch
_WINDOW_SECONDS = 30.0
_SILENT_RUNS = 5  # the rate is unknown after this many run lengths with no result


class Pace:
    """The rate is measured on a clock that advances at the campaign's share of the workers.

    So it follows a change of that share at once, and time spent behind another campaign does not
    count against it.
    """

    def __init__(self) -> None:
        self.slots = 1
        self._runs = self._seconds = 0.0
        self._largest = self._finished = 0
        self._history: deque[tuple[float, int]] = deque()
        self._share, self._share_set_at, self._clock_then = 1.0, 0.0, 0.0

    def _clock(self) -> float:
        return self._clock_then + self._share * (time.monotonic() - self._share_set_at)

    def set_share(self, share: float) -> None:
        self._clock_then, self._share_set_at, self._share = self._clock(), time.monotonic(), share

    def begin(self) -> None:
        if not self._history:
            self._history.append((self._clock(), 0))

    def note(self, report: Report) -> None:
        runs = len(report.results) if report.results else 0
        if not runs:
            return
        if report.seconds:
            self._runs = 0.7 * self._runs + runs
            self._seconds = 0.7 * self._seconds + report.seconds
            self._largest = max(self._largest, runs)
        if not self._share:  # the clock stands still, so these runs would seem to take no time
            return
        now = self._clock()
        if report.seconds and self._history and self._is_silent():  # leave out the long wait
            self._history = deque([(now - report.seconds, self._finished)])
        self._finished += runs
        self._history.append((now, self._finished))
        while len(self._history) > 200 and now - self._history[1][0] > _WINDOW_SECONDS:
            self._history.popleft()

    @property
    def _target_seconds(self) -> float:
        return min(max(_TARGET_SECONDS, _REPORT_SECONDS * (self.slots - 2)), _MAX_TARGET_SECONDS)

    @property
    def batch_seconds(self) -> float:
        """After this long, a batch whose runs were slower than expected gives the rest back."""
        return 1.5 * self._target_seconds

    @property
    def batch_size(self) -> int:
        if not self._seconds:
            return 1
        rate = self._runs / self._seconds
        fitting = max(_TARGET_SECONDS * rate, min(self._target_seconds * rate, _MAX_LONG_BATCH))
        return max(int(min(fitting, _GROWTH * self._largest, _MAX_BATCH)), 1)

    @property
    def rate(self) -> float | None:
        """Recent runs per second. None if results have stopped coming, as while jobs are queued."""
        if len(self._history) < 2 or not self._share or self._is_silent():
            return None
        (start, before), (end, after) = self._history[0], self._history[-1]
        return self._share * (after - before) / max(end - start, 1e-3)

    def _is_silent(self) -> bool:
        typical = self._seconds / self._runs if self._runs else 0
        return (
            self._clock() - self._history[-1][0]
            > _WINDOW_SECONDS + self.batch_seconds + _SILENT_RUNS * typical
        )
