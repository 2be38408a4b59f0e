"""A likelihood fitted straight to single runs, quickly enough to be fitted again at each wave.

A run's summaries are mean(x) + mixing(x) ε, where ε has one law everywhere: a normal mixture.
"""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
from numpy.random import Generator

from campaign._decide.calibration.mixture import log_sum
from campaign._decide.calibration.observed import Observations
from campaign._decide.calibration.regression import Basis, regress
from campaign._decide.calibration.residuals import Variance, fit_shape, turning
from campaign._decide.calibration.summaries import Summaries
from campaign._plan import space
from campaign._plan.space import Columns, Floats
from emulators import Input

_CELLS = 1_000_000  # in the arrays of one pass
_TRIAL_RUNS, _TRIAL_POINTS, _FEWEST_FOR_TRIAL = 300, 500, 100
_POWERS = (1.0, 0.8, 0.7, 0.6, 0.5, 0.4, 0.3, 0.2)


@dataclass(frozen=True)
class Runs:
    """The inputs `x` (n,) of n runs, and their `values` (n, K) of all that was observed."""

    inputs: Mapping[str, Input]
    x: Columns
    values: Floats

    def __len__(self) -> int:
        return len(self.values)

    def take(self, rows: np.ndarray) -> "Runs":
        return Runs(self.inputs, space.take(self.x, rows), self.values[rows])

    def features(self, x: Columns) -> Floats:
        columns = [
            x[name][:, None] == np.array(kind.choices)
            if kind.choices
            else (np.log(x[name]) if kind.log else x[name])
            for name, kind in self.inputs.items()
        ]
        return np.column_stack(columns).astype(float)


class LocalLikelihood:
    """Every residual is a held-out one, so the noise's law includes the regressions' error."""

    is_slow = False

    def __init__(self, runs: Runs, observed: Observations, rng: Generator) -> None:
        self._runs, self._observed = runs, observed
        self._basis = Basis(runs.features(runs.x))
        basis, groups = self._basis(runs.features(runs.x)), self._basis.groups
        self._summaries = Summaries.of(runs.values, observed, basis, groups, rng)
        self._seen = {
            id(group): self._summaries.of_observed(group.values, group.noise[0])
            for group in observed.groups
        }
        self._y = self._summaries.of_runs
        self._means = [regress(basis, groups, y) for y in self._y.T]
        for _ in range(2):
            self._variances = [Variance.fit(basis, groups, r) for r in self._residuals(self._y).T]
            self._fit_means(basis, self._y)
        standard = self._residuals(self._y) / self._held_out_sizes
        self._rotation, turned = turning(standard, basis[:, 1 : 1 + self._basis.inputs])
        self._turned = {
            j: Variance.fit(basis, groups, standard @ self._rotation[j]) for j in turned
        }
        self._fit_shape(basis, rng)
        self._power = 1.0

    @classmethod
    def fit(cls, runs: Runs, observed: Observations, rng: Generator) -> "LocalLikelihood":
        """A long curve's law is only roughly of this form, so its likelihood is also tempered."""
        model = cls(runs, observed, rng)
        if model._summaries.is_reduced and len(runs) >= _FEWEST_FOR_TRIAL:
            unseen, rest = np.split(rng.permutation(len(runs)), [min(len(runs) // 4, _TRIAL_RUNS)])
            trial = cls(runs.take(rest), observed, rng)
            model._power = trial._honest_power(runs.take(unseen), rng)
        return model

    @property
    def held_out(self) -> Floats | None:
        """Each run's log density (n,) without it. None if summaries have replaced the values."""
        if self._summaries.is_reduced:
            return None
        leverages = np.transpose([mean.leverage for mean in self._means])
        sizes = self._held_out_sizes * self._turned_sizes / np.sqrt(1 - leverages)
        density = self._shape.log_density(self._shocks) - np.log(sizes).sum(axis=1)
        return np.asarray(density + self._summaries.log_slopes)

    def log_density(self, x: Columns, group: Observations) -> Floats:
        return np.asarray(self._power * self._log_densities(x, *self._seen[id(group)]).sum(axis=0))

    def gaps(self, x: Columns, group: Observations) -> tuple[Floats, Floats]:
        (z, covariance), (mean, noise, error, _) = self._seen[id(group)], self._moments(x)
        return z.mean(axis=0) - mean, np.sqrt(noise + error + covariance.diagonal())

    def draw(self, x: Columns, rng: Generator) -> Floats:
        mean, noise, error, turned = self._moments(x)
        shocks = (self._shape.draw(len(mean), rng) * turned) @ self._rotation
        return self._summaries.as_runs(mean + np.sqrt(noise + error) * shocks, rng)

    def error_share(self, x: Columns) -> float:
        _, noise, error, _ = self._moments(x)
        measured = np.min([covariance.diagonal() for _, covariance in self._seen.values()], axis=0)
        shares = np.mean(error / (noise + error + measured), axis=0)
        # A summary that the inputs do not move has no error to speak of, and no say either.
        return float(np.sum(shares**2) / (shares.sum() + 1e-300))

    def _honest_power(self, unseen: Runs, rng: Generator) -> float:
        """The highest power at which 90% regions hold the points of runs that were not fitted."""
        group = self._observed.groups[0]
        values = unseen.values + group.noise[0] * rng.normal(size=unseen.values.shape)
        values[:, np.isnan(group.values[0])] = np.nan
        z, covariance = self._summaries.of_observed(values, group.noise[0])
        own = self._log_densities(unseen.x, z, covariance).diagonal()
        prior = space.take(self._runs.x, rng.permutation(len(self._runs))[:_TRIAL_POINTS])
        logs = np.c_[own, self._log_densities(prior, z, covariance)]
        for power in _POWERS:
            weights = np.exp(power * (logs - logs.max(axis=1, keepdims=True)))
            denser = (weights * (logs > own[:, None])).sum(axis=1) / weights.sum(axis=1)
            if np.mean(denser > 0.9) <= 0.1 + np.sqrt(0.09 / len(own)) * (power == 1):
                break
        return power

    def _log_densities(self, x: Columns, z: Floats, covariance: Floats) -> Floats:
        """(S, T), of S summaries `z` whose errors have this `covariance`."""
        step = max(_CELLS // (len(self._shape.weights) * z.shape[1] * sum(z.shape) + 300), 1)
        starts = range(0, space.length(x), step)
        parts = (space.take(x, slice(start, start + step)) for start in starts)
        return np.hstack([self._log_density(part, z, covariance) for part in parts])

    def _log_density(self, x: Columns, z: Floats, covariance: Floats) -> Floats:
        mean, noise, error, turned = self._moments(x)
        sizes, shape = np.sqrt(noise + error), self._shape
        residuals = (z[:, None] - mean) / sizes  # (S, T, J)
        if not covariance.any():
            shocks = (residuals @ self._rotation / turned).reshape(-1, z.shape[1])
            logs = shape.log_density(shocks).reshape(len(z), -1) - np.log(turned).sum(axis=1)
        else:
            mixing = self._rotation * turned[:, None]
            added = covariance / (sizes[:, None] * sizes[..., None])
            roots = np.linalg.cholesky(mixing @ shape.covariances[:, None] @ mixing.mT + added)
            centres = mixing @ shape.means[:, None, :, None]
            squares = (_solved(roots, residuals.transpose(1, 2, 0) - centres) ** 2).sum(axis=2)
            scales = np.log(shape.weights)[:, None] - np.log(roots.diagonal(0, 2, 3)).sum(axis=2)
            logs = log_sum(scales[..., None] - squares / 2).T
        return np.asarray(logs - np.log(sizes).sum(axis=1))

    def _moments(self, x: Columns) -> tuple[Floats, Floats, Floats, Floats]:
        """Each (T, J): the mean, the variances of the noise and of its error, the pairs' sizes."""
        basis = self._basis(self._runs.features(x))
        mean = np.transpose([each.mean(basis) for each in self._means])
        error = np.transpose([each.error_variance(basis) for each in self._means])
        noise, turned = np.transpose([each(basis) for each in self._variances]), np.ones(mean.shape)
        for j, variance in self._turned.items():
            turned[:, j] = np.sqrt(variance(basis))
        return mean, noise, error, turned

    def _fit_means(self, basis: Floats, targets: Floats) -> None:
        self._means = [
            regress(basis, self._basis.groups, y, 1 / variance.fitted)
            for y, variance in zip(targets.T, self._variances, strict=True)
        ]

    def _fit_shape(self, basis: Floats, rng: Generator) -> None:
        """Noise with a sharp shape tells more about the mean than least squares finds.

        So the means then take steps of Fisher's scoring under that shape.
        """
        targets, sizes, turned = self._y, self._held_out_sizes, self._turned_sizes
        for left in range(4, -1, -1):
            self._shocks = self._residuals(targets) / sizes @ self._rotation / turned
            self._shape, is_shaped = fit_shape(self._shocks, rng)
            if not (is_shaped and left):
                break
            fitted = np.transpose([mean.fitted for mean in self._means])
            scores = self._shape.score((self._y - fitted) / sizes @ self._rotation / turned)
            steps = np.linalg.solve(scores.T @ scores / len(scores), scores.T).T
            targets = fitted + (steps * turned) @ self._rotation * sizes
            self._fit_means(basis, targets)

    def _residuals(self, targets: Floats) -> Floats:
        """The held-out residuals (n, J), shrunk to the size of the noise alone."""
        pairs = zip(self._means, targets.T, self._y.T, strict=True)
        return np.transpose([(y - m.held_out(t)) * np.sqrt(1 - m.leverage) for m, t, y in pairs])

    @property
    def _held_out_sizes(self) -> Floats:
        return np.asarray(np.sqrt([variance.held_out for variance in self._variances]).T)

    @property
    def _turned_sizes(self) -> Floats:
        sizes = np.ones(self._y.shape)
        for j, variance in self._turned.items():
            sizes[:, j] = np.sqrt(variance.held_out)
        return sizes


def _solved(lower: Floats, right: Floats) -> Floats:
    """Forward substitution on stacks of small matrices, which NumPy's solver is slow at."""
    found = np.empty(right.shape)
    for j in range(lower.shape[-1]):
        known = (lower[..., j : j + 1, :j] @ found[..., :j, :])[..., 0, :]
        found[..., j, :] = (right[..., j, :] - known) / lower[..., j, j, None]
    return found
