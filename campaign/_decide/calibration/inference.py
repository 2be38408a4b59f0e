"""From a likelihood, or from runs, to particles that follow the posterior."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
from numpy.random import Generator

from campaign._decide.calibration.likelihood import Likelihood, log_likelihood
from campaign._decide.calibration.local import LocalLikelihood, Runs
from campaign._decide.calibration.observed import Observations
from campaign._decide.calibration.sampling import Particles, resampled
from campaign._decide.domain import Flags
from campaign._plan import space
from campaign._plan.plan import Ints
from campaign._plan.space import Columns, Floats
from campaign._spec.distribution import InputDistribution
from campaign._util.errors import CampaignError

IMPOSSIBLE = -1e40  # a log likelihood that, unlike minus infinity, can be multiplied by zero

_WIDE = 0.5  # the power of the likelihood whose posterior new runs are drawn from
_PARTICLES, _SLOW_PARTICLES = 1000, 400
_DRAWS, _SLOW_DRAWS = 10_000, 2000
_SHARP = 0.1  # noise under this share of an output's spread over the prior
_MOST_RUNS = 3000  # in one fit
_FEWEST_RUNS, _RUNS_PER_INPUT = 40, 15
_LEFT_OUT, _MARGIN = 0.002, 3.0  # a region holds all but this share, and this much log likelihood


@dataclass(frozen=True)
class Problem:
    """The prior, the observations, and the points that the design's constraint `allows`."""

    prior: InputDistribution
    observed: Observations
    allows: Callable[[Columns], Flags] | None = None


@dataclass(frozen=True)
class Stage:
    """A model that holds where the `outer` stage's log likelihood is at least `threshold`.

    Elsewhere that stage has ruled the inputs out.
    """

    problem: Problem
    model: Likelihood
    outer: "Stage | None" = None
    threshold: float = IMPOSSIBLE

    @property
    def particles(self) -> int:
        return _SLOW_PARTICLES if self.model.is_slow else _PARTICLES

    def logs(self, x: Columns) -> Floats:
        """The outer stage's log likelihood, and this one's (2, T)."""
        found = np.zeros((2, space.length(x)))
        if self.outer:
            found[0] = self.outer.logs(x)[1]
        elif self.problem.allows:
            found[0] = np.where(self.problem.allows(x), 0, IMPOSSIBLE)
        found[1], inside = IMPOSSIBLE, found[0] > self.threshold
        if inside.any():
            own = log_likelihood(self.model, self.problem.observed, space.take(x, inside))
            found[1, inside] = np.fmax(own, IMPOSSIBLE)
        return found

    def evaluate(self, normal: Floats) -> Floats:
        return self.logs(self.problem.prior.at(normal))


@dataclass(frozen=True)
class Inference:
    """`wide` follows a posterior with a flattened likelihood, which surrounds the true one.

    Several observations share the model's error, so together they count for less: their likelihood
    is raised to `power`, which is one over Kish's design effect.
    """

    stage: Stage
    wide: Particles
    power: float
    error_share: float

    @property
    def threshold(self) -> float:
        """The log likelihood below which the posterior has next to nothing."""
        logs = self.wide.logs[1]
        rows = resampled((1 - _WIDE) * self.power * logs, 5000, np.random.default_rng(0))
        return float(np.quantile(logs[rows], _LEFT_OUT) - _MARGIN / self.power)

    def posterior(self, rng: Generator) -> Particles:
        size = _SLOW_DRAWS if self.stage.model.is_slow else _DRAWS
        return self.wide.tempered(self.power, rng).multiplied(size, rng)


def infer(problem: Problem, model: Likelihood, rng: Generator) -> Inference:
    stage = Stage(problem, model)
    for size, fewest in ((4 * stage.particles, stage.particles), (40 * stage.particles, 1)):
        normal = rng.normal(size=(size, len(problem.prior.free)))
        particles = Particles.at(normal, stage.evaluate, (0, 0))
        if (possible := particles.logs[1] > IMPOSSIBLE).sum() >= fewest:
            return _tempered(stage, _guided(stage, particles.take(possible), rng), 1, rng)
    raise CampaignError(
        "The prior allows no point that meets [design] constraint. Loosen one of the two."
    )


def _guided(stage: Stage, particles: Particles, rng: Generator) -> Particles:
    """Move draws of the prior towards the data of any outputs that have hardly any noise.

    Their likelihood has a narrow peak. Tempering would pass it by, for the corners where the model
    is least sure. So the particles first follow a likelihood that is that unsure everywhere.
    """
    prior, group = stage.problem.prior, stage.problem.observed.groups[0]
    gaps, sizes = stage.model.gaps(group.at(prior.at(particles.normal[:_PARTICLES])), group)
    widest = sizes.max(axis=0)
    if not (is_sharp := widest < _SHARP * gaps.std(axis=0)).any():
        return particles

    def both(normal: Floats) -> Floats:
        x = prior.at(normal)
        gaps, own = stage.model.gaps(group.at(x), group)[0], stage.logs(x)[1]
        guide = -np.sum((gaps / (3 * widest))[:, is_sharp] ** 2, axis=1) / 2
        return np.array([np.where(own > IMPOSSIBLE, guide, IMPOSSIBLE), own])

    near = Particles.at(particles.normal, lambda normal: both(normal)[::-1], (0, 0))
    return Particles.at(near.tempered(1, rng, stage.particles).normal, both, (1, 0))


def infer_locally(problem: Problem, runs: Runs, rng: Generator) -> Inference:
    """Fit all runs, then only those that the fit leaves plausible, and so on while that helps."""
    fit = partial(LocalLikelihood.fit, observed=problem.observed, rng=rng)
    used = np.sort(rng.permutation(len(runs))[:_MOST_RUNS])
    model = fit(runs.take(used))
    found, pool = infer(problem, model, rng), np.arange(len(runs))
    fewest = max(_FEWEST_RUNS, _RUNS_PER_INPUT * len(runs.inputs))
    held = {name: np.full(len(runs), value) for name, value in problem.prior.held.items()}
    while True:
        logs = found.stage.logs(space.take(runs.x | held, pool))[1]
        size = max(int(np.sum(logs > found.threshold)), len(pool) // 3, fewest)
        if size > 0.75 * len(pool) or (ranked := np.sort(logs))[-size] <= IMPOSSIBLE:
            return found
        best, pool = pool[logs >= ranked[-size // 2]], pool[logs >= ranked[-size]]
        near = np.sort(rng.permutation(pool)[:_MOST_RUNS])
        if len(pool) > 1.2 * size:  # ties: the likelihood is flat
            return found
        closer = fit(runs.take(near))
        if not _predicts_better(closer, near, model, used, best):
            return found
        stage = Stage(problem, closer, found.stage, min(found.threshold, ranked[-size]))
        particles = Particles.at(found.wide.normal, stage.evaluate, (found.wide.powers[1], 0))
        found, model, used = _tempered(stage, particles, found.power, rng), closer, near


def _predicts_better(
    new: LocalLikelihood, new_runs: Ints, old: LocalLikelihood, old_runs: Ints, best: Ints
) -> bool:
    """Whether the new model gives the `best` runs a higher density, when they are held out."""
    if (new_logs := new.held_out) is None or (old_logs := old.held_out) is None:
        return True
    shared = np.intersect1d(np.intersect1d(new_runs, old_runs), best)
    gains = new_logs[np.isin(new_runs, shared)] - old_logs[np.isin(old_runs, shared)]
    return bool(gains.sum() >= 0)


def _tempered(stage: Stage, particles: Particles, power: float, rng: Generator) -> Inference:
    wide, problem = particles.tempered(_WIDE * power, rng, stage.particles), stage.problem
    rows = rng.permutation(resampled((1 - _WIDE) * power * wide.logs[1], 256, rng))
    share = stage.model.error_share(problem.observed.at(problem.prior.at(wide.normal[rows])))
    found = Inference(stage, wide, 1 / (1 + (len(problem.observed) - 1) * share), share)
    if found.power < 0.7 * power:  # particles are poor at spreading out again
        found = replace(found, wide=particles.tempered(_WIDE * found.power, rng, stage.particles))
    elif found.power != power:
        found = replace(found, wide=wide.tempered(_WIDE * found.power, rng))
    return found
