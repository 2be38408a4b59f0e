"""A run's restart files, and the copies that stand in for half-written ones."""

import contextlib
import glob
import re
import shutil
from pathlib import Path

from campaign._simulate.digests import digest, digest_text, files_in
from campaign._simulate.messages import STDERR, STDOUT, SimulatorSpec
from campaign._util.durable import entries, sync_folder

_COUNTER = re.compile(r"\d+|(?<=[._])[ab]$")  # as in restart.2000, or restart.a and restart.b
_ONE_WRITE_SECONDS = 2.0  # ranks that each write a file of one checkpoint do so within this


class Checkpoints:
    """The files in `folder` that match `restart.files`. Copies of them go in `backups`."""

    def __init__(self, simulator: SimulatorSpec, folder: Path, backups: Path) -> None:
        assert simulator.restart is not None
        self._simulator, self._patterns = simulator, simulator.restart.files
        self._folder, self._backups = folder, backups
        self._never = {*simulator.templates, *simulator.links, STDOUT, STDERR}

    def matches(self) -> list[Path]:
        """The files and folders that match, other than the run's inputs."""
        names = {
            str(Path(name))
            for pattern in self._patterns
            for name in glob.glob(pattern, root_dir=self._folder, recursive=True)
        }
        paths = [self._folder / name for name in sorted(names - self._never)]
        return [path for path in paths if _files(path) and not self._is_input(path)]

    def written_at(self) -> float:
        """When a restart file was last written, or 0."""
        with contextlib.suppress(OSError):  # the program may be replacing one
            return max(map(_modified, self.matches()), default=0.0)
        return 0.0

    def digest(self) -> str:
        """Empty if there are no restart files."""
        parts = [f"{path.relative_to(self._folder)}:{digest(path)}" for path in self.matches()]
        return digest_text(*parts)[:32] if parts else ""

    def back_up(self, name: str) -> None:
        """Copy the restart files, whose digest is `name`. Keep this copy and the one before."""
        copies = entries(self._backups)
        if any(copy.name.endswith(name) for copy in copies):
            return
        for copy in copies[:-1]:
            shutil.rmtree(copy, ignore_errors=True)
        number = int(copies[-1].name.partition("-")[0]) + 1 if copies else 0
        partial = self._backups / ".partial"
        shutil.rmtree(partial, ignore_errors=True)
        with contextlib.suppress(OSError):  # with no room for a copy, the run still goes on
            for file in (file for path in self.matches() for file in _files(path)):
                target = partial / file.relative_to(self._folder)
                target.parent.mkdir(parents=True, exist_ok=True)
                shutil.copy2(file, target)
                sync_folder(target)
            partial.rename(self._backups / f"{number:06d}-{name}")
        shutil.rmtree(partial, ignore_errors=True)

    def step_back(self, name: str, *, within_series: bool) -> None:
        """Replace the restart files, whose digest was `name`, with the ones before them.

        Those are the rest of a numbered series if `within_series`, or else the ones that the
        segment before began with, or else none.
        """
        for copy in entries(self._backups):
            if copy.name.endswith(name):
                shutil.rmtree(copy)
        newest = self._newest_of_series() if within_series else []
        for path in newest or self.matches():
            if path.is_dir() and not path.is_symlink():
                shutil.rmtree(path)
            else:
                path.unlink(missing_ok=True)
        if not newest and (copies := entries(self._backups)):
            shutil.copytree(copies[-1], self._folder, dirs_exist_ok=True)

    def _newest_of_series(self) -> list[Path]:
        """The last checkpoint written, if older ones of the same pattern would remain."""
        times = {path: _modified(path) for path in self.matches()}
        if not times:
            return []
        span = _ONE_WRITE_SECONDS if self._simulator.shape.ranks > 1 else 0
        newest = [path for path in times if times[path] >= max(times.values()) - span]
        older = {_COUNTER.sub("#", str(path)) for path in times if path not in newest}
        return newest if all(_COUNTER.sub("#", str(path)) in older for path in newest) else []

    def _is_input(self, path: Path) -> bool:
        """Whether this is still the copy that `files` put there."""
        name = path.relative_to(self._folder)
        for staged, source in self._simulator.files.items():
            if name.is_relative_to(staged):
                original = source / name.relative_to(staged)
                return original.exists() and digest(original) == digest(path)
        return False


def _files(path: Path) -> list[Path]:
    return files_in(path) if path.is_dir() else [path] * path.is_file()


def _modified(path: Path) -> float:
    return max((file.stat().st_mtime for file in _files(path)), default=0.0)
