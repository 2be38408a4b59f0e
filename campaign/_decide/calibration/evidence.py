"""What is known of the simulator: a study's runs, or emulators alone."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, Self, cast

import numpy as np
from numpy.random import Generator

import emulators
from campaign._cluster.base import Cluster
from campaign._decide.calibration.emulated import EmulatedLikelihood
from campaign._decide.calibration.inference import Inference, Problem, infer, infer_locally
from campaign._decide.calibration.local import Runs
from campaign._decide.calibration.observed import Observations, Steps, resampled
from campaign._decide.sources import Source, open_source
from campaign._decide.surrogates import Surrogates
from campaign._decide.whole_runs import JointOutputs
from campaign._emulate.fitting import covering_input, fit_outputs, record_source
from campaign._emulate.joint import current_joint
from campaign._plan import space
from campaign._store.layout import Layout
from campaign._store.results import OutputKind
from campaign._store.snapshot import Snapshot
from campaign._store.validity import judged_snapshot
from campaign._util.errors import CampaignError
from campaign._util.words import count
from emulators import Input, JointEmulator

REPLICATED = 10  # runs at a point, from which an emulator learns the law's own shape there
_FEWEST_POINTS = 5


@dataclass(frozen=True)
class Evidence:
    """`inputs` and `info` are as an emulator's. `joint` is one that the caller gave."""

    surrogates: Surrogates
    inputs: dict[str, Input]
    info: dict[str, Any]
    steps: Steps
    along: Mapping[str, str]
    joint: JointEmulator | None = None
    snapshot: Snapshot | None = None

    @classmethod
    def of(cls, source: Source, output: str = "y") -> Self:
        """An emulator that does not name its output is taken to be of `output`."""
        opened = open_source(source, output)
        if not isinstance(opened, JointOutputs):
            return cls.behind(Surrogates.of(opened))
        joint = opened.joint
        steps = dict.fromkeys(joint.outputs) | joint.coordinates
        along = joint.info.get("along", {})
        return cls(Surrogates({}), joint.inputs, joint.info, steps, along, joint)

    @classmethod
    def behind(cls, surrogates: Surrogates) -> Self:
        if (study := surrogates.study) is None:
            inputs = dict(surrogates.ranges(surrogates.given).inputs)
            info = next(iter(surrogates.given.values())).info
            return cls(surrogates, inputs, info, dict.fromkeys(surrogates.given), {})
        snapshot = judged_snapshot(Layout(study.folder), study.file)
        names = surrogates.outputs
        ran = np.any([snapshot.has_value(name).any(axis=1) for name in names], axis=0)
        if not ran.any():
            raise CampaignError(f"{study.folder} has no good run yet. See `campaign status`.")
        x, info = space.take(snapshot.plan.columns, ran), {}
        inputs = {name: covering_input(snapshot.manifest.inputs[name], x[name]) for name in x}
        record_source(info, study, snapshot, x, inputs)
        steps = {
            name: snapshot.curve(name).coordinates if name in snapshot.curves else None
            for name in names
        }
        return cls(surrogates, inputs, info, steps, snapshot.curves, snapshot=snapshot)

    @property
    def fitted(self) -> Mapping[str, emulators.Emulator]:
        """For functions that read no more of an emulator than its `inputs` and `info`."""
        return {"": cast(emulators.Emulator, self)}

    def streams(self, observed: Observations) -> list[str]:
        kind = self.snapshot.kind if self.snapshot else lambda name: None
        return [name for name in observed.series if kind(name) is OutputKind.STREAM]

    def is_replicated(self, observed: Observations, more: int = 0) -> bool:
        """Whether most runs lie at points that have many, after `more` single ones."""
        if self.snapshot is None:
            return True
        runs = self.snapshot.has_value(next(iter(observed.series))).sum(axis=1)
        return bool(2 * runs[runs >= REPLICATED].sum() > runs.sum() + more)

    def infer(self, problem: Problem, rng: Generator, cluster: Cluster | None = None) -> Inference:
        """Use the emulators where replicates or streams give them whole laws, else single runs."""
        observed, study = problem.observed, self.surrogates.study
        if study is None:
            separate = {
                name: e for name, e in self.surrogates.given.items() if name in observed.series
            }
            return infer(problem, EmulatedLikelihood(observed, self.joint, separate), rng)
        streams = self.streams(observed)
        if not (streams or self.is_replicated(observed)) and (runs := self._runs(observed)):
            return infer_locally(problem, runs, rng)
        if cluster is None:
            separate = self.surrogates.emulators(streams)
        else:
            separate = {name: fit_outputs(study, cluster, name)[name] for name in streams}
        joint = current_joint(study, cluster) if len(streams) < len(observed.series) else None
        return infer(problem, EmulatedLikelihood(observed, joint, separate), rng)

    def _runs(self, observed: Observations) -> Runs | None:
        """The runs that have all that was observed. None if that would leave out too many."""
        assert self.snapshot is not None
        has_any = np.any([self.snapshot.has_value(name) for name in observed.series], axis=0)
        columns = []
        for name, each in observed.series.items():
            values, steps = self.snapshot.values(name)[has_any], self.steps[name]
            if steps is not None and each.coordinates is not None:
                values = resampled(values, steps, each.coordinates)
            columns.append(values)
        points, values = np.nonzero(has_any)[0], np.column_stack(columns)
        whole = np.asarray(np.isfinite(values).all(axis=1))
        if (distinct := len(np.unique(points))) < _FEWEST_POINTS and len(
            points
        ) < 4 * _FEWEST_POINTS:
            raise CampaignError(
                f"There are good runs at only {count(distinct, 'point')}, too few to calibrate "
                "with. Add points under [design]."
            )
        if whole.mean() < 0.9 or not np.ptp(values[whole], axis=0).any():
            return None
        runs = Runs(self.inputs, space.take(self.snapshot.plan.columns, points), values)
        return runs.take(np.flatnonzero(whole))
