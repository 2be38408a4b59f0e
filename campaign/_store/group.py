"""The arrays of `samples.zarr` together, and which runs they must hold. Nothing here writes."""

from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from campaign._plan.plan import Ints, Plan
from campaign._spec.derived import derived_outputs
from campaign._store.arrays import RECORDS, RunArray
from campaign._store.chunks import Label
from campaign._store.layout import Layout, run_name
from campaign._store.manifest import Manifest
from campaign._store.unstamped import consolidated
from campaign._util.durable import entries
from campaign._util.words import count


class Group:
    def __init__(self, layout: Layout, manifest: Manifest, plan: Plan) -> None:
        self.layout, self.manifest, self.plan = layout, manifest, plan

    def label(self, name: str) -> Label:
        return Label(self.manifest.identity, self.manifest.parsers.get(name, ""))

    def is_curve(self, name: str) -> bool:
        return "along" in self.manifest.outputs.get(name, {})

    def path(self, name: str) -> Path:
        """A curve's runs keep their own steps, so they lie beside `samples.zarr`."""
        return (self.layout.curves if self.is_curve(name) else self.layout.samples) / name

    def open(self, name: str) -> RunArray:
        path, label = self.path(name), self.label(name)
        return RunArray(path, name, label, self.plan.shape, self.layout.set_aside)

    def outputs(self) -> list[str]:
        """The stored outputs: those declared, then any that a function returned, even if lost."""
        found = {path.name for path in self.layout.arrays(curves=False) if entries(path)}
        found |= self.manifest.parsers.keys() | self._listed_by_first_release()
        others = sorted(found - RECORDS.keys() - self.plan.columns.keys())
        derived = derived_outputs(self.manifest.outputs)
        return list(
            dict.fromkeys([*(n for n in self.manifest.outputs if n not in derived), *others])
        )

    def may_lack(self, name: str, array: RunArray, cells: Ints) -> NDArray[np.bool_]:
        """Which runs an array, once read, may lack because the first release noted no gaps."""
        if not array.old:
            listed = self._listed_by_first_release()
            if listed or array.keys:
                return np.full(len(cells), name not in listed and not array.keys)
            # With all its metadata purged, a record that was never written leaves no trace.
            return np.full(len(cells), name in RECORDS and self.open("status").old is not None)
        point, replicate = np.divmod(cells, self.plan.width)
        was_imported = any(event["event"] == "imported" for event in self.manifest.history)
        optional = name == "failure_cause" or (name in RECORDS and was_imported)
        if optional or array.old.may_lack_chunks:
            return ~array.in_faulty_block(point, replicate)
        return array.in_whole_block(point, replicate)

    def describe_loss(self, array: RunArray, cells: Ints) -> str:
        """Name the file that should have held these runs, and what is wrong with it."""
        runs = np.column_stack(np.divmod(cells[:8], self.plan.width)).tolist()
        key = array.first_key(*runs[0]) if runs else min(array.faults)
        key = min((other for other in array.faults if other[:2] == key[:2]), default=key)
        fault = array.faults.get(key, "is out of date" if key in array.keys else "is missing")
        what = f"The chunk {array.file(key)} is damaged: it {fault}"
        if not entries(array.path):
            what = f"The array {array.path} is missing"
        names = ", ".join(run_name(*run) for run in runs) + ", …" * (len(cells) > 8)
        return what + f" ({count(len(cells), 'run')}: point-replicate {names})" * bool(runs) + "."

    def _listed_by_first_release(self) -> set[str]:
        listing = consolidated(self.layout.samples)
        is_old = "status" in listing and not listing["status"].get("attributes")
        return set(listing) if is_old else set()
