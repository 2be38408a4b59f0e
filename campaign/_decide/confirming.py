"""Check an optimum with real runs."""

import logging
import warnings
from dataclasses import replace

import numpy as np
from scipy import stats

from campaign._cluster.choosing import ClusterOptions
from campaign._decide.allocation import Allocation, add_to_plan
from campaign._decide.optimum import Confirmation, Finding, Optimum
from campaign._decide.quantities import Limit, Quantity
from campaign._decide.search import Goal
from campaign._decide.surrogates import Surrogates
from campaign._emulate.expressions import entries_of
from campaign._emulate.fitting import fit_outputs
from campaign._plan import space
from campaign._plan.space import Columns, Floats
from campaign._store.layout import Layout
from campaign._store.results import DONE, FAILED
from campaign._store.validity import judged_snapshot
from campaign._study.run import drive, driver_and_cluster
from campaign._util.errors import CampaignWarning, StoppedError
from campaign._util.words import count
from emulators import effective_size

_TAILS = np.array([0.05, 0.95])

_log = logging.getLogger("campaign")


def confirm_optimum(
    surrogates: Surrogates,
    goal: Goal,
    optimum: Optimum,
    points: Columns,
    runs: int,
    progress: bool,
    where: ClusterOptions,
    accept_change: bool,
) -> Optimum:
    """Do `runs` runs at the optimum, and add what they show to its findings.

    There is one of `points`, or one for each run. They are always new, so that their seeds are
    independent of the search.
    """
    study, spec = surrogates.study, surrogates.spec
    assert study is not None
    assert spec is not None
    folder = study.folder
    with driver_and_cluster(spec, folder, where, accept_change=accept_change) as (driver, pool):
        index = len(driver.writer.plan)
        each = np.full(space.length(points), runs // space.length(points))
        add_to_plan(driver, Allocation(np.zeros(index, np.int64), points, each))
        _log.info("Confirming with %s at point %d: %s.", count(runs, "run"), index, optimum.inputs)
        todo = driver.todo()
        todo[:index] = False
        ending = drive(replace(driver, expects_failures=True), pool, todo, progress=progress)
        status = driver.writer.outcomes.status[index:]
        done, failed = int(np.sum(status == DONE)), int(np.sum(status == FAILED))
        if ending == "finished" and done:
            fit_outputs(study, pool)
    logs = f"See `campaign logs {folder}`."
    if not done:
        raise StoppedError(f"No confirming run at {optimum.inputs} succeeded. {logs}")
    if failed:
        warning = f"The figures leave out {count(failed, 'failed run')}, which may be the worst."
        warnings.warn(f"{warning} {logs}", CampaignWarning, stacklevel=3)
    snapshot = judged_snapshot(Layout(folder), study.file)
    entries = {output: entries_of(snapshot, output) for output in goal.outputs}
    samples = {name: each.take(each.point >= index).padded() for name, each in entries.items()}
    for output, values in samples.items():
        if np.isnan(values).all():
            raise StoppedError(
                f"No confirming run at {optimum.inputs} gave `{output}`. "
                "Keep the search away from there with a limit on an input."
            )
    findings = [
        _with_observation(finding, quantity, limit, samples)
        for (quantity, _, _, limit), finding in zip(goal.criteria, optimum.findings, strict=True)
    ]
    confirmation = Confirmation(index, done, failed, runs - done - failed)
    return replace(optimum, findings=findings, confirmation=confirmation)


def _with_observation(
    finding: Finding, quantity: Quantity, limit: Limit | None, samples: dict[str, Floats]
) -> Finding:
    if quantity.kind == "input":
        return finding
    observed, interval = observe(quantity, samples[quantity.output])
    finding = replace(finding, observed=observed, interval=interval)
    if limit is None:
        return finding
    past = limit.excess(np.array(interval)) > 0
    if past.all():
        return replace(finding, verdict="broken")
    return replace(finding, verdict="undecided" if past.any() else "met")


def observe(quantity: Quantity, runs: Floats) -> tuple[float, tuple[float, float]]:
    """Estimate a quantity and its 90% confidence interval from good runs (R,) or streams (R, S).

    Probabilities have Clopper and Pearson's interval, and quantiles that of order statistics.
    An end is infinite where the runs are too few to bound it.
    """
    y, size = np.sort(runs[~np.isnan(runs)]), effective_size(runs)
    if quantity.is_chance:
        low, high = quantity.window
        value = float(np.mean(((y > low) & (y <= high)) != (quantity.kind == "outside")))
        hits = value * size
        ends = stats.beta.ppf(_TAILS, [hits, hits + 1], [size - hits + 1, size - hits])
        ends = np.where(np.isnan(ends), [0, 1], ends)
    elif quantity.kind == "q":
        value = float(np.quantile(y, quantity.numbers[0], method="inverted_cdf"))
        whole = round(size)
        ranks = stats.binom.ppf(_TAILS, whole, quantity.numbers[0]) + np.array([0, 1])
        places = np.ceil(ranks * len(y) / whole).clip(0, len(y) + 1).astype(int)
        ends = np.concatenate([[-np.inf], y, [np.inf]])[places]
    elif quantity.kind == "cvar":
        level = quantity.numbers[0]
        edge = np.quantile(y, level, method="inverted_cdf")
        excess = (
            np.maximum(y - edge, 0) / (1 - level)
            if level >= 0.5
            else np.minimum(y - edge, 0) / level
        )
        value, ends = float(edge + excess.mean()), [-np.inf, np.inf]
        if (beyond := np.count_nonzero(excess)) > 1:
            ends = value + stats.t.ppf(_TAILS, beyond - 1) * excess.std(ddof=1) / np.sqrt(size)
    elif size < 2:
        value, ends = float(y.mean()) if quantity.kind == "mean" else np.nan, [-np.inf, np.inf]
    elif quantity.kind == "mean":
        value = float(y.mean())
        ends = value + stats.t.ppf(_TAILS, size - 1) * y.std(ddof=1) / np.sqrt(size)
    else:
        value = float(y.std(ddof=1))
        # A chi-square interval, with fewer degrees of freedom where the tails are heavy.
        kurtosis = np.mean(((y - y.mean()) / value) ** 4) if value else 3.0
        freedom = 2 * (size - 1) / max(kurtosis - 1, 2)
        ends = value * np.sqrt(freedom / stats.chi2.ppf(_TAILS[::-1], freedom))
    return value, (float(ends[0]), float(ends[1]))
