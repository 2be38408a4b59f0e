"""A read-only snapshot of a campaign, in the shapes that plots need."""

import os
from collections.abc import Mapping
from dataclasses import dataclass
from functools import cache, cached_property
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

import emulators
from campaign._emulate.current import choose_output, curve_fault
from campaign._emulate.fitting import covering_input
from campaign._plan.space import Floats
from campaign._store.layout import Layout
from campaign._store.ragged import Ragged
from campaign._store.results import DONE, FAILED, PENDING
from campaign._store.snapshot import Snapshot
from campaign._store.validity import judged_snapshot
from campaign._study.study import Study, as_study
from campaign._util.errors import CampaignError
from campaign._util.words import suggest
from emulators import Emulator, Input, JointEmulator, Law

_MAX_MEDIAN_SAMPLES = 2000


@dataclass(frozen=True)
class HeldOut:
    """Each point's leave-one-out law and its samples, sorted from the least error to the most."""

    output: str
    points: NDArray[np.intp]
    law: Law
    samples: list[Floats]
    errors: Floats

    def at_rank(self, rank: float) -> int:
        return round(rank * (len(self.points) - 1))


class View:
    """Reads the samples and emulators of a snapshot on first use, and keeps them."""

    def __init__(self, snapshot: Snapshot, file: Path | None = None) -> None:
        self.snapshot, self._file = snapshot, file
        self.columns = snapshot.plan.columns
        self.outputs = snapshot.outputs
        self.emulators: dict[str, Emulator] = {}
        self.joint_emulator: JointEmulator | None = None
        self._curve = cache(snapshot.curve)
        self.entries = cache(snapshot.entries)
        self._by_point = cache(self._split_by_point)
        self._held_out = cache(self._find_held_out)

    def __len__(self) -> int:
        return len(self.snapshot.plan)

    @cached_property
    def counts(self) -> dict[str, NDArray[np.int64]]:
        """The runs at each point, by state."""
        codes, plan = self.snapshot.outcomes.codes, self.snapshot.plan
        pending = (codes == PENDING) & (np.arange(plan.width) < plan.wanted[:, None])
        states = {"done": codes == DONE, "failed": codes >= FAILED, "pending": pending}
        return {state: runs.sum(axis=1) for state, runs in states.items()}

    @cached_property
    def varying(self) -> list[str]:
        """The inputs that are not constant, or else the first."""
        kinds = {name: self.input(name) for name in self.columns}
        names = [name for name, k in kinds.items() if len(k.choices) > 1 or k.high > k.low]
        return names or list(kinds)[:1]

    def input(self, name: str) -> Input:
        if name not in self.columns:
            raise CampaignError(f"There is no input {name!r}. {suggest(name, self.columns)}")
        return covering_input(self.snapshot.manifest.inputs[name], self.columns[name])

    def output(self, name: str | None) -> str:
        return choose_output(self.snapshot.layout.root, self.outputs, name)

    def bounds(self, output: str) -> tuple[float | None, float | None]:
        declared = self.snapshot.manifest.outputs.get(output, {})
        return declared.get("low"), declared.get("high")

    def runs(self, output: str) -> int:
        return len(self.entries(output))

    def is_constant(self, output: str) -> bool:
        values = self.samples(output, slice(None))
        return bool(values.size and values.min() == values.max())

    def samples(self, output: str, points: Any) -> Floats:
        chosen = self._by_point(output)[np.atleast_1d(np.arange(len(self))[points])]
        return np.asarray(chosen.flat[np.isfinite(chosen.flat)])

    def medians(self, output: str) -> Floats:
        """Each point's middle sample, or NaN."""
        samples = self._by_point(output)
        point = np.repeat(np.arange(len(self)), samples.sizes)
        rank = np.arange(len(point)) - samples.starts[point]
        kept = rank % (1 + samples.sizes // _MAX_MEDIAN_SAMPLES)[point] == 0
        kept &= np.isfinite(samples.flat)
        point, values = point[kept], samples.flat[kept]
        ordered = Ragged(
            values[np.lexsort((values, point))], np.bincount(point, minlength=len(self))
        )
        return ordered.samples_at(np.arange(len(self)), ordered.sizes // 2)

    def _split_by_point(self, output: str) -> Ragged:
        found = self.entries(output)
        return Ragged(found.numbers, np.bincount(found.point, found.sizes, len(self)).astype(int))

    def emulator(self, output: str) -> Emulator:
        if output not in self.emulators:
            if output in self.snapshot.curves:
                raise CampaignError(curve_fault(output))
            path = self.snapshot.layout.emulator(output)
            if not path.is_file():
                raise CampaignError(f"{output} has no emulator yet. `campaign fit` makes one.")
            self.emulators[output] = emulators.load(path)
        return self.emulators[output]

    def joint(self) -> JointEmulator:
        if self.joint_emulator is None:
            self.joint_emulator = Study(self.snapshot.layout.root, self._file).joint()
        return self.joint_emulator

    @cached_property
    def joint_points(self) -> NDArray[np.intp]:
        """The points whose runs the joint emulator has seen."""
        return np.array(self.joint().info["design_points"], np.intp)

    def nearest_point(self, at: Mapping[str, Any]) -> int:
        """Of those, the one nearest to `at`. An input that it lacks is taken to be typical."""
        distances = np.zeros(len(self.joint_points))
        for name, kind in self.joint().inputs.items():
            features = kind.encode(self.columns[name][self.joint_points])
            wanted = kind.encode(np.array([at[name]])) if name in at else features.mean(axis=0)
            distances += ((features - wanted) ** 2).sum(axis=1)
        return int(self.joint_points[distances.argmin()])

    def whole_runs(self, point: int) -> dict[str, Floats]:
        """A point's good runs, by output of the joint emulator, with curves on its steps."""
        joint, done = self.joint(), self.snapshot.outcomes.codes[point] == DONE
        runs = {}
        for name in joint.outputs:
            if name in joint.coordinates:
                curve, steps = self._curve(name), joint.coordinates[name]
                rows = curve.values[point, done]
                runs[name] = np.array([np.interp(steps, curve.coordinates, row) for row in rows])
            else:
                found, values = self.entries(name), np.full(len(done), np.nan)
                found = found.take(found.point == point)
                values[found.replicate] = found.numbers
                runs[name] = values[done]
        return runs

    def has_held_out(self, output: str) -> bool:
        return self._held_out(output) is not None

    def held_out(self, output: str | None) -> HeldOut:
        output = self.output(output)
        if (held := self._held_out(output)) is None:
            raise CampaignError(f"The emulator of {output} has no held-out laws. Add points.")
        return held

    def _find_held_out(self, output: str) -> HeldOut | None:
        emulator = self.emulator(output)
        known = np.ones(len(self), bool)
        for name, kind in emulator.inputs.items():  # later runs may have other choices
            known &= np.isin(self.columns[name], kind.choices) if kind.choices else True
        kept = emulator.held_out({name: column[known] for name, column in self.columns.items()})
        if kept is None:
            return None
        rows, law, errors = kept
        near = (np.flatnonzero(known)[at] for at in rows)
        found = [(k, p[0], self.samples(output, p)) for k, p in enumerate(near) if p.size]
        if not (found := [entry for entry in found if entry[2].size]):
            return None
        indexes, points, samples = map(list, zip(*found, strict=True))
        return HeldOut(output, np.array(points), law[indexes], samples, errors[indexes])


Source = Study | View | str | os.PathLike[str]


def view_of(study: Source) -> View:
    if isinstance(study, View):
        return study
    opened = as_study(study)
    return View(judged_snapshot(Layout(opened.folder), opened.file), opened.file)
