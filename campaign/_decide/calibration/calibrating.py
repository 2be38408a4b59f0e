"""`calibrate`: the inputs that match the data."""

import logging
import os
import warnings
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, replace
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
from threadpoolctl import threadpool_limits

from campaign._cluster.choosing import ClusterOptions
from campaign._decide.answers import save_answer
from campaign._decide.assumptions import (
    Correlations,
    Inputs,
    assumed_distribution,
    beyond_runs,
    check_assumptions,
    holding,
    sampling_tails,
    where_runs_may_go,
)
from campaign._decide.calibration.data_table import read_observed
from campaign._decide.calibration.diagnosis import summed_up
from campaign._decide.calibration.evidence import Evidence
from campaign._decide.calibration.inference import Inference, Problem
from campaign._decide.calibration.observed import check_values, observations
from campaign._decide.calibration.posterior import Posterior, as_fields
from campaign._decide.calibration.waves import next_wave, wave_size
from campaign._decide.sources import Source
from campaign._decide.spending import Budget, check_runs, spending, with_simulator
from campaign._plan import space
from campaign._plan.reach import BeyondRunsWarning
from campaign._spec.reading import Spec
from campaign._study.study import StrPath
from campaign._util.errors import CampaignError, CampaignWarning, StoppedError
from campaign._util.words import count, suggest

if TYPE_CHECKING:
    from distributed import Client

_REPORTED_DRAWS = 2000

_log = logging.getLogger("campaign")


def calibrate(
    study: Source,
    observed: Mapping[str, Any] | StrPath,
    *,
    noise: Mapping[str, Any] | None = None,
    budget: int | None = None,
    inputs: Inputs = None,
    correlations: Correlations = None,
    at: Mapping[str, Any] | None = None,
    progress: bool = True,
    workers: int | None = None,
    scheduler: str | None = None,
    cluster: StrPath | None = None,
    client: "Client | None" = None,
    accept_change: bool = False,
) -> Posterior:
    """Find the inputs that reproduce observed outputs: their posterior distribution.

    The inputs' distributions are the prior, and an observation is taken for one run of the
    simulator. The simulator runs only with a `budget`, and the arguments from `progress` on apply
    to those runs. The study keeps them, and the answer, which its report then shows.

    Parameters
    ----------
    study : Study, Emulator, JointEmulator, dict of Emulator, or path
        A study or its path; an emulator or its file; or emulators by output.
    observed : dict or path
        By output, a number, or a curve's values at its own steps, or ``(coordinates, values)``.
        Several observations add a first axis, and NaN marks a gap. An input that is named here is
        known for each observation. Or a table's file.
    noise : dict, optional
        By output, the standard deviation of a normal error of measurement: one number, one for
        each step or value, or a share of each value such as ``"5%"``.
    budget : int, optional
        How many new runs to do, where the posterior lies. Pending runs are done first, and do not
        count.
    inputs : dict or path, optional
        Priors in place of the campaign's distributions, as for `propagate`.
    correlations : dict, optional
        The prior's rank correlations, as for `propagate`.
    at : dict, optional
        Inputs to hold fixed, with their values.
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
    Posterior
        Draws, intervals and modes, and what the data leave open or unexplained.

    Raises
    ------
    CampaignError
        If an argument is invalid, there is a budget but no simulator, or the data are impossible.

    Examples
    --------
    >>> posterior = campaign.calibrate(study, {"margin": [265, 272, 268]}, at={"span": 400})
    >>> low, high = posterior.interval["width"]
    >>> low < posterior.median["width"] < high
    True
    """
    check_runs("budget", budget, least=0)
    question = _Question.of(observed, noise, inputs, correlations, at)
    if budget:
        spec, folder = with_simulator(study)
        question.check(spec)
        where = ClusterOptions(workers, scheduler, cluster, client)
        with spending(
            spec, folder, budget, where, progress=progress, accept_change=accept_change
        ) as runs:
            _spend(runs, question)
            evidence = Evidence.behind(runs.surrogates)
            posterior = replace(
                _answer(evidence, question, runs), spent=runs.spent, ending=runs.ending
            )
    else:
        evidence = Evidence.of(study, question.only_output)
        posterior = _answer(evidence, question)
    for caution in posterior.cautions:
        kind = BeyondRunsWarning if "beyond the runs" in caution else CampaignWarning
        warnings.warn(caution, kind, stacklevel=2)
    if evidence.surrogates.study is not None:
        asked = [each["observed"] for each in posterior.predictions.values()], posterior.assumed
        fields = as_fields(posterior, _REPORTED_DRAWS)
        save_answer(evidence.surrogates.study, "posterior", asked, fields)
    return posterior


@dataclass(frozen=True)
class _Question:
    observed: Mapping[str, Any] | Path
    noise: Mapping[str, Any]
    inputs: Inputs
    correlations: Correlations
    at: Mapping[str, Any]

    @classmethod
    def of(
        cls, observed: Any, noise: Any, inputs: Inputs, correlations: Correlations, at: Any
    ) -> "_Question":
        if isinstance(observed, str | os.PathLike):
            observed = Path(observed)
            if not observed.is_file():
                raise CampaignError(f"There is no file {observed}. Check the table's path.")
        elif hasattr(observed, "keys"):
            observed = dict(observed)
        else:
            raise CampaignError('Give the observations by output, as {"y": 0.6}, or as a file.')
        if not isinstance(noise, Mapping | None):
            raise CampaignError('Give the noise by output, as noise={"y": 0.01}.')
        return cls(observed, noise or {}, inputs, correlations, at or {})

    @property
    def only_output(self) -> str:
        return "y" if isinstance(self.observed, Path) else next(iter(self.observed), "y")

    def check(self, spec: Spec) -> None:
        """Refuse a mistake before any run. A function's outputs show only once it has run."""
        inputs, outputs = spec.sections.inputs, spec.sections.outputs
        check_assumptions(spec, self.inputs, self.correlations, self.at)
        if isinstance(self.observed, Path):
            return
        check_values(self.observed, self.noise, inputs)
        if outputs and not spec.sections.simulator.function:
            for name in self.observed.keys() - {*outputs, *inputs}:
                hint = suggest(name, outputs)
                raise CampaignError(f"There is no output `{name}` to observe. {hint}")

    def put_to(self, evidence: Evidence) -> Problem:
        given, noise, surrogates = self.observed, self.noise, evidence.surrogates
        if isinstance(given, Path):
            given, in_table = read_observed(given, evidence.steps, evidence.along, evidence.inputs)
            noise = in_table | dict(noise)
        observed = observations(given, noise, evidence.steps, evidence.inputs)
        for name in observed.conditions.keys() & self.at.keys():
            raise CampaignError(f"`{name}` is both observed and held with `at`. Remove one.")
        fitted = evidence.fitted
        prior = assumed_distribution(surrogates, fitted, self.inputs, self.correlations, self.at)
        if observed.conditions:
            rows = [holding(prior, row).held for row in space.as_rows(observed.conditions)]
            known = {name: np.array([row[name] for row in rows]) for name in observed.conditions}
            prior, observed = replace(prior, held=rows[0]), replace(observed, conditions=known)
        if not prior.free:
            raise CampaignError("Every input is fixed, so there is nothing to find. Free one.")
        return Problem(prior, observed, surrogates.constraint)


@contextmanager
def _inferring(evidence: Evidence) -> Iterator[None]:
    """One thread is the fastest for such small matrices, and always gives the same digits."""
    with threadpool_limits(1), sampling_tails(), evidence.surrogates.constraint_imported():
        yield


def _spend(runs: Budget, question: _Question) -> None:
    if runs.ending:
        raise StoppedError("The campaign stopped before its pending runs were done. Resume it.")
    while not runs.ending:
        evidence, rng = Evidence.behind(runs.surrogates), runs.generator()
        problem, fitted = question.put_to(evidence), evidence.fitted
        can_run = where_runs_may_go(runs.surrogates, fitted).allows
        design = runs.design(next(iter(problem.observed.series)))
        size = wave_size(runs.total, runs.left, runs.slots)
        replicated = evidence.is_replicated(problem.observed, runs.left)
        with warnings.catch_warnings(action="ignore"), _inferring(evidence):
            inference = evidence.infer(problem, rng, runs.cluster)
            _log.info("With %s: %s.", count(int(design.runs.sum()), "run"), _extent(inference))
            wave = next_wave(inference, design, can_run, size, replicated, rng)
        runs.run(wave)


def _extent(inference: Inference) -> str:
    prior = inference.stage.problem.prior
    x = prior.at(inference.wide.normal)
    numeric = [name for name in prior.free if not prior.marginals[name].choices][:4]
    ends = {name: np.quantile(x[name], [0.05, 0.95]) for name in numeric}
    spans = [f"{name} from {low:.4g} to {high:.4g}" for name, (low, high) in ends.items()]
    return "looking at " + (", ".join(spans) or "the likelier choices")


def _answer(evidence: Evidence, question: _Question, runs: Budget | None = None) -> Posterior:
    problem, rng = question.put_to(evidence), np.random.default_rng(0)
    _log.info("Sampling the posterior of %s.", ", ".join(problem.prior.free))
    with _inferring(evidence):
        inference = evidence.infer(problem, rng, runs.cluster if runs else None)
        draws = inference.posterior(rng)
        posterior, normal = summed_up(inference, draws, evidence.along, rng), draws.normal
    x = problem.observed.at(
        problem.prior.at(normal), np.arange(len(normal)) % len(problem.observed)
    )
    beyond = beyond_runs(evidence.fitted[""], x, np.ones(len(normal)), "the posterior")
    return replace(posterior, cautions=[*_cautions(evidence, inference, posterior), *beyond])


def _cautions(evidence: Evidence, inference: Inference, posterior: Posterior) -> list[str]:
    cautions, observed = [], inference.stage.problem.observed
    if posterior.unexplained:
        names = ", ".join(f"`{name}`" for name in posterior.unexplained)
        cautions.append(
            f"No input explains the data of {names}: even the best ones predict something else, so "
            "the intervals mean little. Check the units, widen the inputs' ranges, or give the "
            "noise of the measurements."
        )
    if (share := 1 - inference.power * (1 - inference.error_share)) > 0.5:
        cautions.append(
            f"About {share:.0%} of the posterior's variance comes from the emulator's own error. "
            "A budget of new runs would narrow it."
        )
    separate = evidence.streams(observed) or list(evidence.surrogates.given)
    if separate and len(observed.series) > 1:
        cautions.append(
            "Streams and emulators of single outputs have no joint law, so the outputs' noises are "
            "taken to be independent."
        )
    if failed := evidence.info.get("runs_failed"):
        cautions.append(
            f"The answer leaves out {count(failed, 'failed run')}. Where runs fail, the emulator "
            "guesses."
        )
    if "constraint" in evidence.info and evidence.surrogates.spec is None:
        cautions.append(
            "The design had a constraint, which an emulator file cannot apply. Give the campaign."
        )
    return [*cautions, *evidence.info.get("cautions", ())]
