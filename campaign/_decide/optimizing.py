"""`optimize`."""

import logging
import warnings
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any, Literal

import numpy as np

from campaign._cluster.choosing import ClusterOptions
from campaign._decide.adding import record
from campaign._decide.allocation import Allocation
from campaign._decide.observing import observe
from campaign._decide.quantities import Limit, Quantity, check_chance, number
from campaign._decide.search import Found, Goal, search
from campaign._decide.surrogates import Source, Surrogates
from campaign._emulate.fitting import fit_outputs
from campaign._plan import space
from campaign._plan.space import Columns
from campaign._store.results import DONE, FAILED
from campaign._study.run import drive, driver_and_cluster
from campaign._study.study import StrPath
from campaign._util.errors import CampaignError, CampaignWarning, StoppedError
from campaign._util.words import count

if TYPE_CHECKING:
    from distributed import Client

_log = logging.getLogger("campaign")


@dataclass(frozen=True)
class Finding:
    """One quantity at the optimum: the emulator's `value` and 90% `band`.

    confidence: for a limit, the probability that it holds, given the emulator's error.
    observed:   what the confirming runs gave, with its 90% confidence `interval`.
    verdict:    whether those runs show that a limit holds.
    """

    quantity: str
    label: str
    role: Literal["minimum", "maximum", "target", "at most", "at least"]
    wanted: float | None
    value: float
    band: tuple[float, float]
    confidence: float | None = None
    observed: float | None = None
    interval: tuple[float, float] | None = None
    verdict: Literal["met", "broken", "undecided"] | None = None


@dataclass(frozen=True)
class Confirmation:
    """The number of the point that holds the confirming runs, and how they ended."""

    point: int
    done: int
    failed: int
    pending: int


@dataclass(frozen=True)
class Optimum:
    """`value` and `band` repeat the first finding's: the objective, or else the first target."""

    inputs: dict[str, Any]
    value: float
    band: tuple[float, float]
    findings: list[Finding]
    confirmation: Confirmation | None = None


def optimize(
    study: Source,
    of: str | None = None,
    *,
    maximize: bool = False,
    targets: Mapping[str, float | str] | None = None,
    limits: Sequence[str] = (),
    at: Mapping[str, Any] | None = None,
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
    """The inputs that minimise or maximise a quantity, or that bring several to their targets.

    study:      a study or its path; an emulator or its file; or a dict of emulators by output.
    of:         the quantity or input to minimise, or to `maximize`; by default, the mean.
    targets:    in place of `of`, such as {"density": 0.85, "pressure:q0.9": 1.2}.
    limits:     such as ["margin:below:0 <= 1%", "depth <= 3"], where `depth` is an input.
    at:         inputs to hold fixed.
    confidence: how sure each limit must be, given the emulator's error; 0.5 leaves no margin.
    confirm:    check the answer with so many real runs, and keep them. The options are `run`'s.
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
    domain = surrogates.runnable(fitted).fixing(at or {})
    with surrogates.keeping_constraint():
        best = search(fitted, goal, domain, confidence)
    findings = _findings(goal, best)
    inputs = space.as_rows(best.x)[0]
    _review(goal, findings, inputs, confidence)
    optimum = Optimum(inputs, findings[0].value, findings[0].band, findings)
    if not confirm:
        return optimum
    where = ClusterOptions(workers, scheduler, cluster, client)
    return _confirmed(
        surrogates, goal, optimum, best.x, int(confirm), progress, where, accept_change
    )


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
        objective = Quantity.parse(of or "mean", outputs, output, inputs)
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
            wanted.append((Quantity.parse(text, outputs, output), number(target)))
        except ValueError:
            raise CampaignError(f"The target of {text} must be a number; got {target!r}.") from None
        check_chance(*wanted[-1])
    return Goal(targets=tuple(wanted), limits=bounds)


def _rows(goal: Goal) -> list[tuple[Quantity, Any, float | None, Limit | None]]:
    """The quantity, role, wanted value and limit of each finding."""
    best = "minimum" if goal.sign > 0 else "maximum"
    return [
        *([(goal.objective, best, None, None)] if goal.objective else []),
        *((quantity, "target", target, None) for quantity, target in goal.targets),
        *((c.quantity, "at most" if c.sign > 0 else "at least", c.bound, c) for c in goal.limits),
    ]


def _findings(goal: Goal, best: Found) -> list[Finding]:
    findings = []
    for quantity, role, wanted, limit in _rows(goal):
        value, draws = best.values[quantity], best.draws[quantity]
        low, high = np.quantile(draws, [0.05, 0.95], method="hazen").tolist()  # as `band` does
        emulated = quantity.kind != "input"
        sure = float(np.mean(limit.excess(draws) <= 0)) if limit and emulated else None
        findings.append(
            Finding(str(quantity), quantity.label, role, wanted, value, (low, high), sure)
        )
    return findings


def _review(goal: Goal, findings: list[Finding], inputs: dict[str, Any], confidence: float) -> None:
    """Refuse a point that breaks a limit, and warn of one that is unsure or off target."""
    for (_, _, wanted, limit), found in zip(_rows(goal), findings, strict=True):
        if limit and limit.excess(found.value) > 0:
            others = " together with the other limits" * (len(goal.limits) > 1)
            raise CampaignError(
                f"No inputs were found that meet {limit}{others}. The closest, {inputs}, give "
                f"{found.value:.4g}. Loosen the limit, or widen [inputs]."
            )
        caution = None
        if found.confidence is not None and confidence > 0.5 and found.confidence < confidence:
            caution = (
                f"Given the emulator's error, {limit} is only {found.confidence:.0%} sure. "
                f"`campaign refine --of {found.quantity}` lowers that error."
            )
        elif wanted is not None and not limit:
            slack = 1e-4 * abs(wanted) + found.band[1] - found.band[0]
            if abs(found.value - wanted) > slack:
                caution = f"The {found.label} comes no nearer to {wanted:g} than {found.value:.6g}."
        if caution:
            warnings.warn(caution, CampaignWarning, stacklevel=3)


def _confirmed(
    surrogates: Surrogates,
    goal: Goal,
    optimum: Optimum,
    point: Columns,
    runs: int,
    progress: bool,
    where: ClusterOptions,
    accept_change: bool,
) -> Optimum:
    """Always at a new point, so that the runs have new seeds and owe nothing to the search."""
    study, spec = surrogates.study, surrogates.spec
    assert study is not None
    assert spec is not None
    with driver_and_cluster(spec, study.folder, where, accept_change=accept_change) as (
        driver,
        cluster,
    ):
        index = len(driver.writer.plan)
        record(driver, Allocation(np.zeros(index, np.int64), point, np.array([runs])))
        _log.info("Confirming with %s at point %d: %s.", count(runs, "run"), index, optimum.inputs)
        todo = driver.todo()
        todo[:index] = False
        ending = drive(replace(driver, expects_failures=True), cluster, todo, progress=progress)
        status = driver.writer.outcomes.status[index]
        done, failed = int(np.sum(status == DONE)), int(np.sum(status == FAILED))
        if ending == "finished" and done:
            fit_outputs(study, cluster)
    logs = f"See `campaign logs {study.folder}`."
    if not done:
        raise StoppedError(f"No confirming run at {optimum.inputs} succeeded. {logs}")
    if failed:
        caution = f"The figures leave out {count(failed, 'failed run')}, which may be the worst."
        warnings.warn(f"{caution} {logs}", CampaignWarning, stacklevel=3)
    samples = {output: study.samples(output)[index][status == DONE] for output in goal.outputs}
    for output, values in samples.items():
        if np.isnan(values).all():
            raise StoppedError(
                f"No confirming run at {optimum.inputs} gave `{output}`. "
                "Keep the search away from there with a limit on an input."
            )
    findings = [
        found if quantity.kind == "input" else _checked(found, quantity, limit, samples)
        for (quantity, _, _, limit), found in zip(_rows(goal), optimum.findings, strict=True)
    ]
    confirmation = Confirmation(index, done, failed, runs - done - failed)
    return replace(optimum, findings=findings, confirmation=confirmation)


def _checked(
    found: Finding, quantity: Quantity, limit: Limit | None, samples: dict[str, space.Floats]
) -> Finding:
    observed, interval = observe(quantity, samples[quantity.output])
    found = replace(found, observed=observed, interval=interval)
    if limit is None:
        return found
    past = limit.excess(np.array(interval)) > 0
    return replace(found, verdict="broken" if past.all() else "undecided" if past.any() else "met")
