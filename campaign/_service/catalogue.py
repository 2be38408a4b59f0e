"""The campaigns and emulators that the HTTP API may read.

Names in a request are looked up in lists and never joined to a path, so they cannot reach other
files.
"""

import contextlib
import functools
import os
import threading
import time
from abc import ABC, abstractmethod
from pathlib import Path

from fastapi import HTTPException

import emulators
from campaign._service.folder import QueueFolder, State, id_of, name_of, valid_utf8
from campaign._service.queueing import Entry, queue, read_entry
from campaign._store.layout import Layout
from campaign._store.manifest import read_manifest
from campaign._store.snapshot import Snapshot
from campaign._study.status import read_status
from campaign._util.errors import CampaignError
from campaign._util.words import suggest

MAX_LOADED = 256  # emulators; the page asks about all of a campaign's every second
_CACHE_SECONDS = 0.25


class Catalogue(ABC):
    def __init__(self) -> None:
        self._lock = threading.Lock()
        self._listed: tuple[float, list[Entry]] | None = None

    def entries(self) -> list[Entry]:
        """List the campaigns. The list is cached briefly, so that many clients share one read."""
        with self._lock:
            if self._listed is None or time.monotonic() - self._listed[0] > _CACHE_SECONDS:
                entries = self._read()
                self._listed = time.monotonic(), entries
            return self._listed[1]

    @abstractmethod
    def entry(self, id: str) -> Entry: ...

    @abstractmethod
    def layout(self, id: str) -> Layout: ...

    @abstractmethod
    def _read(self) -> list[Entry]: ...


class QueueCatalogue(Catalogue):
    """Every campaign in a queue folder."""

    def __init__(self, queue_dir: QueueFolder) -> None:
        super().__init__()
        self._queue = queue_dir
        self._layouts: dict[str, Layout] = {}  # an id never changes its folder

    def entry(self, id: str) -> Entry:
        if id in self._queue.ids() and (entry := read_entry(self._queue, id)):
            return entry
        raise _unknown(id)

    def layout(self, id: str) -> Layout:
        if id not in self._layouts:
            submission = self._queue.submission(id) if id in self._queue.ids() else None
            if submission is None:
                raise _unknown(id)
            self._layouts[id] = Layout(Path(submission.folder))
        return self._layouts[id]

    def _read(self) -> list[Entry]:
        return queue(self._queue.root)


class StudyCatalogue(Catalogue):
    """The single campaign of `campaign serve STUDY`."""

    def __init__(self, folder: Path) -> None:
        super().__init__()
        self._id, self._layout = id_of(folder), Layout(folder.resolve())

    def entry(self, id: str) -> Entry:
        layout = self.layout(id)
        status, file = read_status(layout), read_manifest(layout).file
        is_at_work = status.driver or status.running or status.queued
        state: State = "running" if is_at_work else "stopped" if status.pending else "done"
        name, folder = name_of(layout.root), valid_utf8(str(layout.root))
        return Entry(id, name, state, file=file and valid_utf8(file), folder=folder, status=status)

    def layout(self, id: str) -> Layout:
        if id != self._id:
            raise _unknown(id)
        return self._layout

    def _read(self) -> list[Entry]:
        return [self.entry(self._id)]


def _unknown(id: str) -> HTTPException:
    return HTTPException(404, f"There is no campaign {id[:80]!r}. /api/v1/campaigns lists the ids.")


def emulator_files(layout: Layout) -> dict[str, str]:
    """The emulator file of each output that has one."""
    folder = str(layout.emulators)
    try:
        names = sorted(os.listdir(folder))
    except FileNotFoundError:
        return {}
    fitted = tuple(name[:-4] for name in names if name.endswith(".npz") and name[0] != ".")
    outputs = _still_outputs(layout.root, fitted, file_version(layout.manifest))
    return {output: f"{folder}/{output}.npz" for output in outputs}


@functools.lru_cache(maxsize=256)
def _still_outputs(folder: Path, fitted: tuple[str, ...], version: object) -> tuple[str, ...]:
    """An output that is removed from the campaign file leaves its emulator's file behind."""
    try:
        snapshot = Snapshot(Layout(folder))
        outputs = set(snapshot.outputs) - snapshot.curves.keys()
    except (CampaignError, OSError):  # an emulator needs no samples to answer
        return fitted
    return tuple(name for name in fitted if name in outputs)


def current_emulator(layout: Layout, output: str | None) -> tuple[str, emulators.Emulator]:
    """Return an output's name and its saved emulator, reloaded if the file has changed."""
    files = emulator_files(layout)
    if not files:
        hint = "It gets one when all its runs have ended, or from `campaign fit`."
        raise HTTPException(409, f"This campaign has no emulator yet. {hint}")
    if output is None and len(files) > 1:
        raise HTTPException(422, f"output: there are several. Name one of: {', '.join(files)}.")
    output = next(iter(files)) if output is None else output
    if output not in files:
        hint = suggest(output[:80], files)
        raise HTTPException(422, f"output: there is no emulator of {output[:80]!r}. {hint}")
    return output, load_emulator(files[output])


def load_emulator(path: str) -> emulators.Emulator:
    return _load(path, file_version(path))


def load_joint(layout: Layout) -> emulators.JointEmulator | None:
    """The saved joint emulator, if there is a whole one."""
    with contextlib.suppress(HTTPException, OSError):
        joint: object = load_emulator(str(layout.joint))
        return joint if isinstance(joint, emulators.JointEmulator) else None
    return None


def file_version(path: str | Path) -> tuple[int, ...]:
    """Return a value that changes whenever the file is replaced."""
    try:
        stat = os.stat(path)
    except FileNotFoundError:
        return ()
    return stat.st_ino, stat.st_mtime_ns, stat.st_size


@functools.lru_cache(maxsize=MAX_LOADED)
def _load(path: str, version: tuple[int, ...]) -> emulators.Emulator:
    try:
        return emulators.load(path)
    except emulators.InputError as error:
        raise HTTPException(409, f"{error} Use `campaign fit`.") from None
