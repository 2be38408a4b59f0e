"""The runs that have begun and not ended. Each has a small file in `active/`.

The process that does the run writes that file, so it needs no driver.
"""

import contextlib
import json
import shutil
import socket
import time
from dataclasses import asdict, dataclass, field, fields
from pathlib import Path

import numpy as np
import psutil
from numpy.typing import NDArray

from campaign._store.layout import Layout, run_name
from campaign._store.records import Record, append_record
from campaign._store.results import DONE
from campaign._util.durable import entries, make_folder, replacing

HEARTBEAT_SECONDS = 10.0
_SILENT_SECONDS = 90.0  # longer than NFS caches a file's attributes


@dataclass
class ActiveRun:
    """A run's state over all its attempts and segments."""

    point: int
    replicate: int
    cores: int = 1
    host: str = ""
    job: str = ""
    folder: str = ""
    prints: list[str] = field(default_factory=list)  # the files that take what it prints
    pid: int | None = None  # of its supervisor, or None while it waits for another
    beat: float = 0.0  # when this was written
    start: float = 0.0  # of its first segment
    segments: int = 0  # begun so far
    seconds: float = 0.0  # of running time
    earlier_seconds: float = 0.0  # the part of that before its last segment
    lost_seconds: float = 0.0  # the part that had to be done again
    memory: float = 0.0
    restarts: bool = False  # whether it can go on from restart files
    segment: int = 0  # the number of its last segment, since it last started afresh
    checkpoint: str = ""  # the digest of its restart files when its last segment began
    tries: int = 0  # segments in a row that began with those files
    stalls: int = 0  # whole segments in a row that left those files as they were
    fallbacks: int = 0  # steps back to older restart files since it last got further
    stepped_back_at: int = 0  # `segments` at the last of those

    @property
    def is_running(self) -> bool:
        if self.pid is None:
            return False
        if self.host == socket.gethostname():
            with contextlib.suppress(psutil.NoSuchProcess):
                process = psutil.Process(self.pid)
                return process.status() != psutil.STATUS_ZOMBIE and (
                    time.time() - self.beat < _SILENT_SECONDS
                    or process.status() == psutil.STATUS_STOPPED
                )
            return False
        return time.time() - self.beat < _SILENT_SECONDS


@dataclass(frozen=True)
class ActivePaths:
    """The files of one run in `active/`."""

    folder: Path  # where it runs, if that must be on shared storage

    @classmethod
    def of(cls, layout: Layout, point: int, replicate: int) -> "ActivePaths":
        return cls(layout.active / run_name(point, replicate))

    @property
    def state(self) -> Path:
        return self.folder.with_suffix(".json")

    @property
    def output(self) -> Path:
        """A copy of what it prints, if its folder is on a node's own disk."""
        return self.folder.with_suffix(".out")

    @property
    def lease(self) -> Path:
        return self.folder.with_suffix(".lease")

    @property
    def backups(self) -> Path:
        """Copies of the restart files that its last two segments began with."""
        return self.folder.with_suffix(".backups")

    def read(self) -> ActiveRun | None:
        try:
            stored = json.loads(self.state.read_bytes())
            known = {member.name for member in fields(ActiveRun)} & set(stored)
            return ActiveRun(**{name: stored[name] for name in known})
        except (OSError, ValueError, TypeError):
            return None

    def write(self, run: ActiveRun, *, sync: bool) -> None:
        run.beat = time.time()
        with contextlib.suppress(OSError):  # a full disk must not end the run
            make_folder(self.state.parent)
            with replacing(self.state, sync=sync) as file:
                file.write(json.dumps(asdict(run)).encode())

    def remove(self) -> None:
        for folder in (self.folder, self.backups):
            shutil.rmtree(folder, ignore_errors=True)
        with contextlib.suppress(OSError):
            self.output.unlink(missing_ok=True)
            self.state.unlink(missing_ok=True)


def record_loss(layout: Layout, run: ActiveRun) -> None:
    """Record that all the running time of this attempt was in vain."""
    if run.seconds:
        append_record(
            layout, Record(run.cores, run.seconds, run.seconds, run.host, run.job, run.start)
        )


def remove_finished(layout: Layout, codes: NDArray[np.uint8]) -> None:
    """Clear up after supervisors that died, for runs that have since been done."""
    for run in read_active(layout):
        is_planned = run.point < codes.shape[0] and run.replicate < codes.shape[1]
        if is_planned and codes[run.point, run.replicate] == DONE and not run.is_running:
            if not run.restarts:
                record_loss(layout, run)
            ActivePaths.of(layout, run.point, run.replicate).remove()


def read_active(layout: Layout) -> list[ActiveRun]:
    """The runs that are in progress or were cut short, in order of point and replicate."""
    states = [path for path in entries(layout.active) if path.suffix == ".json"]
    runs = [run for path in states if (run := ActivePaths(path.with_suffix("")).read())]
    return sorted(runs, key=lambda run: (run.point, run.replicate))
