"""Spend a budget of runs in batches, each of which is recorded before it runs."""

import logging
import os
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from difflib import get_close_matches
from pathlib import Path
from typing import Literal

import numpy as np

from campaign._cluster.base import Cluster
from campaign._cluster.choosing import ClusterOptions
from campaign._decide.allocation import Allocation, Design, add_to_plan
from campaign._decide.quantities import Quantity
from campaign._decide.sources import Source
from campaign._decide.surrogates import Surrogates
from campaign._driver.driver import Driver, run_size
from campaign._emulate.current import curve_fault
from campaign._emulate.expressions import entries_of, fit_subject
from campaign._emulate.fitting import fit_outputs
from campaign._spec.derived import coordinate_of, curves_among
from campaign._spec.reading import Spec
from campaign._spec.sections import MAX_RUNS
from campaign._store.layout import Layout
from campaign._store.validity import judged_snapshot
from campaign._study.run import drive, driver_and_cluster, located
from campaign._study.study import Study, spec_of, study_of
from campaign._util.errors import CampaignError
from campaign._util.words import count
from emulators import Emulator, Expression, InputError, effective_size

Ending = Literal["budget spent", "error reached", "nothing to gain", "runs fail", "stopped"]

_FAILING_POINTS = 4  # if every run fails at this many points, the simulator is at fault

_log = logging.getLogger("campaign")


def check_runs(name: str, runs: float | None, least: int = 1) -> None:
    if runs is not None and not (least <= runs <= MAX_RUNS and runs == int(runs)):
        raise CampaignError(f"The {name} must be {least} to {MAX_RUNS:,} runs; got {runs}.")


def with_simulator(study: Source) -> tuple[Spec, Path]:
    """The definition and the folder of a campaign that can do more runs."""
    if isinstance(study, Study):
        spec = spec_of(study)
        spec.callable("function")  # refuse now what only the caller of `run` can do
        return spec, study.folder
    if not isinstance(study, str | os.PathLike) or Path(study).suffix == ".npz":
        raise CampaignError(
            "That is an emulator, and new runs need a simulator. Give its campaign."
        )
    return located(Path(study), None)


def check_quantity(spec: Spec, folder: Path, text: str, output: str | None) -> None:
    """Refuse a misspelt quantity, or a curve, before any run."""
    known = Study(folder).outputs if Layout(folder).manifest.exists() else []
    outputs = [*dict.fromkeys([*known, *spec.sections.outputs])]
    inputs = [n for n, kind in spec.sections.inputs.items() if str not in map(type, kind.choices)]
    if outputs and not known and spec.sections.simulator.function:
        outputs += _perhaps_returned(text, output, outputs, inputs)
    subject = Quantity.parse(text, outputs or None, output, inputs).output
    curves = curves_among(spec.source.get("outputs", {}))
    if curves and coordinate_of(Expression(subject, [*outputs, *inputs]), curves):
        raise CampaignError(curve_fault(subject))


def _perhaps_returned(
    text: str, output: str | None, declared: list[str], inputs: list[str]
) -> list[str]:
    """The quantity's undeclared names, but for those that look like a slip for a declared one."""
    try:
        subject = Quantity.parse(text, None, output or declared[0], inputs).output
        names = () if {subject, text} & {*declared} else Expression(subject).names
    except (CampaignError, InputError):
        return []  # the caller words it better
    return [name for name in names if name not in inputs and not get_close_matches(name, declared)]


@contextmanager
def spending(
    spec: Spec,
    folder: Path,
    budget: int,
    where: ClusterOptions,
    *,
    progress: bool,
    accept_change: bool,
) -> Iterator["Budget"]:
    """Hold the folder and a cluster. Runs that were pending are done first, at no cost."""
    with driver_and_cluster(spec, folder, where, accept_change=accept_change) as (driver, pool):
        held = Budget(study_of(spec, folder), driver, pool, progress, int(budget))
        if pending := driver.writer.tally.pending:
            _log.info("Finishing %s first.", count(pending, "pending run"))
        held.run_pending()
        yield held


@dataclass
class Budget:
    """The runs that one command may add. `ending` is set once it should add no more."""

    study: Study
    driver: Driver
    cluster: Cluster
    progress: bool
    total: int
    spent: int = 0
    batches: int = 0
    ending: Ending | None = None

    @property
    def left(self) -> int:
        return self.total - self.spent

    @property
    def slots(self) -> int:
        """How many runs the cluster can do at once."""
        return self.cluster.capacity(run_size(self.driver.spec))

    @property
    def surrogates(self) -> Surrogates:
        return Surrogates({}, self.study, self.driver.spec)

    def fit(self, output: str | None = None) -> dict[str, Emulator]:
        """Fit the emulator of one output or expression, or those of all outputs but curves."""
        if output is None:
            return fit_outputs(self.study, self.cluster)
        return {output: fit_subject(self.study, self.cluster, output)}

    def generator(self) -> np.random.Generator:
        """Random numbers for the next batch, which depend only on the state of the campaign."""
        return np.random.default_rng(
            [self.driver.spec.sections.design.seed, self._done, self.spent]
        )

    def design(self, output: str) -> Design:
        snapshot = judged_snapshot(self.driver.writer.layout)
        found = entries_of(snapshot, output)
        runs = np.bincount(found.point, minlength=len(snapshot.plan))
        some = found.take(np.isin(found.point, np.flatnonzero(runs)[:8])).by_point()
        samples_per_run = np.median([effective_size(point.padded()) / len(point) for point in some])
        return Design(self.driver.writer.plan.columns, runs, float(samples_per_run))

    def run(self, allocation: Allocation) -> None:
        """Record a batch and do it, unless the campaign was asked to stop."""
        if self.driver.writer.layout.stop.exists():
            self.ending = "stopped"
        elif not allocation.size:
            self.ending = "nothing to gain"
        else:
            self._run(allocation)

    def run_pending(self) -> None:
        driver = replace(self.driver, expects_failures=bool(self._done))  # new points may fail
        if drive(driver, self.cluster, progress=self.progress) != "finished":
            self.ending = "stopped"

    def _run(self, allocation: Allocation) -> None:
        add_to_plan(self.driver, allocation)
        self.spent, self.batches = self.spent + allocation.size, self.batches + 1
        new, old = len(allocation.runs), int(np.count_nonzero(allocation.more))
        before = self._done
        where = count(new, "new point") + f" and {count(old, 'old one')}" * bool(old)
        _log.info("Batch %d: %s at %s.", self.batches, count(allocation.size, "run"), where)
        self.run_pending()
        if self.ending is None and self._done == before and new + old >= _FAILING_POINTS:
            self.ending = "runs fail"
        if self.ending is None and not self.left:
            self.ending = "budget spent"

    @property
    def _done(self) -> int:
        return int(self.driver.writer.tally.done.sum())
