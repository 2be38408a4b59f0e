"""`propagate`: a quantity over the scatter of the inputs and of the simulator."""

import logging
import warnings
from collections.abc import Callable, Mapping
from dataclasses import asdict, replace
from functools import partial
from typing import TYPE_CHECKING, Any

from campaign._cluster.choosing import ClusterOptions
from campaign._decide.answers import save_answer
from campaign._decide.assumptions import (
    Correlations,
    Inputs,
    assumed_distribution,
    check_assumptions,
    sampling_tails,
    where_runs_may_go,
)
from campaign._decide.importance import Sampler, adapt
from campaign._decide.quantities import Quantity
from campaign._decide.risk import Risk, estimate
from campaign._decide.settling import next_batch
from campaign._decide.sources import Source
from campaign._decide.spending import Budget, check_quantity, check_runs, spending, with_simulator
from campaign._decide.surrogates import Surrogates
from campaign._plan.reach import BeyondRunsWarning
from campaign._spec.distribution import InputDistribution
from campaign._study.study import StrPath
from campaign._util.errors import CampaignWarning, StoppedError
from campaign._util.words import count
from emulators import Emulator

if TYPE_CHECKING:
    from distributed import Client

Assume = Callable[[Surrogates, Mapping[str, Emulator]], InputDistribution]

_log = logging.getLogger("campaign")


def propagate(
    study: Source,
    of: str = "mean",
    *,
    budget: int | None = None,
    inputs: Inputs = None,
    correlations: Correlations = None,
    at: Mapping[str, Any] | None = None,
    output: str | None = None,
    progress: bool = True,
    workers: int | None = None,
    scheduler: str | None = None,
    cluster: StrPath | None = None,
    client: "Client | None" = None,
    accept_change: bool = False,
) -> Risk:
    """Find a quantity, such as the chance of failure, when the inputs are uncertain too.

    The simulator runs only with a `budget`, and the arguments from `progress` on apply to those
    runs. The study keeps them, and the answer, which its report then shows.

    Parameters
    ----------
    study : Study, Emulator, dict of Emulator, or path
        A study or its path; an emulator or its file; or emulators by output.
    of : str, default "mean"
        The quantity, such as ``"margin < 0"``, ``"cost:cvar0.99"`` or ``"max(ill):q0.99"``.
    budget : int, optional
        How many new runs to do, where they settle the answer. Pending runs are done first, and do
        not count.
    inputs : dict or path, optional
        Distributions to assume in place of the campaign's: by name, a frozen SciPy distribution,
        ``(low, high)`` or a table as under ``[inputs]``. Or a file with ``[inputs]`` and
        ``[correlations]``.
    correlations : dict, optional
        Rank correlations in place of the campaign's, such as ``{("flow", "friction"): -0.3}``.
    at : dict, optional
        Inputs to hold fixed, with their values. Those correlated with them follow.
    output : str, optional
        The output, if `of` names none.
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
    Risk
        The value with its 90% interval, the output's whole distribution, and where the rare
        outcome comes from.

    Raises
    ------
    CampaignError
        If an argument is invalid, or there is a budget but no simulator.

    Examples
    --------
    >>> load = {"span": {"distribution": "normal", "mean": 800, "std": 60}}
    >>> risk = campaign.propagate(study, "margin:below:0", inputs=load, at={"width": 20})
    >>> risk.interval[0] < risk.value < risk.interval[1]
    True
    """
    check_runs("budget", budget, least=0)
    assume = partial(assumed_distribution, inputs=inputs, correlations=correlations, at=at)
    spent, ending = 0, None
    if budget:
        spec, folder = with_simulator(study)
        check_quantity(spec, folder, of, output)
        check_assumptions(spec, inputs, correlations, at)
        where = ClusterOptions(workers, scheduler, cluster, client)
        with spending(
            spec, folder, budget, where, progress=progress, accept_change=accept_change
        ) as runs:
            _spend(runs, runs.surrogates.quantity(of, output), assume)
        surrogates, spent, ending = runs.surrogates, runs.spent, runs.ending
    else:
        surrogates = Surrogates.of(study)
    quantity = surrogates.quantity(of, output)
    fitted = surrogates.emulators([quantity.output])
    emulator = fitted[quantity.output]
    sampler = Sampler(assume(surrogates, fitted), surrogates.constraint)
    get_joint = surrogates.study.joint if surrogates.study and quantity.is_joined else None
    with sampling_tails(), surrogates.constraint_imported():
        risk = estimate(emulator, quantity, sampler, get_joint)
    others = _cautions(surrogates, emulator)
    for caution in risk.cautions + others:
        kind = CampaignWarning if caution in others else BeyondRunsWarning
        warnings.warn(caution, kind, stacklevel=2)
    risk = replace(risk, cautions=risk.cautions + others, spent=spent, ending=ending)
    if surrogates.study is not None:
        save_answer(surrogates.study, "risk", (risk.quantity, risk.assumed), asdict(risk))
    return risk


def _spend(runs: Budget, quantity: Quantity, assume: Assume) -> None:
    if runs.ending:
        raise StoppedError("The campaign stopped before its pending runs were done. Resume it.")
    surrogates = runs.surrogates
    while not runs.ending:
        with warnings.catch_warnings(action="ignore"):  # the last fit says what still holds
            fitted = runs.fit(quantity.output)
        emulator, distribution = fitted[quantity.output], assume(surrogates, fitted)
        can_run = where_runs_may_go(surrogates, fitted).allows
        design, rng = runs.design(quantity.output), runs.generator()
        with sampling_tails(), surrogates.constraint_imported():
            adapted = adapt(emulator, quantity, Sampler(distribution, surrogates.constraint), rng)
            value, done = quantity.of(adapted.pooled.as_law())[0], int(design.runs.sum())
            _log.info("%s is about %.3g with %s.", quantity.label, value, count(done, "run"))
            budget = runs.total, runs.left
            batch = next_batch(
                emulator, quantity, distribution, adapted, design, can_run, budget, rng
            )
        runs.run(batch)
    runs.fit()


def _cautions(surrogates: Surrogates, emulator: Emulator) -> list[str]:
    cautions = [*emulator.info.get("cautions", ())]
    if failed := emulator.info.get("runs_failed"):
        cautions.append(
            f"The answer leaves out {count(failed, 'failed run')}. If a run fails when the part "
            "would, the risk is higher."
        )
    if surrogates.is_constrained and surrogates.spec is None:
        cautions.append(
            "The design had a constraint, which an emulator file cannot apply. Give the campaign."
        )
    return cautions
