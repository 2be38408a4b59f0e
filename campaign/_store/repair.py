"""Find damaged chunks, set them aside, and mark what they held as still to do."""

import json
import logging
import time
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from campaign._plan.plan import Plan
from campaign._store.arrays import GAPS, Arrays, Block, blocks, kind_of
from campaign._store.flush import output_arrays
from campaign._store.layout import Layout
from campaign._store.results import DONE, PENDING, OutputKind
from campaign._util.durable import entries, make_folder, write_atomically
from campaign._util.errors import DamageError
from campaign._util.words import count

_log = logging.getLogger("campaign")


def repair_metadata(layout: Layout, plan: Plan) -> None:
    """Restore an array's damaged `zarr.json` from the group's consolidated metadata."""
    root = layout.samples / "zarr.json"
    if (group := _read_metadata(root)) is None:
        root.unlink(missing_ok=True)
        return
    listing = (group.get("consolidated_metadata") or {}).get("metadata", {})
    for folder in entries(layout.samples):
        path = folder / "zarr.json"
        if folder.name in listing.keys() - plan.columns.keys() and _read_metadata(path) is None:
            write_atomically(path, json.dumps(listing[folder.name]).encode())
            _log.warning("%s was damaged, and is restored.", path)


def _read_metadata(path: Path) -> dict[str, Any] | None:
    try:
        content = json.loads(path.read_bytes())
    except (FileNotFoundError, ValueError):
        return None
    return content if isinstance(content, dict) and "node_type" in content else None


def repair(layout: Layout, arrays: Arrays, plan: Plan) -> None:
    """Check every chunk. Runs with a lost output are redone; a lost status is rebuilt."""
    outputs = list(output_arrays(arrays, plan).values())
    status: Any = arrays.get("status")
    if status is None:
        return
    for block in blocks(status):
        if _read(arrays, status, block) is None or not arrays.chunk_path(status, block).exists():
            _restore_status(layout, arrays, status, block, outputs)
    for array in outputs:
        for block in blocks(array):
            _check_output(layout, arrays, status, array, block)
    for name in ("seed", "duration", "failure_cause"):
        if (array := arrays.get(name)) is not None:
            for block in blocks(array):
                if _read(arrays, array, block) is None:
                    outcome = f"Its runs are kept, without `{name}`."
                    _set_aside(layout, arrays, array, block, outcome)


def _read(arrays: Arrays, array: Any, block: Block) -> NDArray[Any] | None:
    try:
        return arrays.read_block(array, block)
    except DamageError:
        return None


def _restore_status(
    layout: Layout, arrays: Arrays, status: Any, block: Block, outputs: list[Any]
) -> None:
    found = []
    for array in outputs:
        try:
            first = array[block] if kind_of(array) is OutputKind.SCALAR else array[(*block, 0)]
        except (ValueError, RuntimeError):
            continue  # that chunk's own check comes next
        found.append(np.isfinite(first))
    if arrays.chunk_path(status, block).exists():
        _set_aside(layout, arrays, status, block, "It is rebuilt from the outputs.")
    if found and len({part.shape for part in found}) == 1 and len(found) == len(outputs):
        whole = np.all(found, axis=0)
        if whole.any() and whole.shape == status[block].shape:
            status[block] = np.where(whole, DONE, PENDING)


def _check_output(layout: Layout, arrays: Arrays, status: Any, array: Any, block: Block) -> None:
    if arrays.chunk_path(array, block).exists():
        if _read(arrays, array, block) is not None:
            return
    elif array.attrs.get(GAPS) or any(part.start for part in block[2:]):
        return
    codes = np.array(status[block[:2]])
    lost = codes == DONE
    if lost.any():  # the status goes first, so that a crash here leaves no good run without values
        status[block[:2]] = np.where(lost, PENDING, codes)
    if lost.any() or arrays.chunk_path(array, block).exists():
        _set_aside(layout, arrays, array, block, f"{count(int(lost.sum()), 'run')} will be redone.")


def _set_aside(layout: Layout, arrays: Arrays, array: Any, block: Block, outcome: str) -> None:
    path = arrays.chunk_path(array, block)
    if path.exists():
        make_folder(layout.set_aside)
        path.replace(layout.set_aside / f"damaged-{time.time_ns()}-{array.path}-{path.name}")
    _log.warning("The chunk %s is damaged. %s", path, outcome)
