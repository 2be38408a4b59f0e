"""The append-only log of results that are not yet in Zarr."""

import contextlib
import os
import time
from dataclasses import replace
from pathlib import Path

from campaign._store.results import Results, decode
from campaign._util.durable import entries, make_folder, read_bytes, sync_file, sync_folder

_RESERVE_BYTES = 1 << 18


def read_file(path: Path) -> list[Results]:
    with contextlib.suppress(FileNotFoundError):  # the writer has moved these runs on
        return list(decode(read_bytes(path)))
    return []


def read_folder(folder: Path) -> list[Results]:
    return [results for path in entries(folder) for results in read_file(path)]


def read_journal(folder: Path) -> list[Results]:
    """The journal's records, marked to override whatever an interrupted flush left in Zarr."""
    return [replace(results, replace=True) for results in read_folder(folder)]


class Journal:
    """Each writer appends to a file of its own, so that nothing ever follows a torn record."""

    def __init__(self, folder: Path, reserve: Path) -> None:
        self._folder, self._reserve = folder, reserve
        self.unwritten: list[Results] = []
        self._descriptor: int | None = None
        self.size = 0

    def append(self, batches: list[Results]) -> None:
        """Return only when the batches are on disk. If that fails, the next call tries again."""
        self.unwritten += batches
        if not self.unwritten:
            return
        try:
            self._write(self.unwritten)
        except OSError:
            self._reserve.unlink(missing_ok=True)
            self._write(self.unwritten)
        self.unwritten = []

    def reserve_room(self) -> None:
        """Write a spare file, to delete if the disk fills up so that the last results fit."""
        with contextlib.suppress(OSError):
            if not self._reserve.exists():
                self._reserve.write_bytes(os.urandom(_RESERVE_BYTES))  # zeros may take no room

    def _write(self, batches: list[Results]) -> None:
        if self._descriptor is None:
            make_folder(self._folder)
            last = max((int(path.name) for path in entries(self._folder)), default=0)
            path = self._folder / f"{max(last + 1, time.time_ns()):020d}"
            self._descriptor = os.open(path, os.O_WRONLY | os.O_CREAT | os.O_EXCL, 0o666)
            sync_folder(self._folder)
        content = memoryview(b"".join(batch.encode() for batch in batches))
        self.size += len(content)
        try:
            while content:
                content = content[os.write(self._descriptor, content) :]
            sync_file(self._descriptor)
        except OSError:
            self.close()
            raise

    def drop(self) -> None:
        """Delete the journal, oldest file first, so that a crash cannot revive an old result."""
        self.close()
        for path in entries(self._folder):
            path.unlink()
        self.size, self.unwritten = 0, []

    def close(self) -> None:
        if self._descriptor is not None:
            descriptor, self._descriptor = self._descriptor, None
            os.close(descriptor)
