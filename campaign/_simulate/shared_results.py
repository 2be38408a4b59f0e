"""Memory that a runner shares with its supervisor, so that a crash loses no finished run."""

import mmap
import pickle
import time
from typing import Any

from campaign._simulate.messages import Outcome

_BYTES = 1 << 23
_HEADER_BYTES = 32
_LENGTH_BYTES = 8
_ROW, _SINCE, _PARSING, _END = range(4)


class SharedResults:
    """Finished outcomes, and which run is in progress. Create it before forking the runner."""

    def __init__(self) -> None:
        self._memory = mmap.mmap(-1, _BYTES)
        self._header = memoryview(self._memory)[:_HEADER_BYTES].cast("d")
        self.clear()

    def clear(self) -> None:
        self._header[_ROW], self._header[_END] = -1, _HEADER_BYTES

    def begin(self, row: int, now: float) -> None:
        header = self._header
        header[_SINCE], header[_PARSING], header[_ROW] = now, 0, row

    def begin_parsing(self) -> None:
        self._header[_SINCE], self._header[_PARSING] = time.monotonic(), 1

    def record(self, outcome: tuple[int, float, Any]) -> bool:
        """Append an outcome. Return False if there is no room for it."""
        content = pickle.dumps(outcome)
        content = len(content).to_bytes(_LENGTH_BYTES) + content
        start = int(self._header[_END])
        end = start + len(content)
        if end > _BYTES:
            return False
        self._memory[start:end] = content
        self._header[_END], self._header[_ROW] = end, -1
        return True

    @property
    def row(self) -> int | None:
        """The run in progress."""
        row = int(self._header[_ROW])
        return row if row >= 0 else None

    @property
    def seconds(self) -> float:
        """How long that run has been simulating, or parsing."""
        return time.monotonic() - self._header[_SINCE]

    @property
    def parsing(self) -> bool:
        return self.row is not None and bool(self._header[_PARSING])

    def outcomes(self) -> list[Outcome]:
        size = int(self._header[_END]) - _HEADER_BYTES
        content = memoryview(self._memory)[_HEADER_BYTES : _HEADER_BYTES + size]
        found, start = [], 0
        while start < size:
            end = start + _LENGTH_BYTES + int.from_bytes(content[start : start + _LENGTH_BYTES])
            found.append(Outcome(*pickle.loads(content[start + _LENGTH_BYTES : end])))
            start = end
        return found
