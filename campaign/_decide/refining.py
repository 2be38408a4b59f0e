"""`refine`."""

import logging
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import TYPE_CHECKING, Literal

import numpy as np

from campaign._cluster.base import Cluster
from campaign._cluster.choosing import ClusterOptions
from campaign._decide.adding import record
from campaign._decide.allocation import Allocation, Design, batch_size, choose, survey_all
from campaign._decide.quantities import Quantity
from campaign._decide.surrogates import Surrogates
from campaign._driver.driver import Driver, run_size
from campaign._emulate.current import choose_output
from campaign._emulate.fitting import fit_outputs
from campaign._spec.sections import MAX_RUNS
from campaign._store.layout import Layout
from campaign._study.run import drive, driver_and_cluster, located
from campaign._study.study import StrPath, Study
from campaign._util.errors import CampaignError
from campaign._util.words import count
from emulators import effective_size

if TYPE_CHECKING:
    from distributed import Client

Ending = Literal["budget spent", "error reached", "nothing to gain", "runs fail", "stopped"]

_TELLING = 4  # points at which every run fails, beyond which the simulator itself is suspect

_log = logging.getLogger("campaign")


@dataclass(frozen=True)
class Step:
    """The campaign after a fit. `runs` and `points` count the good ones; `spent`, the new runs."""

    spent: int
    runs: int
    points: int
    error: float


@dataclass(frozen=True)
class Refinement:
    """The error before the first batch and after each one.

    It is the emulator's own estimate, averaged over the domain. That of a `quantity` is in its
    units. That of the whole law is the mean gap between quantiles over the standard deviation,
    for the worst of the outputs.
    """

    quantity: str | None
    steps: list[Step]
    ending: Ending


def refine(
    study: Study | StrPath,
    budget: int,
    *,
    of: str | None = None,
    until: float | None = None,
    batch: int | None = None,
    output: str | None = None,
    progress: bool = True,
    workers: int | None = None,
    scheduler: str | None = None,
    cluster: StrPath | None = None,
    client: "Client | None" = None,
    accept_change: bool = False,
) -> Refinement:
    """Spend `budget` new runs where they lower the error most, refitting after each batch.

    of:     lower the error of this quantity; by default, of the whole law.
    until:  stop early once the error is this low.
    batch:  the runs between two fits; by default, a third of the budget.
    output: one output; by default, all.

    Pending runs are done first, outside the budget. The other options are `run`'s.
    """
    for name, runs in (("budget", budget), ("batch", batch)):
        if runs is not None and not (1 <= runs <= MAX_RUNS and runs == int(runs)):
            raise CampaignError(f"The {name} must be 1 to {MAX_RUNS:,} runs; got {runs}.")
    if until is not None and not until > 0:
        raise CampaignError(f"The error to stop at must be above 0, such as 0.05; got {until}.")
    path = Path(study.file or study.folder if isinstance(study, Study) else study)
    if path.suffix == ".npz":
        raise CampaignError(f"{path} is an emulator, and refining needs runs. Give its campaign.")
    spec, folder = located(path, None)
    opened = Study(folder)
    # Refuse a misspelt quantity before any run, and a wrong output if they are known yet.
    if Layout(folder).manifest.exists() and opened.outputs:
        _aims(opened, opened.outputs, of, output)
    elif of is not None:
        Quantity.parse(of, list(spec.sections.outputs) or None, output)
    where = ClusterOptions(workers, scheduler, cluster, client)
    with driver_and_cluster(spec, folder, where, accept_change=accept_change) as (driver, pool):
        loop = _Loop(opened, driver, pool, progress, int(budget), until, batch and int(batch))
        if pending := driver.writer.tally.pending:
            _log.info("Finishing %s first.", count(pending, "pending run"))
        if not loop.finish():
            return Refinement(of, [], "stopped")
        aims = _aims(opened, Surrogates({}, opened).outputs, of, output)
        ending = None
        while ending is None:
            ending = loop.turn(aims)
    return Refinement(of and str(next(iter(aims.values()))), loop.steps, ending)


def _aims(
    study: Study, outputs: list[str], of: str | None, output: str | None
) -> dict[str, Quantity | None]:
    """What to lower the error of, by output: a quantity, or else the whole law."""
    if of is not None:
        quantity = Quantity.parse(of, outputs, output)
        return {quantity.output: quantity}
    return dict.fromkeys([choose_output(study.folder, outputs, output)] if output else outputs)


@dataclass
class _Loop:
    study: Study
    driver: Driver
    cluster: Cluster
    progress: bool
    budget: int
    until: float | None
    batch: int | None
    spent: int = 0
    steps: list[Step] = field(default_factory=list)

    def turn(self, aims: dict[str, Quantity | None]) -> Ending | None:
        """Fit and measure the error; then do one batch, unless there is a reason to end."""
        every = fit_outputs(self.study, self.cluster)
        fitted = {output: every[output] for output in aims}
        domain = Surrogates({}, self.study, self.driver.spec).runnable(fitted)
        surveys = survey_all([(fitted[output], aims[output]) for output in aims], domain)
        design = self._design(next(iter(aims)))
        error, runs = max(float(each.errors.mean()) for each in surveys), int(design.runs.sum())
        self.steps.append(Step(self.spent, runs, int(np.count_nonzero(design.runs)), error))
        _log.info("The error is %.3g with %s.", error, count(runs, "run"))
        is_known = self.steps[-1].points > len(domain.free)  # fewer cannot even show a slope
        if self.until is not None and error <= self.until and is_known:
            return "error reached"
        if self.spent == self.budget:
            return "budget spent"
        if self.driver.writer.layout.stop.exists():
            return "stopped"
        slots = self.cluster.capacity(run_size(self.driver.spec))
        most = runs // 2 + 1 if self.until else runs  # smaller steps overshoot the error less
        size = batch_size(most, self.budget, self.budget - self.spent, slots, self.batch)
        rng = np.random.default_rng([self.driver.spec.sections.design.seed, runs, self.spent])
        return self._spend(choose(surveys, domain, design, size, rng))

    def finish(self) -> bool:
        """Do the pending runs. Once some have succeeded, new points may well fail."""
        driver = replace(self.driver, expects_failures=bool(self._done()))
        return drive(driver, self.cluster, progress=self.progress) == "finished"

    def _spend(self, batch: Allocation) -> Ending | None:
        if not batch.size:
            return "nothing to gain"
        record(self.driver, batch)
        self.spent += batch.size
        new, old, before = len(batch.runs), int(np.count_nonzero(batch.more)), self._done()
        where = count(new, "new point") + f" and {count(old, 'old one')}" * bool(old)
        _log.info("Batch %d: %s at %s.", len(self.steps), count(batch.size, "run"), where)
        if not self.finish():
            return "stopped"
        return "runs fail" if self._done() == before and new + old >= _TELLING else None

    def _done(self) -> int:
        return int(self.driver.writer.tally.done.sum())

    def _design(self, output: str) -> Design:
        values = self.study.samples(output)
        good = ~np.isnan(values if values.ndim == 2 else values[..., 0])
        runs = good.sum(axis=1)
        some = np.flatnonzero(runs)[:8]
        worth = np.median([effective_size(values[i][good[i]]) / runs[i] for i in some])
        return Design(self.driver.writer.plan.columns, runs, float(worth))
