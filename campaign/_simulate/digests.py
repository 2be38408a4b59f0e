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
        return digest_of(path, watch(path))
    stat = path.stat()
    if stat.st_size > _MAX_HASHED_BYTES or not os.access(path, os.R_OK) or not path.is_file():
        return digest_text(str(stat.st_size), str(stat.st_mtime_ns))
    with path.open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()


def digest_text(*parts: str) -> str:
    return hashlib.sha256("\0".join(parts).encode(errors="surrogateescape")).hexdigest()


def stamp(path: Path | str) -> int:
    """A number that any write to the file changes, even one that restores its time."""
    stat = os.stat(path)
    return stat.st_size + stat.st_mtime_ns + stat.st_ctime_ns


def watch(path: Path) -> tuple[WatchedFile, ...]:
    """Record the present state of a file, or of each file in a folder."""
    files = files_in(path) if path.is_dir() else [path]
    return tuple(WatchedFile(str(file), stamp(file), digest(file)) for file in files)


def digest_of(path: Path, files: tuple[WatchedFile, ...]) -> str:
    """`digest(path)`, from what `watch(path)` recorded."""
    if not path.is_dir():
        return files[0].digest
    return digest_text(*(f"{Path(file.path).relative_to(path)}:{file.digest}" for file in files))
