"""Tell whether a file or a folder has changed."""

import hashlib
import os
from pathlib import Path

from campaign._simulate.messages import WatchedFile

_MAX_HASHED_BYTES = 256_000_000  # a larger file is known by its size and time, or starting is slow


def files_in(folder: Path) -> list[Path]:
    return sorted(
        Path(parent, name)
        for parent, _, names in os.walk(folder, followlinks=True)
        for name in names
        if "__pycache__" not in parent and Path(parent, name).is_file()
    )


def digest(path: Path) -> str:
    """The SHA-256 of a file or folder. Campaign folders store these, so keep the formula."""
    if path.is_dir():
        return digest_text(*(f"{file.relative_to(path)}:{digest(file)}" for file in files_in(path)))
    stat = path.stat()
    if stat.st_size > _MAX_HASHED_BYTES or not os.access(path, os.R_OK) or not path.is_file():
        return digest_text(str(stat.st_size), str(stat.st_mtime_ns))
    with path.open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()


def digest_text(*parts: str) -> str:
    return hashlib.sha256("\0".join(parts).encode(errors="surrogateescape")).hexdigest()


def watch_file(path: Path) -> WatchedFile:
    """Record a file's present state, for `has_changed`."""
    stat = path.stat()
    return WatchedFile(path, stat.st_size, stat.st_mtime_ns, digest(path))


def has_changed(file: WatchedFile) -> bool:
    stat = file.path.stat()
    touched = (stat.st_size, stat.st_mtime_ns) != (file.size, file.modified)
    return touched and digest(file.path) != file.digest
