"""Tempered sequential Monte Carlo, over the standard normal variables behind the inputs."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, Self

import numpy as np
from numpy.random import Generator

from campaign._decide.calibration.mixture import Mixture, fit_mixture, spread_out
from campaign._plan.space import Floats

Evaluate = Callable[[Floats], Floats]  # from points (n, D) to two log likelihoods (2, n)

_KEPT_SHARE = 0.5  # of the effective sample, at each step of the tempering
_MOST_STEPS, _MOST_SWEEPS = 60, 10
_UNMOVED = 0.15  # sweeps go on until this share of the particles, or less, has stayed put
_COMPONENTS = 12


@dataclass(frozen=True)
class Particles:
    """Equally weighted draws `normal` (n, D) of the prior times exp(`powers` @ `logs`).

    `logs` (2, n) are an earlier likelihood and the present one, so tempering can pass between them.
    """

    normal: Floats
    logs: Floats
    powers: Floats
    evaluate: Evaluate

    @classmethod
    def at(cls, normal: Floats, evaluate: Evaluate, powers: tuple[float, float]) -> Self:
        return cls(normal, evaluate(normal), np.array(powers, float), evaluate)

    def take(self, rows: Any) -> "Particles":
        return Particles(self.normal[rows], self.logs[:, rows], self.powers, self.evaluate)

    def tempered(self, power: float, rng: Generator, size: int | None = None) -> "Particles":
        """So many draws, under the present likelihood alone, raised to `power`."""
        particles, goal = self, np.array([0, power])
        for left in range(_MOST_STEPS, -1, -1):
            change = goal - particles.powers
            gains = change @ particles.logs
            step = _longest_step(gains) if left else 1
            rows = resampled(step * gains, size or len(gains), rng)
            powers = particles.powers + step * change
            particles = Particles(
                particles.normal[rows], particles.logs[:, rows], powers, self.evaluate
            ).mixed(rng, fewest=2)
            if step == 1:
                break
        return particles

    def mixed(self, rng: Generator, fewest: int = 1) -> "Particles":
        """Take Metropolis steps: jumps to anywhere, and walks while too few of those succeed."""
        particles, moved = self, np.zeros(len(self.normal), bool)
        proposal = self.proposal(rng)
        rate = 1.0
        for sweep in range(_MOST_SWEEPS):
            if sweep % 2 and rate < 0.3:
                size = len(moved)
                steps = proposal.steps(
                    rng.choice(len(proposal.weights), size, p=proposal.weights), rng
                )
                scales = np.exp(rng.uniform(-3, 0.7, (size, 1))) / np.sqrt(steps.shape[1])
                particles, accepted = particles._step(particles.normal + scales * steps, 0, rng)
            else:
                offered = proposal.draw(len(moved), rng)
                bias = proposal.log_density(offered) - proposal.log_density(particles.normal)
                particles, accepted = particles._step(offered, bias, rng)
                rate = float(accepted.mean())
            if (moved := moved | accepted).mean() >= 1 - _UNMOVED and sweep >= fewest - 1:
                break
        return particles

    def proposal(self, rng: Generator) -> Mixture:
        """A mixture that is shaped like the particles, with longer tails."""
        distinct = len(np.unique(self.normal[:, 0]))
        size = int(np.clip(distinct // (20 + 20 * self.normal.shape[1]), 1, _COMPONENTS))
        found = fit_mixture(self.normal, spread_out(self.normal, size, rng), 8)
        return found.joined(Mixture(found.weights, found.means, 5 * found.covariances), 0.2)

    def multiplied(self, size: int, rng: Generator) -> "Particles":
        """`size` draws, from a short chain for each particle. A chain's draws lie side by side."""
        chain = [self.take(rng.permutation(len(self.normal)))]
        while len(chain) * len(self.normal) < size:
            chain.append(chain[-1].mixed(rng))
        normal = np.stack([each.normal for each in chain], axis=1).reshape(-1, self.normal.shape[1])
        logs = np.stack([each.logs for each in chain], axis=2).reshape(2, -1)
        return Particles(normal[:size], logs[:, :size], self.powers, self.evaluate)

    def _step(
        self, offered: Floats, bias: Floats | float, rng: Generator
    ) -> tuple["Particles", Any]:
        logs = self.evaluate(offered)
        prior = (np.vecdot(self.normal, self.normal) - np.vecdot(offered, offered)) / 2
        gains = self.powers @ (logs - self.logs) + prior - bias
        accepted = -rng.exponential(size=len(offered)) < gains
        normal = np.where(accepted[:, None], offered, self.normal)
        logs = np.where(accepted, logs, self.logs)
        return Particles(normal, logs, self.powers, self.evaluate), accepted


def resampled(log_weights: Floats, size: int, rng: Generator) -> Any:
    """Rows drawn by systematic resampling."""
    ends = np.exp(log_weights - log_weights.max()).cumsum()
    return ends.searchsorted((np.arange(size) + rng.random()) / size * ends[-1], "right")


def _longest_step(gains: Floats) -> float:
    """The largest multiple of `gains`, up to 1, whose weights keep enough of the sample."""
    gains = gains - gains.max()
    possible = np.sum(gains > -1e20)
    for step in 0.8 ** np.arange(150):
        weights = np.exp(step * gains)
        if weights.sum() ** 2 >= _KEPT_SHARE * possible * (weights @ weights):
            break
    return float(step)
