"""`refine`: add runs where they lower the emulator's error most."""

import logging
from dataclasses import dataclass, fields
from typing import TYPE_CHECKING, Any

import numpy as np

from campaign._cluster.choosing import ClusterOptions
from campaign._decide.allocation import (
    batch_size,
    choose,
    survey_all,
)
from campaign._decide.quantities import Quantity
from campaign._decide.spending import (
    Budget,
    Ending,
    check_quantity,
    check_runs,
    spending,
    with_simulator,
)
from campaign._emulate.current import choose_output
from campaign._spec.derived import curves_among
from campaign._store.layout import Layout
from campaign._study.study import StrPath, Study
from campaign._util.errors import CampaignError
from campaign._util.tabular import Tabular
from campaign._util.words import count

if TYPE_CHECKING:
    from distributed import Client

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
class Refinement(Tabular):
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

    def _columns(self) -> dict[str, Any]:
        return {key.name: [getattr(step, key.name) for step in self.steps] for key in fields(Step)}

    def _remarks(self) -> list[str]:
        return [f"The error of {self.quantity or 'the whole distribution'}: {self.ending}"]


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
    check_runs("budget", budget)
    check_runs("batch", batch)
    if until is not None and not until > 0:
        raise CampaignError(f"The error to stop at must be above 0, such as 0.05; got {until}.")
    spec, folder = with_simulator(study)
    opened = Study(folder)
    if of is not None:
        check_quantity(spec, folder, of, output)
    elif output and Layout(folder).manifest.exists() and opened.outputs:
        choose_output(folder, opened.outputs, output)
    where = ClusterOptions(workers, scheduler, cluster, client)
    with spending(
        spec, folder, budget, where, progress=progress, accept_change=accept_change
    ) as runs:
        if runs.ending:
            return Refinement(of, [], runs.ending)
        targets = _targets(runs, of, output)
        steps, ending = _spend(runs, targets, until, batch and int(batch))
    return Refinement(of and str(next(iter(targets.values()))), steps, ending)


def _targets(runs: Budget, of: str | None, output: str | None) -> dict[str, Quantity | None]:
    """Return, by output, the quantity whose error to lower, or None for the whole law.

    A curve is stood for by its mean and its maximum.
    """
    if of is not None:
        quantity = runs.surrogates.quantity(of, output)
        return {quantity.output: quantity}
    outputs, curves = runs.surrogates.outputs, curves_among(runs.driver.writer.manifest.outputs)
    return {
        text: None
        for name in ([choose_output(runs.study.folder, outputs, output)] if output else outputs)
        for text in ([f"mean(`{name}`)", f"max(`{name}`)"] if name in curves else [name])
    }


def _spend(
    runs: Budget, targets: dict[str, Quantity | None], until: float | None, batch: int | None
) -> tuple[list[Step], Ending]:
    """Fit and measure the error, then do a batch, until there is a reason to end."""
    steps = []
    while True:
        emulators = runs.fit()
        fitted = {name: emulators.get(name) or runs.fit(name)[name] for name in targets}
        domain = runs.surrogates.runnable(fitted)
        surveys = survey_all([(fitted[output], targets[output]) for output in targets], domain)
        design = runs.design(next(iter(targets)))
        error, done = max(float(each.errors.mean()) for each in surveys), int(design.runs.sum())
        steps.append(Step(runs.spent, done, int(np.count_nonzero(design.runs)), error))
        _log.info("The error is %.3g with %s.", error, count(done, "run"))
        enough_points = steps[-1].points > len(domain.free)  # fewer cannot show a slope
        if until is not None and error <= until and enough_points:
            return steps, "error reached"
        if runs.ending:
            return steps, runs.ending
        most = done // 2 + 1 if until else done  # smaller steps overshoot the error less
        size = batch_size(most, runs.total, runs.left, runs.slots, batch)
        runs.run(choose(surveys, domain, design, size, runs.generator()))
        if runs.ending is not None and runs.ending != "budget spent":
            return steps, runs.ending
