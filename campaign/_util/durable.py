"""File operations that survive a crash or a power cut, and that work on NFS."""

import errno
import fcntl
import os
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import BinaryIO, TypeVar

from campaign._util.errors import CampaignError

T = TypeVar("T")

PARTIAL = ".partial"
DISK_FULL = (errno.ENOSPC, errno.EDQUOT, errno.EFBIG)
_STALE_PAUSES = (0.0, 0.01, 0.1, 0.5)


def sync_file(descriptor: int) -> None:
    """Make a file durable. On macOS, `fsync` leaves it in the drive's cache."""
    if full_sync := getattr(fcntl, "F_FULLFSYNC", None):
        with suppress(OSError):  # network file systems refuse it
            fcntl.fcntl(descriptor, full_sync)
            return
    os.fsync(descriptor)


def sync_folder(folder: Path) -> None:
    """Make the folder's entries, such as a new name, durable."""
    descriptor = os.open(folder, os.O_RDONLY)
    try:
        sync_file(descriptor)
    finally:
        os.close(descriptor)


def make_folder(folder: Path) -> None:
    if not folder.is_dir():
        make_folder(folder.parent)
        folder.mkdir(exist_ok=True)
        sync_folder(folder.parent)


@contextmanager
def replacing(path: Path, *, sync: bool = True) -> Iterator[BinaryIO]:
    """A stream that replaces `path`: a reader sees the old content or the new, never a part."""
    partial = path.with_name(f".{path.name}.{os.urandom(4).hex()}{PARTIAL}")
    try:
        with partial.open("wb") as file:
            yield file
            if sync:
                file.flush()
                sync_file(file.fileno())
        partial.replace(path)
    except BaseException:
        partial.unlink(missing_ok=True)
        raise


def write_atomically(path: Path, content: bytes | memoryview) -> None:
    """Replace `path` atomically, making its folder if need be."""
    make_folder(path.parent)
    with replacing(path) as file:
        file.write(content)
    sync_folder(path.parent)


def _despite_stale_handles(operation: Callable[[], T]) -> T:
    """NFS gives ESTALE for a file that another host has just replaced, so look it up again."""
    for pause in _STALE_PAUSES:
        try:
            return operation()
        except OSError as error:
            if error.errno != errno.ESTALE:
                raise
        time.sleep(pause)
    return operation()


def _names(folder: Path) -> list[str]:
    try:
        return _despite_stale_handles(lambda: os.listdir(folder))
    except FileNotFoundError:
        return []


def entries(folder: Path) -> list[Path]:
    """The folder's finished entries in order of name; none if it does not exist."""
    return [folder / name for name in sorted(_names(folder)) if not name.startswith(".")]


def exists(path: Path) -> bool:
    """Whether a file exists. NFS remembers that a name was missing, until its folder is listed."""
    with suppress(NotADirectoryError, PermissionError):
        return _despite_stale_handles(path.exists) or path.name in _names(path.parent)
    return False


def read_bytes(path: Path) -> bytes:
    """The content of a file that another host may have just made or replaced."""
    try:
        return _despite_stale_handles(path.read_bytes)
    except FileNotFoundError:
        if not exists(path):
            raise
        return _despite_stale_handles(path.read_bytes)


@contextmanager
def saving(path: Path) -> Iterator[BinaryIO]:
    """A stream that replaces `path` once it is complete. Pipes and devices are written as is."""
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        special = path.exists() and not path.is_file()
        with path.open("wb") if special else replacing(path.resolve()) as stream:
            yield stream
    except OSError as error:
        raise CampaignError(f"Cannot write {path}: {error.strerror}. Name another file.") from None
