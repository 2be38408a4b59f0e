"""The arrays of `samples.zarr` that follow from stored runs: curves, and derived outputs.

They are for Zarr's own readers. Campaign never reads them, so they need no repair.
"""

import contextlib
import shutil

from campaign._spec.derived import derived_outputs
from campaign._spec.names import RESERVED
from campaign._store import metadata
from campaign._store.curves import coordinate_names
from campaign._store.layout import VIEW, Layout, is_view
from campaign._store.manifest import Manifest
from campaign._store.results import OutputKind
from campaign._store.snapshot import Snapshot
from campaign._util.durable import entries, make_folder, write_atomically
from campaign._util.errors import CampaignError


def has_views(manifest: Manifest) -> bool:
    return any("along" in entry or "expression" in entry for entry in manifest.outputs.values())


def drop_views(layout: Layout) -> None:
    """Call this before the plan's shape or the outputs change."""
    if views := [path for path in entries(layout.samples) if is_view(path)]:
        metadata.write_group(layout.samples)
        make_folder(layout.staging)
        for path in views:  # moved first, since half a view would pass for a damaged output
            shutil.rmtree(path.replace(layout.staging / f".{path.name}.dropped"))
        metadata.consolidate(layout.samples)


def write_views(snapshot: Snapshot) -> None:
    layout, along = snapshot.layout, snapshot.curves
    staging, run = layout.staging / ".views", ("point", "replicate")
    shutil.rmtree(staging, ignore_errors=True)
    values, curves = {}, {}
    for name in {**along, **derived_outputs(snapshot.declared)}:
        with contextlib.suppress(CampaignError, MemoryError):  # a fit will name the fault
            if name not in along:
                values[name] = snapshot.values(name)
            elif snapshot.has_value(name).any():
                curve = snapshot.curve(name)
                values[name], curves[name] = curve.values, (along[name], curve.coordinates)
    names = coordinate_names(curves, {*RESERVED, *snapshot.outputs, *snapshot.plan.columns})
    for name, array in values.items():
        kind = OutputKind.CURVE if name in curves else OutputKind.SCALAR
        axes = (*run, names[name]) if name in curves else run
        metadata.write_whole(staging / name, array, axes, {"output_kind": kind.value})
    for coordinate, steps in {names[name]: steps for name, (_, steps) in curves.items()}.items():
        metadata.write_whole(staging / coordinate, steps, (coordinate,), {})
    drop_views(layout)
    for path in entries(staging):
        write_atomically(path / VIEW, b"")
        with contextlib.suppress(OSError):  # never in place of stored values
            path.replace(layout.samples / path.name)
    metadata.consolidate(layout.samples)
    shutil.rmtree(staging, ignore_errors=True)
