"""What a run prints, as it comes: `campaign logs --follow`."""

import codecs
import contextlib
import os
import socket
import time
from collections.abc import Iterator
from pathlib import Path
from typing import BinaryIO

from campaign._simulate.messages import STDERR, STDOUT
from campaign._store.active import ActivePaths, ActiveRun
from campaign._store.layout import Layout, run_name
from campaign._store.results import PENDING
from campaign._study.activity import Activity
from campaign._util.errors import CampaignError

_POLL_SECONDS = 0.2
_LOOK_SECONDS = 2.0  # between two looks at whether the run is still to come
_TAIL_BYTES = 1 << 16


def run_to_show(
    layout: Layout, point: int | None, replicate: int | None, *, follow: bool
) -> tuple[int, int] | None:
    """The run that is named, if it is followed or has begun; or else the first to follow."""
    if point is not None and replicate is not None:
        has_begun = ActivePaths.of(layout, point, replicate).read() is not None
        return (point, replicate) if follow or has_begun else None
    if not follow:
        return None
    for run in Activity(layout).in_progress():
        if point in (None, run.point):
            return run.point, run.replicate
    raise CampaignError(
        "No such run is in progress. To wait for one, name its point and replicate; "
        "`campaign status --runs` lists them."
    )


def printed_by(layout: Layout, point: int, replicate: int, *, follow: bool) -> Iterator[str]:
    """The end of what a run has printed. If `follow`, the rest too, through all its segments."""
    paths, files = ActivePaths.of(layout, point, replicate), dict[Path, _GrowingFile]()
    next_look = 0.0
    try:
        while True:
            run = paths.read()
            for path in _sources(run, paths) if run else ():
                files.setdefault(path, _GrowingFile(path))
            is_last = not follow
            if follow and not (run and run.is_running) and time.monotonic() > next_look:
                is_last = not _is_to_come(layout, point, replicate)
                next_look = time.monotonic() + _LOOK_SECONDS
            if is_last and not files:  # it has ended, and its folder may have been kept
                folders = [top / run_name(point, replicate) for top in (layout.runs, layout.failed)]
                files = {f / n: _GrowingFile(f / n) for f in folders for n in (STDOUT, STDERR)}
            yield from filter(None, (file.read() for file in files.values()))
            if is_last:
                return
            time.sleep(_POLL_SECONDS)
    finally:
        for file in files.values():
            file.close()


def _sources(run: ActiveRun, paths: ActivePaths) -> list[Path]:
    prints = list(map(Path, run.prints))
    if all(path.parent.parent.name == paths.folder.parent.name for path in prints):
        return prints
    return prints if run.host == socket.gethostname() else [paths.output]


def _is_to_come(layout: Layout, point: int, replicate: int) -> bool:
    from campaign._store.snapshot import Snapshot

    activity, codes = Activity(layout), Snapshot(layout).outcomes.codes
    if not (0 <= point < codes.shape[0] and 0 <= replicate < codes.shape[1]):
        raise CampaignError(
            f"{layout.root} has no point {point}, replicate {replicate}. "
            "`campaign status --runs` lists its runs."
        )
    return codes[point, replicate] == PENDING and bool(activity.driver or activity.jobs.runs)


class _GrowingFile:
    """Like `tail -F`. It keeps the file open, so that its last lines outlast the run's folder."""

    def __init__(self, path: Path) -> None:
        self._path = path
        self._file: BinaryIO | None = None
        self._decoder = codecs.getincrementaldecoder("utf-8")("replace")

    def read(self) -> str:
        content = self._rest()
        with contextlib.suppress(OSError):
            latest = self._path.open("rb", 0)  # opening it makes NFS look at it afresh
            stat, position = os.fstat(latest.fileno()), 0
            if self._file is None:
                position = max(stat.st_size - _TAIL_BYTES, 0)
            else:
                with contextlib.suppress(OSError):
                    if os.path.samestat(stat, os.fstat(self._file.fileno())):
                        position = self._file.tell() * (self._file.tell() <= stat.st_size)
            self.close()
            self._file = latest
            latest.seek(position)
        return self._decoder.decode(content + self._rest())

    def close(self) -> None:
        if self._file:
            self._file.close()

    def _rest(self) -> bytes:
        with contextlib.suppress(OSError):
            return self._file.read() if self._file else b""
        return b""
