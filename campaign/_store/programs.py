"""The programs and images that the nodes found. Nodes write these records, so no driver is needed.

Each program has a folder in `programs/`. It holds the first version that was found, and any others
that the user has accepted.
"""

import contextlib
import hashlib
import json
import os
import shutil
from dataclasses import asdict, dataclass
from pathlib import Path

from campaign._store.layout import Layout
from campaign._util.durable import entries, exists, read_bytes, write_atomically

_FIRST, _REFUSED, _ACCEPTING = "first", "refused", "accepting"
_allowed: set[tuple[Path, "Program"]] = set()  # so that a supervisor looks each one up only once


@dataclass(frozen=True)
class Program:
    name: str  # as the command has it
    digest: str
    path: str
    host: str


def earlier_other(layout: Layout, program: Program) -> Program | None:
    """Record this version, or return the other one that earlier runs used."""
    folder = layout.programs / hashlib.sha256(os.fsencode(program.name)).hexdigest()[:16]
    if (folder, program) in _allowed:
        return None
    content = json.dumps(asdict(program)).encode()
    with contextlib.suppress(OSError):  # a full disk is reported where it stops the runs
        if not exists(folder):
            # A folder that holds a file cannot be renamed over, so of two nodes only one is first.
            own = folder.with_name(f".{os.urandom(8).hex()}")
            write_atomically(own / _FIRST, content)
            with contextlib.suppress(OSError):
                own.rename(folder)
            shutil.rmtree(own, ignore_errors=True)
        first = _read(folder / _FIRST)
        if first and first.digest != program.digest and not exists(folder / program.digest):
            is_accepted = exists(layout.programs / _ACCEPTING)
            with contextlib.suppress(OSError):
                write_atomically(folder / (program.digest if is_accepted else _REFUSED), content)
            if not is_accepted:
                return first
        _allowed.add((folder, program))
    return None


def set_accepting(layout: Layout, is_accepting: bool) -> list[Program]:
    """Say whether nodes may use other versions. Return those that were refused, and now are not."""
    marker, refused = layout.programs / _ACCEPTING, []
    marker.unlink(missing_ok=True)
    for folder in entries(layout.programs):
        if is_accepting and (program := _read(folder / _REFUSED)):
            refused.append(program)
        (folder / _REFUSED).unlink(missing_ok=True)
    if is_accepting:
        write_atomically(marker, b"")
    return refused


def forget_programs(layout: Layout) -> None:
    shutil.rmtree(layout.programs, ignore_errors=True)


def _read(path: Path) -> Program | None:
    try:
        return Program(**json.loads(read_bytes(path)))
    except (OSError, ValueError, TypeError):
        return None
