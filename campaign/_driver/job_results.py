"""How a batch job saves results. With no driver to empty the inbox, it keeps its files few."""

import contextlib
import os
import time

from campaign._simulate.messages import Report
from campaign._store.layout import Layout
from campaign._store.rescue import rescue
from campaign._util.durable import read_bytes, write_atomically

_FILES_TO_JOIN = 200
_SMALL_BYTES = 100_000


class JobResults:
    def __init__(self, layout: Layout) -> None:
        self._inbox, self._token = layout.inbox, os.urandom(4).hex()
        self._layout, self._named = layout, 0
        self._small: list[str] = []

    def new_name(self) -> str:
        """A name for a batch, which sorts after those before it."""
        self._named = max(self._named + 1, time.time_ns())
        return f"{self._named:x}-{self._token}"

    def save(self, name: str, report: Report) -> None:
        """Put the report's results in the inbox, unless the supervisor has."""
        if report.results is None:
            return
        content = report.results.encode()
        if not report.saved:
            try:
                write_atomically(self._inbox / name, content)
            except OSError:
                rescue(self._layout, report.results)
                raise
        if len(content) < _SMALL_BYTES:
            self._small.append(name)
        if len(self._small) >= _FILES_TO_JOIN:
            self._join()

    def _join(self) -> None:
        """Readers go in order of name, so none misses what moves into the last file."""
        paths, self._small = [self._inbox / name for name in self._small], []
        with contextlib.suppress(OSError):  # a driver is collecting them
            write_atomically(paths[-1], b"".join(map(read_bytes, paths)))
            for path in paths[:-1]:
                path.unlink(missing_ok=True)
