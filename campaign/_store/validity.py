"""`valid`: a run with a value outside its output's range counts as failed.

The range is applied as the folder is read. The stored run stays done, so it is never run again,
and it counts again as soon as the range allows.
"""

import contextlib
from collections.abc import Mapping
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from campaign._spec.reading import read_spec
from campaign._store.definitions import declared_outputs
from campaign._store.layout import Layout
from campaign._store.manifest import read_manifest
from campaign._store.results import FAILED
from campaign._util.errors import CampaignError

if TYPE_CHECKING:
    from campaign._store.snapshot import Snapshot

Range = tuple[float, float]


def valid_range(output: Mapping[str, Any]) -> Range:
    """The range in an output's table, which is infinite where it has no end."""
    low, high = output.get("valid") or (None, None)
    return -np.inf if low is None else low, np.inf if high is None else high


def valid_ranges(layout: Layout, file: Path | None = None) -> dict[str, Range]:
    """The range of each output that has one: the campaign file's, or else the folder's."""
    outputs = read_manifest(layout).outputs
    if file is not None:
        with contextlib.suppress(CampaignError):  # a file in mid-edit must not hide the runs
            outputs = read_spec(file).source.get("outputs", {})
    return {name: valid_range(table) for name, table in outputs.items() if "valid" in table}


def judged_snapshot(layout: Layout, file: Path | None = None) -> "Snapshot":
    """The folder's runs, of which those that are not valid have failed."""
    from campaign._store.snapshot import Snapshot  # Zarr is slow to import

    snapshot = Snapshot(layout, declared=declared_outputs(layout, file))
    for name, (low, high) in valid_ranges(layout, file).items():
        if name in snapshot.outputs:
            found = snapshot.entries(name)
            rows = found.run_of(np.flatnonzero((found.numbers < low) | (found.numbers > high)))
            if len(rows):
                outside = found.point[rows], found.replicate[rows]
                outcomes = snapshot.outcomes
                cause = f"`{name}` is outside valid = [{low:g}, {high:g}]"
                outcomes.causes.append(cause)
                outcomes.codes[outside] = min(FAILED + len(outcomes.causes) - 1, 255)
    return snapshot
