"""Where a run's folder is, and what becomes of it: deleted, kept, or packed to be parsed again."""

import contextlib
import os
import shutil
import zipfile
from collections.abc import Iterator
from pathlib import Path

from campaign._simulate.launch import other_nodes
from campaign._simulate.messages import STDOUT, Failed, Outcome, SimulatorSpec
from campaign._util.durable import entries, make_folder, replacing, sync_folder

MAX_FAILED_FOLDERS = 50


def needs_shared_folder(simulator: SimulatorSpec) -> bool:
    """Whether other nodes use a run's folder: in a later segment, or for some of its ranks."""
    return bool(simulator.restart or (simulator.needs_folder and other_nodes(simulator.shape)))


def folders_of_runs(simulator: SimulatorSpec, scratch: Path) -> Path:
    return simulator.layout.active if needs_shared_folder(simulator) else scratch


def store_or_delete(simulator: SimulatorSpec, folder: Path, outcome: Outcome) -> None:
    """Pack, keep or delete the folder of a run's last attempt. An I/O error fails no run."""
    failure = outcome.value if isinstance(outcome.value, Failed) else None
    finished = failure is None or failure.unreadable
    with contextlib.suppress(OSError):
        if finished and outcome.seconds > simulator.pack_after:
            _pack(simulator, folder)
    with contextlib.suppress(OSError):
        if failure is None and simulator.keep_folders:
            _move(folder, simulator.layout.runs)
        elif failure is not None and (simulator.keep_folders or _has_room(simulator, folder.name)):
            if not simulator.keep_folders:
                for path in set(_files(folder)) - set(_within_limit(simulator, folder)):
                    path.unlink()
            _move(folder, simulator.layout.failed)
    _delete(folder)


def _delete(folder: Path) -> None:
    """Most folders hold a few plain files, for which `rmtree` takes several times as long."""
    try:
        descriptor = os.open(folder, os.O_RDONLY | os.O_NOFOLLOW)
        try:
            for name in os.listdir(descriptor):
                os.unlink(name, dir_fd=descriptor)
        finally:
            os.close(descriptor)
        os.rmdir(folder)
    except OSError:
        shutil.rmtree(folder, ignore_errors=True)


@contextlib.contextmanager
def unpacked(simulator: SimulatorSpec, archive: Path, scratch: Path) -> Iterator[Path]:
    """Unpack a run's archive into a temporary folder, with the simulator's files linked in."""
    folder = scratch / archive.stem
    try:
        with zipfile.ZipFile(archive) as file:
            folder.mkdir()
            file.extractall(folder)
        for name, source in (simulator.files | simulator.links).items():
            if not (folder / name).exists():
                make_folder((folder / name).parent)
                (folder / name).symlink_to(source)
        yield folder
    finally:
        shutil.rmtree(folder, ignore_errors=True)


def _has_room(simulator: SimulatorSpec, name: str) -> bool:
    failed = simulator.layout.failed
    return (failed / name).exists() or len(entries(failed)) < MAX_FAILED_FOLDERS


def _move(folder: Path, parent: Path) -> None:
    if folder.is_dir():
        make_folder(parent)
        shutil.rmtree(parent / folder.name, ignore_errors=True)
        shutil.move(folder, parent / folder.name)


def _files(folder: Path) -> list[Path]:
    paths = (Path(parent, name) for parent, _, names in os.walk(folder) for name in names)
    return [path for path in paths if path.is_file() and not path.is_symlink()]


def _within_limit(simulator: SimulatorSpec, folder: Path) -> list[Path]:
    """The files that fit in `pack_limit`: first those of outputs, then stdout, then by size."""
    named = {folder / output.file for output in simulator.outputs if output.file}
    sizes = {path: path.stat().st_size for path in _files(folder)}
    chosen, room = [], simulator.pack_limit
    for path in sorted(sizes, key=lambda p: (p not in named, p != folder / STDOUT, sizes[p])):
        if sizes[path] <= room:
            chosen.append(path)
            room -= sizes[path]
    return chosen


def _pack(simulator: SimulatorSpec, folder: Path) -> None:
    make_folder(simulator.layout.packed)
    with (
        replacing(simulator.layout.packed / f"{folder.name}.zip") as file,
        zipfile.ZipFile(file, "w", zipfile.ZIP_DEFLATED, strict_timestamps=False) as archive,
    ):
        for path in _within_limit(simulator, folder):
            archive.write(path, path.relative_to(folder))
    sync_folder(simulator.layout.packed)
