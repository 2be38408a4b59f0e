"""Arrays as the first release wrote them: their chunks have no stamp, so `zarr.json` matters."""

import json
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from campaign._plan.plan import Ints
from campaign._store.entries import Shape
from campaign._util.durable import read_bytes

STAMPED = "stamped"  # an attribute of every array whose chunks have stamps


@dataclass(frozen=True)
class Metadata:
    chunks: Shape
    length: int  # of a stream's last axis
    is_stamped: bool = False
    may_lack_chunks: bool = False


def _read_json(path: Path) -> Any:
    try:
        content = json.loads(read_bytes(path))
    except (FileNotFoundError, NotADirectoryError, ValueError):
        return {}
    return content if isinstance(content, dict) else {}


def consolidated(group: Path) -> dict[str, Any]:
    """The group's own copy of its arrays' metadata."""
    listing = _read_json(group / "zarr.json").get("consolidated_metadata") or {}
    return dict(listing.get("metadata", {}))


def stored_metadata(array: Path) -> dict[str, Any]:
    stored = _read_json(array / "zarr.json")
    return dict(
        stored if "chunk_grid" in stored else consolidated(array.parent).get(array.name, {})
    )


def read_metadata(array: Path) -> Metadata | None:
    if not (stored := stored_metadata(array)):
        return None
    attributes = stored.get("attributes", {})
    return Metadata(
        tuple(stored["chunk_grid"]["configuration"]["chunk_shape"]),
        stored["shape"][2] if stored["shape"][2:] else 0,
        attributes.get(STAMPED, False),
        attributes.get("may_lack_chunks", False),
    )


def guess_metadata(
    used: dict[Shape, Ints], cells: int, shape: Shape, finished: Ints | None, likely: Shape
) -> Metadata | None:
    """The one chunk shape of the first release that gives values to the most finished runs.

    `used` has the positions of the values in each chunk, and `cells` is a chunk's size. No value
    may fall to another run, or outside the plan. Of equal shapes, only `likely` is taken.
    """
    scores = {}
    for chunks in _possible_chunks(cells, is_stream=len(next(iter(used))) == 3):
        runs = _runs_with_values(used, chunks, shape)
        if runs is not None and (finished is None or np.isin(runs, finished).all()):
            scores[chunks] = len(runs)
    best = [chunks for chunks, score in scores.items() if score == max(scores.values())]
    if likely in best:
        return Metadata(likely, 0)
    return Metadata(best[0], 0) if len(best) == 1 else None


def _runs_with_values(used: dict[Shape, Ints], chunks: Shape, shape: Shape) -> Ints | None:
    """Their flat cells, or None if these chunks put a value where none can be."""
    depth, runs = chunks[2] if chunks[2:] else 1, []
    for key, positions in used.items():
        point, replicate = np.divmod(positions // depth, chunks[1])
        point, replicate = point + key[0] * chunks[0], replicate + key[1] * chunks[1]
        starts = positions[np.diff(positions, prepend=-2) > 1]
        if (point >= shape[0]).any() or (replicate >= shape[1]).any() or (starts % depth).any():
            return None
        runs.append(point * shape[1] + replicate)
    return np.unique(np.concatenate(runs))


def _possible_chunks(cells: int, is_stream: bool) -> set[Shape]:
    if cells > 1 << 16:  # a large import, in whole rows
        return {(height, cells // height) for height in _divisors(cells)}
    found = set()
    for depth in _divisors(cells) if is_stream else [1]:
        runs = (1 << 16) // depth
        for height in (min(1 << power, runs) for power in range(4, 13)):
            if height * (runs // height) * depth == cells:
                found.add((height, runs // height, depth)[: 2 + is_stream])
    return found


def _divisors(number: int) -> list[int]:
    candidates = np.arange(1, number + 1)
    return [int(divisor) for divisor in candidates[number % candidates == 0]]
