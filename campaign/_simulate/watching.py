"""Notice an edit to the simulator's files while its runs are in progress."""

import math
import os
import shutil
import socket
import time
from collections.abc import Iterable
from pathlib import Path

from campaign._simulate.digests import digest, stamp
from campaign._simulate.messages import Batch, SimulatorSpec, WatchedFile
from campaign._simulate.runner import worker_os_error
from campaign._util.errors import CampaignError, StoppedError

_SHORTEST_PAUSE, _LONGEST_PAUSE = 0.2, 30.0  # seconds between looks during a run
_PAUSE_PER_LOOK = 50  # so that looking at many files takes a small share of the time


class EditedError(StoppedError):
    """A file of the simulator is no longer what the driver recorded."""


class Watcher:
    """Compares files with the driver's record of them. A file that was only touched is the same."""

    def __init__(self, simulator: SimulatorSpec) -> None:
        programs = (_local_copy(program, simulator) for program in simulator.programs)
        self._files = [*simulator.watched, *filter(None, programs)]
        self._templates = simulator.watched_templates
        self._draws: tuple[WatchedFile, ...] = ()
        self._stamps: dict[WatchedFile, int] = {}  # of the files that were found unchanged
        self._began = self._looked = -math.inf
        self._cost = 0.0

    def before_runs(self, batch: Batch) -> CampaignError | None:
        """Return an error if no run may start. Call it once the runner has read the templates."""
        self._draws, self._began = batch.watched, time.monotonic()
        if self._began - self._looked < _SHORTEST_PAUSE:  # `after_runs` has just seen the others
            return self._first_fault([*self._templates, *self._draws])
        return self._first_fault(self._templates) or self.after_runs()

    def during_runs(self) -> CampaignError | None:
        """Look if it is time to: ever less often as a run goes on, to spare a file server."""
        now = time.monotonic()
        pause = min(max((now - self._began) / 20, _SHORTEST_PAUSE), _LONGEST_PAUSE)
        is_due = now - self._looked > max(pause, _PAUSE_PER_LOOK * self._cost)
        return self.after_runs() if is_due else None

    def after_runs(self) -> CampaignError | None:
        """Return an error if the runs since `before_runs` may have read an edited file.

        Templates are left out, since the runner fills its own copy of them.
        """
        start = time.monotonic()
        fault = self._first_fault([*self._files, *self._draws])
        if fault is None:
            self._looked = time.monotonic()
            self._cost = self._looked - start
        return fault

    def _first_fault(self, files: Iterable[WatchedFile]) -> CampaignError | None:
        for file in files:
            try:
                now = stamp(file.path)
                is_touched = now != self._stamps.get(file, file.stamp)
                if is_touched and digest(Path(file.path)) != file.digest:
                    return _edited(file.path, "changed")
                self._stamps[file] = now
            except (FileNotFoundError, NotADirectoryError):
                if file in self._stamps:
                    return _edited(file.path, "was removed")
                return not_shared_error(file.path)
            except OSError as error:
                return worker_os_error(error)
        return None


def _local_copy(program: WatchedFile, simulator: SimulatorSpec) -> WatchedFile | None:
    """The program that PATH gives here. A host may have its own, if older than the campaign."""
    path = shutil.which(os.path.basename(program.path))
    if path == program.path and simulator.driver_host == socket.gethostname():
        return program
    if path is None:
        return None
    path = os.path.abspath(path)
    if stamp(path) == program.stamp or os.stat(path).st_mtime > simulator.started:
        return program._replace(path=path)
    return WatchedFile(path, stamp(path), digest(Path(path)))


def _edited(path: str, how: str) -> CampaignError:
    return EditedError(
        f"{path} {how} while the campaign ran, so it stops. Any runs that may have seen that will "
        "be done again. Put it back and resume, or pass `--accept-change`."
    )


def not_shared_error(path: Path | str) -> CampaignError:
    return CampaignError(
        f"A worker on {socket.gethostname()} cannot see {path}. The simulator's files and the "
        "campaign folder must be on a file system that the workers share, at the same path."
    )
