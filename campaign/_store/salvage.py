"""Work out a plan from `samples.zarr` alone, when `plan.npz` is lost and has no spare."""

from pathlib import Path
from typing import Any

import numpy as np
from numcodecs import VLenUTF8
from numpy.typing import NDArray

from campaign._plan.plan import Plan
from campaign._plan.seeds import run_seeds
from campaign._spec.sections import MAX_SEED
from campaign._store.arrays import RunArray
from campaign._store.chunking import CELLS
from campaign._store.chunks import Label, decode
from campaign._store.entries import Entries, Shape
from campaign._store.layout import Layout
from campaign._store.tally import stored_tally
from campaign._store.unstamped import stored_metadata
from campaign._util.durable import read_bytes


def found_array(layout: Layout, name: str, shape: Shape) -> RunArray:
    """An array, read under whatever label it bears."""
    paths = (path for path in layout.arrays() if path.name == name)
    array = RunArray(next(paths, layout.samples / name), name, Label(""), shape)
    array.label = array.found_label
    return array


def salvage_plan(layout: Layout, names: list[str], source: dict[str, Any]) -> Plan | None:
    """The plan, or None if one of the inputs is lost too. With no `names`, all that are found."""
    names = names or [path.name for path in layout.arrays() if (path / "c.0").exists()]
    columns = {name: _read_input(layout.samples / name) for name in names}
    if not columns or not all(map(len, columns.values())):
        return None
    design, tally = source.get("design", {}), stored_tally(layout)
    replicates, points = int(design.get("replicates", 1)), min(map(len, columns.values()))
    width = replicates
    if tally:
        points = min(points, len(tally.done))
        width = max(width, int((tally.done + tally.failed).max()))
    if shape := stored_metadata(layout.samples / "status").get("shape"):
        points, width = min(points, shape[0]), shape[1]
    status, seeds = (
        Entries.join([*found_array(layout, name, (points, width)).read()])
        for name in ("status", "seed")
    )
    if points % CELLS == 0 and not (shape or tally):  # whole numbers, with no NaN to end them
        points = int(status.point.max(initial=0)) + 1
    # A point was imported if it has runs, and none of them has the seed that the design gives.
    most = int(source.get("simulator", {}).get("max_seed", MAX_SEED))
    planned = run_seeds(int(design.get("seed", 0)), seeds.point, seeds.replicate % most, most)
    designed = ~np.isin(np.arange(points), status.point) & bool(source)
    designed |= np.isin(np.arange(points), seeds.point[seeds.numbers == planned])
    asked = np.zeros(points, np.int64)
    asked[np.flatnonzero(designed)[: design.get("points")]] = replicates
    width = max(width, replicates, int(status.replicate.max(initial=0)) + 1)
    columns = {name: values[:points] for name, values in columns.items()}
    return Plan(columns, designed, asked, np.zeros_like(asked), width)


def _read_input(path: Path) -> NDArray[Any]:
    """An input's values, perhaps followed by padding; or none, if they cannot be read."""
    parts: list[NDArray[Any]] = []
    while (file := path / f"c.{len(parts)}").exists():
        if (chunk := decode(read_bytes(file))) is None:
            return np.zeros(0)
        parts.append(chunk.values("uint8"))
    if not parts:
        return np.zeros(0)
    kind = stored_metadata(path).get("data_type")
    if kind == "string" or (kind is None and len(parts[0]) != 8 * CELLS):
        return np.array([text for part in parts for text in VLenUTF8().decode(part)])
    values = np.concatenate(parts).view(kind or "float64")
    if values.dtype.kind == "f" and (kind or np.isnan(values[-1])):
        return values[~np.isnan(values)]
    return values if kind else values.view("int64")
