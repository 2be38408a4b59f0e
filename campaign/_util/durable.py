"""File operations that survive a crash or a power cut."""

import errno
import os
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import BinaryIO

from campaign._util.errors import CampaignError

PARTIAL = ".partial"
DISK_FULL = (errno.ENOSPC, errno.EDQUOT, errno.EFBIG)


def sync_folder(folder: Path) -> None:
    """Make the folder's entries, such as a new name, durable."""
    descriptor = os.open(folder, os.O_RDONLY)
    try:
        os.fsync(descriptor)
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
                os.fsync(file.fileno())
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


def entries(folder: Path) -> list[Path]:
    """The folder's finished entries in order of name; none if it does not exist."""
    try:
        return sorted(path for path in folder.iterdir() if not path.name.startswith("."))
    except FileNotFoundError:
        return []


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
