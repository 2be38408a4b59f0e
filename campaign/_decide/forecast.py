"""A forecast of how runs at one point would lower an emulator's error at the others.

The methods differ too much to be asked that directly, so a plain Gaussian process stands in for
them: its variance depends only on where the runs are. It is tuned to the emulator. Its length
scales follow each input's relevance and give the emulator's mean error, and weights carry the
pattern of that error across the domain.
"""

import numpy as np
from scipy.linalg import cholesky, solve_triangular
from scipy.spatial.distance import cdist

from campaign._decide.survey import Survey
from campaign._plan.space import Columns, Floats

_LENGTHS = (0.15, 0.25, 0.4, 0.65, 1.0, 1.6, 2.5, 4.0)
_IDLE = 0.3  # relevance shared out equally, since an input that seems idle may not be
_PARTS = 1.4  # the law's error over that of its location alone; scale and shape add theirs
_JITTER = 1e-7


class Forecast:
    """Errors are in standard deviations of the output, so one sample has unit variance."""

    def __init__(self, survey: Survey, known: Columns, samples: Floats, options: Columns) -> None:
        """There are `samples` at each `known` point, and more may go to any of the `options`."""
        self._survey = survey
        self._signal = max(survey.variation, 0.3) ** 2
        seen, judged, offered = (self._features(x) for x in (known, survey.x, options))
        noise = np.diag(self._noise(samples))

        def explained(z: Floats, length: float) -> Floats:
            root = cholesky(self._kernel(seen, seen, length) + noise, lower=True)
            return np.asarray(solve_triangular(root, self._kernel(seen, z, length), lower=True))

        # A long scale sends every run to the corners, unless the signal dwarfs the noise.
        longest = max(np.sqrt(survey.variation), 1)
        variances = {
            length: self._floored(self._signal - (explained(judged, length) ** 2).sum(axis=0))
            for length in _LENGTHS
            if length <= longest
        }
        error = survey.law_error / _PARTS
        length = min(variances, key=lambda n: abs(np.sqrt(variances[n]).mean() - error))
        every = np.vstack([offered, judged])
        root, self._options = explained(every, length), len(offered)
        self._covariance = self._kernel(offered, every, length) - root[:, : len(offered)].T @ root
        self._variance = variances[length]
        errors = survey.errors + (0.05 * survey.errors.mean() or 1)
        self._weights = errors / errors.sum() / np.sqrt(self._variance)

    def gains(self, samples: float) -> Floats:
        """The share of the mean error that so many samples at each option would remove."""
        cross = self._covariance[:, self._options :]
        own = np.maximum(self._covariance.diagonal(), 0) + self._noise(samples)
        return np.asarray(cross**2 @ (self._weights / np.sqrt(self._variance)) / own / 2)

    def add(self, option: int, samples: float) -> None:
        row = self._covariance[option]
        row = row / np.sqrt(max(row[option], 0) + self._noise(samples))
        self._covariance -= np.outer(row[: self._options], row)
        self._variance = self._floored(self._variance - row[self._options :] ** 2)

    def _floored(self, variance: Floats) -> Floats:
        return np.maximum(variance, _JITTER * self._signal)

    def _noise(self, samples: Floats | float) -> Floats:
        return np.asarray((not self._survey.exact) / samples + _JITTER * self._signal)

    def _features(self, x: Columns) -> Floats:
        inputs, relevance = self._survey.emulator.inputs, self._survey.relevance
        floor = _IDLE / max(len(relevance), 1)
        weights = {name: np.sqrt((relevance.get(name, 0) + floor) / (1 + _IDLE)) for name in inputs}
        return np.hstack([inputs[name].encode(x[name]) * weights[name] for name in inputs])

    def _kernel(self, a: Floats, b: Floats, length: float) -> Floats:
        """Matérn 5/2."""
        r = np.sqrt(5) * cdist(a, b) / length
        return np.asarray(self._signal * (1 + r + r * r / 3) * np.exp(-r))
