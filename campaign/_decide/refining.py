"""`refine`: add runs where they lower the emulator's error most."""

import logging
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import TYPE_CHECKING, Literal

import numpy as np

from campaign._cluster.base import Cluster
from campaign._cluster.choosing import ClusterOptions
from campaign._decide.allocation import (
    Allocation,
    Design,
    add_to_plan,
    batch_size,
    choose,
    survey_all,
)
from campaign._decide.quantities import Quantity
from campaign._decide.surrogates import Surrogates
from campaign._driver.driver import Driver, run_size
from campaign._emulate.current import choose_output
from campaign._emulate.fitting import fit_outputs
from campaign._spec.sections import MAX_RUNS
from campaign._store.layout import Layout
from campaign._store.snapshot import Snapshot
from campaign._study.run import drive, driver_and_cluster, located
from campaign._study.study import StrPath, Study
from campaign._util.errors import CampaignError
from campaign._util.words import count
from emulators import effective_size

if TYPE_CHECKING:
    from distributed import Client

Ending = Literal["budget spent", "error reached", "nothing to gain", "runs fail", "stopped"]

_FAILING_POINTS = 4  # if every run fails at this many points, the simulator is at fault

_log = logging.getLogger("campaign")


@dataclass(frozen=True)
class Step:
    """The campaign after one of `refine`'s fits.

    Attributes
    ----------
    spent : int
        The new runs so far, counted against the budget.
    runs, points : int
        The campaign's good runs, and the points that have any.
    error : float
        The emulator's own estimate of its error, averaged over the inputs' ranges. For a quantity
        it is in that quantity's units. For the whole distribution it is the mean gap between
        quantiles, in standard deviations, of the worst output.
    """

    spent: int
    runs: int
    points: int
    error: float


@dataclass(frozen=True)
class Refinement:
    """What `refine` returns.

    Attributes
    ----------
    quantity : str or None
        The quantity whose error was lowered, or None for the whole distribution.
    steps : list of Step
        The state before the first batch, and after each batch.
    ending : {"budget spent", "error reached", "nothing to gain", "runs fail", "stopped"}
        Why it ended. "nothing to gain" means that the output has no noise and every possible point
        has been run. "runs fail" means that every run of the last batch failed.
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

    Pending runs are done first, and do not count against the budget.

    Parameters
    ----------
    study : Study or path
        A campaign that has a simulator: the study, its file or its folder.
    budget : int
        How many new runs to do at most.
    of : str, optional
        The quantity whose error to lower, such as ``"q0.99"``. By default, the whole distribution.
    until : float, optional
        Stop early once the error is this low. `Step` gives its units.
    batch : int, optional
        The runs between two fits. By default, a third of the budget.
    output : str, optional
        Refine for this output only. By default, for all.
    progress : bool, default True
        Show the progress of the runs.
    workers : int, optional
        How many local workers to start, or at most how many batch jobs.
    scheduler : str, optional
        The address of a Dask cluster to join.
    cluster : path, optional
        A site file, whose ``[cluster]`` replaces the campaign file's.
    client : distributed.Client, optional
        Your own client of a Dask cluster.
    accept_change : bool, default False
        Go on although the simulator has changed, and record the change.

    Returns
    -------
    Refinement
        The error before and after each batch, and why it ended.

    Raises
    ------
    CampaignError
        If an argument is invalid, or the campaign has no simulator.

    Examples
    --------
    >>> result = campaign.refine(study, 200, of="q0.01", batch=200, workers=1, progress=False)
    >>> result.ending, [step.spent for step in result.steps]
    ('budget spent', [0, 200])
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
        _targets(opened, opened.outputs, of, output)
    elif of is not None:
        Quantity.parse(of, list(spec.sections.outputs) or None, output)
    where = ClusterOptions(workers, scheduler, cluster, client)
    with driver_and_cluster(spec, folder, where, accept_change=accept_change) as (driver, pool):
        loop = _Loop(opened, driver, pool, progress, int(budget), until, batch and int(batch))
        if pending := driver.writer.tally.pending:
            _log.info("Finishing %s first.", count(pending, "pending run"))
        if not loop.run_pending():
            return Refinement(of, [], "stopped")
        targets = _targets(opened, Surrogates({}, opened).outputs, of, output)
        ending = None
        while ending is None:
            ending = loop.step(targets)
    return Refinement(of and str(next(iter(targets.values()))), loop.steps, ending)


def _targets(
    study: Study, outputs: list[str], of: str | None, output: str | None
) -> dict[str, Quantity | None]:
    """Return, by output, the quantity whose error to lower, or None for the whole law."""
    if of is not None:
        quantity = Quantity.parse(of, outputs, output)
        return {quantity.output: quantity}
    return dict.fromkeys([choose_output(study.folder, outputs, output)] if output else outputs)


@dataclass
class _Loop:
    """The state of one `refine` call, which alternates between a fit and a batch of runs."""

    study: Study
    driver: Driver
    cluster: Cluster
    progress: bool
    budget: int
    until: float | None
    batch: int | None
    spent: int = 0
    steps: list[Step] = field(default_factory=list)

    def step(self, targets: dict[str, Quantity | None]) -> Ending | None:
        """Fit and measure the error; then do one batch, unless there is a reason to end."""
        emulators = fit_outputs(self.study, self.cluster)
        fitted = {output: emulators[output] for output in targets}
        domain = Surrogates({}, self.study, self.driver.spec).runnable(fitted)
        surveys = survey_all([(fitted[output], targets[output]) for output in targets], domain)
        design = self._design(next(iter(targets)))
        error, runs = max(float(each.errors.mean()) for each in surveys), int(design.runs.sum())
        self.steps.append(Step(self.spent, runs, int(np.count_nonzero(design.runs)), error))
        _log.info("The error is %.3g with %s.", error, count(runs, "run"))
        enough_points = self.steps[-1].points > len(domain.free)  # fewer cannot show a slope
        if self.until is not None and error <= self.until and enough_points:
            return "error reached"
        if self.spent == self.budget:
            return "budget spent"
        if self.driver.writer.layout.stop.exists():
            return "stopped"
        slots = self.cluster.capacity(run_size(self.driver.spec))
        most = runs // 2 + 1 if self.until else runs  # smaller steps overshoot the error less
        size = batch_size(most, self.budget, self.budget - self.spent, slots, self.batch)
        rng = np.random.default_rng([self.driver.spec.sections.design.seed, runs, self.spent])
        return self._run_batch(choose(surveys, domain, design, size, rng))

    def run_pending(self) -> bool:
        """Do the pending runs, and return whether they all ended. New points may fail freely."""
        driver = replace(self.driver, expects_failures=bool(self._done()))
        return drive(driver, self.cluster, progress=self.progress) == "finished"

    def _run_batch(self, allocation: Allocation) -> Ending | None:
        if not allocation.size:
            return "nothing to gain"
        add_to_plan(self.driver, allocation)
        self.spent += allocation.size
        new, old = len(allocation.runs), int(np.count_nonzero(allocation.more))
        before = self._done()
        where = count(new, "new point") + f" and {count(old, 'old one')}" * bool(old)
        _log.info("Batch %d: %s at %s.", len(self.steps), count(allocation.size, "run"), where)
        if not self.run_pending():
            return "stopped"
        return "runs fail" if self._done() == before and new + old >= _FAILING_POINTS else None

    def _done(self) -> int:
        return int(self.driver.writer.tally.done.sum())

    def _design(self, output: str) -> Design:
        snapshot = Snapshot(self.driver.writer.layout)
        values = snapshot.values(output)
        good = snapshot.kind(output).present(values)
        runs = good.sum(axis=1)
        some = np.flatnonzero(runs)[:8]
        samples_per_run = np.median([effective_size(values[i][good[i]]) / runs[i] for i in some])
        return Design(self.driver.writer.plan.columns, runs, float(samples_per_run))
