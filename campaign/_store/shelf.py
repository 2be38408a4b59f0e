"""Keep the values of an output whose definition changed, and bring them back if it returns."""

import re
import shutil
import time
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from campaign._plan.plan import Ints
from campaign._store.arrays import RunArray
from campaign._store.chunks import Label
from campaign._store.entries import Entries, not_among
from campaign._store.flush import GroupWriter
from campaign._store.layout import Layout
from campaign._util.durable import entries, make_folder, sync_folder

_DURATIONS = "durations"  # in a shelved array: they tell whether a run has been done again since


def shelved(layout: Layout) -> list[Path]:
    return [path for path in entries(layout.set_aside) if path.name.startswith("output-")]


def _vacated(group: GroupWriter, name: str, parser: str) -> Path:
    path = _path(group, name, parser)
    make_folder(path.parent)
    if path.exists():
        path.replace(f"{path}-{time.time_ns()}")
    return path


def _path(group: GroupWriter, name: str, parser: str) -> Path:
    return group.layout.set_aside / f"output-{name}-{parser or 'plain'}"


def shelve(group: GroupWriter, name: str) -> None:
    array = group.open(name)
    if array.path.exists():
        path = _vacated(group, name, array.found_label.parser)
        group.unpublish(name)
        array.path.replace(path)
        sync_folder(path.parent)
        _note_durations(group, path)


def shelve_copy(group: GroupWriter, name: str, new_name: str, parser: str, done: Ints) -> None:
    """Put an output's values on the shelf, as those of an output that is about to be defined."""
    array, none = group.open(name), Entries.at(done, group.plan.shape)
    path, label = _vacated(group, new_name, parser), Label(group.manifest.identity, parser)

    def pieces() -> Iterator[Entries]:
        yield none
        yield from array.read()

    group.build(path, new_name, label, pieces)
    _note_durations(group, path)


def _note_durations(group: GroupWriter, path: Path) -> None:
    if (durations := group.layout.samples / "duration").is_dir():
        shutil.copytree(durations, path / _DURATIONS, dirs_exist_ok=True)


def match_manifest(group: GroupWriter, done: Ints) -> None:
    """Make the arrays those of the manifest's parsers. This ends, or undoes, a change of them."""
    for name in group.outputs():
        array = group.open(name)
        if array.found_label != array.label and array.found_label.campaign == array.label.campaign:
            shelve(group, name)
    for name in group.outputs():
        if not group.open(name).keys:
            _bring_back(group, name, done)


def _bring_back(group: GroupWriter, name: str, done: Ints) -> None:
    label, shape = group.label(name), group.plan.shape
    path = _path(group, name, label.parser)
    array = RunArray(path, name, label, shape)
    is_usable = bool(array.keys) and not (array.old and _is_from_earlier_campaign(path))
    stored = list(array.read()) if is_usable else []
    outdated = _done_again(group, path, done) if stored else done[:0]
    found = [piece.within(shape) for piece in stored]
    found = [piece.take(~np.isin(piece.cells(shape), outdated)) for piece in found]
    takes_all = bool(stored) and not array.faults and sum(map(len, found)) == sum(map(len, stored))
    if name in group.manifest.unparsed:
        found.append(Entries.at(not_among(done, found, shape), shape))
    if any(map(len, found)):
        group.rewrite(name, lambda: found)
    if takes_all:
        shutil.rmtree(path)


def _done_again(group: GroupWriter, path: Path, done: Ints) -> Ints:
    """The runs that have been repeated or discarded since an array was shelved."""
    shape = group.plan.shape
    then = RunArray(path / _DURATIONS, "duration", group.label("duration"), shape)
    before, now = (Entries.join([*d.read()]).within(shape) for d in (then, group.open("duration")))
    cells, i, j = np.intersect1d(before.cells(shape), now.cells(shape), return_indices=True)
    discarded = np.setdiff1d(before.cells(shape), np.union1d(cells, done))
    return np.union1d(cells[abs(before.numbers[i] - now.numbers[j]) > 0], discarded)


def _is_from_earlier_campaign(path: Path) -> bool:
    """The first release left the shelf in place when it started afresh, and labelled nothing."""
    restarts = [re.fullmatch(r"campaign-(\d+)", other.name) for other in entries(path.parent)]
    written = min(file.stat().st_mtime_ns for file in entries(path))
    return any(restart and written < int(restart[1]) for restart in restarts)
