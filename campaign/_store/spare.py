"""A copy of the files that are written once, renewed by every writer.

A scratch file system purges old files, and those would otherwise go long before the samples.
"""

import contextlib
import io
import json
import logging
import zipfile
from collections.abc import Callable
from pathlib import Path
from typing import TypeVar

from campaign._store.layout import Layout
from campaign._store.npz import read_npz
from campaign._util.durable import read_bytes, replacing, write_atomically

T = TypeVar("T")
UNPARSABLE = (ValueError, KeyError, TypeError, AttributeError)

_log = logging.getLogger("campaign")


def _originals(layout: Layout) -> list[Path]:
    return [layout.manifest, layout.plan, layout.causes]


def write_spare(layout: Layout) -> None:
    contents = {path.name: _intact(layout, path) for path in _originals(layout)}
    with replacing(layout.spare) as file, zipfile.ZipFile(file, "w") as archive:
        for name, content in contents.items():
            if content is not None:
                archive.writestr(name, content)


def read_or_spare(layout: Layout, path: Path, parse: Callable[[bytes], T]) -> T:
    """Parse a file, or its copy if it is lost or damaged. With no copy, raise the file's error."""
    try:
        return parse(read_bytes(path))
    except (FileNotFoundError, *UNPARSABLE):
        if (content := spare_of(layout, path)) is None:
            raise
        return parse(content)


def is_lost(layout: Layout, path: Path) -> bool:
    return _intact(layout, path) is None


def restore_from_spare(layout: Layout) -> None:
    for path in _originals(layout):
        content = _intact(layout, path)
        if content is not None and not (path.exists() and read_bytes(path) == content):
            write_atomically(path, content)
            _log.warning("%s was damaged or missing, and is restored.", path)


def _intact(layout: Layout, path: Path) -> bytes | None:
    def checked(content: bytes) -> bytes:
        read_npz(io.BytesIO(content)) if path.suffix == ".npz" else json.loads(content)
        return content

    with contextlib.suppress(FileNotFoundError, *UNPARSABLE):
        return read_or_spare(layout, path, checked)
    return None


def spare_of(layout: Layout, path: Path) -> bytes | None:
    with (
        contextlib.suppress(OSError, KeyError, ValueError, EOFError, zipfile.BadZipFile),
        zipfile.ZipFile(io.BytesIO(read_bytes(layout.spare))) as archive,
    ):
        return archive.read(path.name)
    return None
