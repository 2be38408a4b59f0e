"""`optimize`: the best inputs for a goal."""

import warnings
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from campaign._cluster.choosing import ClusterOptions
from campaign._decide.assumptions import (
    Correlations,
    Inputs,
    assumed_distribution,
    warn_beyond_runs,
)
from campaign._decide.confirming import confirm_optimum
from campaign._decide.optimum import Finding, Optimum
from campaign._decide.quantities import Limit, check_chance, number
from campaign._decide.scattering import (
    allowed_scatter,
    beside,
    choosable,
    scattering,
    search_with_scatter,
)
from campaign._decide.search import BRIEF, BestPoint, Goal, search
from campaign._decide.sources import Source
from campaign._decide.surrogates import Surrogates
from campaign._decide.whole_runs import RAREST_CHANCE, emulator_in
from campaign._study.study import StrPath
from campaign._util.errors import CampaignError, CampaignWarning
from emulators import Emulator, ExtrapolationWarning

if TYPE_CHECKING:
    from distributed import Client


def optimize(
    study: Source,
    of: str | None = None,
    *,
    maximize: bool = False,
    targets: Mapping[str, float | str] | None = None,
    limits: Sequence[str] = (),
    at: Mapping[str, Any] | None = None,
    choose: Sequence[str] | None = None,
    inputs: Inputs = None,
    correlations: Correlations = None,
    confidence: float = 0.9,
    confirm: int = 0,
    output: str | None = None,
    progress: bool = True,
    workers: int | None = None,
    scheduler: str | None = None,
    cluster: StrPath | None = None,
    client: "Client | None" = None,
    accept_change: bool = False,
) -> Optimum:
    """Find the inputs that minimise or maximise a quantity, or bring several to their targets.

    The search uses the emulators. The simulator runs only with `confirm`, and the arguments from
    `progress` on apply to those runs.

    Parameters
    ----------
    study : Study, Emulator, dict of Emulator, or path
        A study or its path; an emulator or its file; or emulators by output.
    of : str, optional
        The quantity to minimise, such as ``"cost:q0.9"``, or an expression of the outputs or of
        the numeric inputs. By default, the mean.
    maximize : bool, default False
        Maximise `of` instead.
    targets : dict, optional
        In place of `of`, values to come near, such as ``{"density": 0.85, "pressure:q0.9": 1.2}``.
    limits : sequence of str, optional
        Bounds on quantities or inputs, such as ``["margin:below:0 <= 1%", "depth <= 3"]``.
    at : dict, optional
        Inputs to hold fixed, with their values.
    choose : sequence of str, optional
        The inputs to choose, while the rest scatter: each quantity is then taken over that scatter
        too. By default those that name a distribution or weights scatter, and the rest are chosen.
    inputs, correlations : optional
        Distributions and rank correlations to assume in place of the campaign's, as in `propagate`.
    confidence : float, default 0.9
        How sure each limit must be, given the emulator's error. 0.5 leaves no margin.
    confirm : int, default 0
        Check the answer with this many real runs, which the study keeps.
    output : str, optional
        The output of any quantity that names none.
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
    Optimum
        The best inputs, and each quantity's value and band there.

    Raises
    ------
    CampaignError
        If an argument is invalid, no inputs meet the limits, or no confirming run succeeds.

    Examples
    --------
    The narrowest beam of span 500 that yields at most once in a hundred:

    >>> best = campaign.optimize(study, "width", limits=["below:0 <= 1%"], at={"span": 500})
    >>> best.inputs["span"], best.findings[1].value <= 0.01
    (500.0, True)
    """
    surrogates = Surrogates.of(study)
    goal = _goal(surrogates, output, of, maximize, targets or {}, limits)
    if not 0.5 <= confidence < 1:
        raise CampaignError(
            f"The confidence must be at least 0.5 and below 1, such as 0.95; got {confidence:g}."
        )
    if confirm < 0 or confirm != int(confirm):
        raise CampaignError(f"The runs to confirm with must be a whole number; got {confirm}.")
    if confirm and surrogates.spec is None:
        raise CampaignError("Confirming needs a simulator. Give a campaign that has one.")
    fitted = surrogates.emulators(goal.outputs)
    distribution = assumed_distribution(surrogates, fitted, inputs, correlations)
    scatter = scattering(distribution, goal, choose, at or {})
    domain = choosable(surrogates.runnable(fitted).fixing(at or {}), distribution, scatter)
    quiet = warnings.catch_warnings(action="ignore", category=ExtrapolationWarning)
    with surrogates.constraint_imported(), quiet:  # only where the search ends matters
        if scatter.free:
            best = search_with_scatter(fitted, goal, domain, confidence, scatter)
        else:
            best = search(fitted, goal, domain, confidence)
            if drawn := _by_whole_runs(surrogates, best):
                best = search({**fitted, **drawn}, goal, domain, confidence, BRIEF, near=best)
    findings, there = _findings(goal, best), beside(scatter, best.x)
    _check_findings(goal, findings, dict(there.held), confidence)
    scattered = {name: scatter.assumptions[name] for name in scatter.free}
    first = findings[0]
    optimum = Optimum(dict(there.held), first.value, first.band, findings, None, scattered)
    points = best.x
    if scatter.free:
        warn_beyond_runs(next(iter(fitted.values())), there)
        points = allowed_scatter(surrogates.spec, there, int(confirm))
    elif far := dict.fromkeys(name for each in fitted.values() for name in each.outside(best.x)):
        message = (
            f"The optimum lies far from every good run in {', '.join(far)}, so it is a guess. "
            "Check it with `--confirm`, or add points there."
        )
        warnings.warn(message, ExtrapolationWarning, stacklevel=2)
    if not confirm:
        return optimum
    where = ClusterOptions(workers, scheduler, cluster, client)
    return confirm_optimum(
        surrogates, goal, optimum, points, int(confirm), progress, where, accept_change
    )


def _by_whole_runs(surrogates: Surrogates, best: BestPoint) -> dict[str, Emulator]:
    """Emulators that draw runs, for the joined conditions whose chance is not too rare for that.

    A margin has a kink where two conditions are equally near to failing, which its emulator rounds
    off, and an optimum tends to lie just there.
    """
    study = surrogates.study
    return {
        quantity.output: emulator_in(study.joint(), quantity.output)
        for quantity, chance in best.values.items()
        if study and quantity.is_joined and min(chance, 1 - chance) > RAREST_CHANCE
    }


def _goal(
    surrogates: Surrogates,
    output: str | None,
    of: str | None,
    maximize: bool,
    targets: Mapping[str, float | str],
    limits: Sequence[str],
) -> Goal:
    outputs, texts = surrogates.outputs, [limits] if isinstance(limits, str) else limits
    inputs = surrogates.numeric_inputs
    bounds = tuple(Limit.parse(text, outputs, output, inputs) for text in texts)
    if not targets:
        objective = surrogates.quantity(of or "mean", output, or_input=True)
        goal = Goal(objective, -1 if maximize else 1, limits=bounds)
        if not goal.outputs:
            raise CampaignError(
                f"`{of}` is an input. To push it as far as it can go, add a limit on an output."
            )
        return goal
    if of is not None or maximize:
        raise CampaignError(
            "Give either targets or a quantity to optimise. For both, turn the targets into limits."
        )
    wanted = []
    for text, target in targets.items():
        try:
            wanted.append((surrogates.quantity(text, output), number(target)))
        except ValueError:
            raise CampaignError(f"The target of {text} must be a number; got {target!r}.") from None
        check_chance(*wanted[-1])
    return Goal(targets=tuple(wanted), limits=bounds)


def _findings(goal: Goal, best: BestPoint) -> list[Finding]:
    findings = []
    for quantity, role, wanted, limit in goal.criteria:
        value, draws = best.values[quantity], best.draws[quantity]
        low, high = np.quantile(draws, [0.05, 0.95], method="hazen").tolist()  # as `band` does
        emulated = quantity.kind != "input"
        sure = float(np.mean(limit.excess(draws) <= 0)) if limit and emulated else None
        findings.append(
            Finding(str(quantity), quantity.label, role, wanted, value, (low, high), sure)
        )
    return findings


def _check_findings(
    goal: Goal, findings: list[Finding], inputs: dict[str, Any], confidence: float
) -> None:
    """Refuse a point that breaks a limit, and warn of one that is unsure or off target."""
    for (_, _, wanted, limit), finding in zip(goal.criteria, findings, strict=True):
        if limit and limit.excess(finding.value) > 0:
            others = " together with the other limits" * (len(goal.limits) > 1)
            raise CampaignError(
                f"No inputs were found that meet {limit}{others}. The closest, {inputs}, give "
                f"{finding.value:.4g}. Loosen the limit, or widen [inputs]."
            )
        warning = None
        if finding.confidence is not None and confidence > 0.5 and finding.confidence < confidence:
            warning = (
                f"Given the emulator's error, {limit} is only {finding.confidence:.0%} sure. "
                f"`campaign refine --of {finding.quantity}` lowers that error."
            )
        elif wanted is not None and not limit:
            slack = 1e-4 * abs(wanted) + finding.band[1] - finding.band[0]
            if abs(finding.value - wanted) > slack:
                warning = (
                    f"The {finding.label} comes no nearer to {wanted:g} than {finding.value:.6g}."
                )
        if warning:
            warnings.warn(warning, CampaignWarning, stacklevel=3)
