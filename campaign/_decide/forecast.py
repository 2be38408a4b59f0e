"""Forecast how runs at one point would lower an emulator's error at the others.

Not every method can answer that, so a plain Gaussian process is used instead: its variance depends
only on where the runs are. It is tuned to the emulator. Its length scales follow each input's
relevance and reproduce the emulator's mean error, and weights reproduce how that error varies.
"""

import numpy as np
from scipy.linalg import cholesky, solve_triangular
from scipy.spatial.distance import cdist

from campaign._decide.survey import Survey
from campaign._plan.space import Columns, Floats

_LENGTHS = (0.15, 0.25, 0.4, 0.65, 1.0, 1.6, 2.5, 4.0)
_RELEVANCE_FLOOR = 0.3  # shared equally, since an input that seems irrelevant may not be
_LAW_OVER_LOCATION = 1.4  # the whole law's error, divided by that of its location alone
_JITTER = 1e-7


class Forecast:
    """The Gaussian process, in standard deviations of the output: one sample has variance 1."""

    def __init__(
        self, survey: Survey, known: Columns, samples: Floats, candidates: Columns
    ) -> None:
        """There are `samples` at each `known` point, and more may go to the `candidates`."""
        self._survey = survey
        self._signal = max(survey.variation, 0.3) ** 2
        seen, tested, offered = (self._features(x) for x in (known, survey.x, candidates))
        noise = np.diag(self._noise(samples))

        def explained(z: Floats, length: float) -> Floats:
            root = cholesky(self._kernel(seen, seen, length) + noise, lower=True)
            return np.asarray(solve_triangular(root, self._kernel(seen, z, length), lower=True))

        # A long scale sends every run to the corners, unless the signal is far above the noise.
        longest = max(np.sqrt(survey.variation), 1)
        variances = {
            length: self._floored(self._signal - (explained(tested, length) ** 2).sum(axis=0))
            for length in _LENGTHS
            if length <= longest
        }
        error = survey.law_error / _LAW_OVER_LOCATION
        length = min(variances, key=lambda n: abs(np.sqrt(variances[n]).mean() - error))
        every = np.vstack([offered, tested])
        root, self._candidates = explained(every, length), len(offered)
        self._covariance = self._kernel(offered, every, length) - root[:, : len(offered)].T @ root
        self._variance = variances[length]
        errors = survey.errors + (0.05 * survey.errors.mean() or 1)
        self._weights = errors / errors.sum() / np.sqrt(self._variance)

    def gains(self, samples: float) -> Floats:
        """Return the share of the mean error that `samples` at each candidate would remove."""
        cross = self._covariance[:, self._candidates :]
        own = np.maximum(self._covariance.diagonal(), 0) + self._noise(samples)
        return np.asarray(cross**2 @ (self._weights / np.sqrt(self._variance)) / own / 2)

    def add(self, candidate: int, samples: float) -> None:
        row = self._covariance[candidate]
        row = row / np.sqrt(max(row[candidate], 0) + self._noise(samples))
        self._covariance -= np.outer(row[: self._candidates], row)
        self._variance = self._floored(self._variance - row[self._candidates :] ** 2)

    def _floored(self, variance: Floats) -> Floats:
        return np.maximum(variance, _JITTER * self._signal)

    def _noise(self, samples: Floats | float) -> Floats:
        return np.asarray((not self._survey.exact) / samples + _JITTER * self._signal)

    def _features(self, x: Columns) -> Floats:
        inputs, relevance = self._survey.emulator.inputs, self._survey.relevance
        floor = _RELEVANCE_FLOOR / max(len(relevance), 1)
        weights = {
            name: np.sqrt((relevance.get(name, 0) + floor) / (1 + _RELEVANCE_FLOOR))
            for name in inputs
        }
        return np.hstack([inputs[name].encode(x[name]) * weights[name] for name in inputs])

    def _kernel(self, a: Floats, b: Floats, length: float) -> Floats:
        return self._signal * matern(cdist(a, b) / length)


def matern(distances: Floats) -> Floats:
    """The Matérn 5/2 correlation."""
    r = np.sqrt(5) * distances
    return np.asarray((1 + r + r * r / 3) * np.exp(-r))
