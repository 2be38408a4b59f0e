"""A forecast of how runs at one point would lower an emulator's error at the others.

The methods differ too much to be asked that directly, so a plain Gaussian process stands in for
them: its variance depends only on where the runs are. It is tuned to the emulator. Its length
scales follow each input's relevance and give the emulator's mean error, and weights carry the
pattern of that error across the domain.
"""

import numpy as np
from scipy.linalg import cho_factor, solve_triangular
from scipy.spatial.distance import cdist

from campaign._decide.survey import Survey
from campaign._plan import space
from campaign._plan.space import Columns, Floats
from emulators._inputs import encode, owners

T = dict(lengths=(0.15, 0.25, 0.4, 0.65, 1.0), power=1.0, floor=0.3)
_JITTER = 1e-7


class Forecast:
    """Errors are in standard deviations of the output, so one sample has unit variance."""

    def __init__(self, survey: Survey, known: Columns, samples: Floats, options: Columns) -> None:
        """There are `samples` at each of the `known` points; the next may go to any of `options`."""
        self._survey = survey
        self._signal = max(survey.variation, 0.3) ** 2
        seen, judged, offered = (self._features(x) for x in (known, survey.x, options))
        noise = np.diag(self._noise(samples))

        def explained(z: Floats, length: float) -> Floats:
            root = cho_factor(self._kernel(seen, seen, length) + noise, lower=True)[0]
            return np.asarray(solve_triangular(root, self._kernel(seen, z, length), lower=True))

        def variance(length: float) -> Floats:
            left = self._signal - (explained(judged, length) ** 2).sum(axis=0)
            return np.asarray(np.maximum(left, _JITTER * self._signal))

        # The law's error has about three parts, for location, scale and shape.
        error = survey.law_error / 1.4
        length = min(T["lengths"], key=lambda n: abs(np.sqrt(variance(n)).mean() - error))
        self.length = length
        every = np.vstack([offered, judged])
        root = explained(every, length)
        self._options = space.length(options)
        self._covariance = self._kernel(offered, every, length) - root[:, : self._options].T @ root
        self._variance = variance(length)
        errors = survey.errors + 0.05 * survey.errors.mean() + 1e-300
        self._weights = (errors / errors.mean() / np.sqrt(self._variance)) ** T["power"]
        self._weights /= self._weights @ np.sqrt(self._variance)

    def gains(self, samples: Floats) -> Floats:
        """The share of the mean error that so many samples at each option would remove."""
        cross = self._covariance[:, self._options :]
        own = np.maximum(self._covariance.diagonal(), 0) + self._noise(samples)
        return np.asarray(cross**2 @ (self._weights / np.sqrt(self._variance)) / own / 2)

    def add(self, option: int, samples: float) -> None:
        row = self._covariance[option]
        row = row / np.sqrt(max(row[option], 0) + self._noise(np.array(samples)))
        self._covariance -= np.outer(row[: self._options], row)
        left = self._variance - row[self._options :] ** 2
        self._variance = np.maximum(left, _JITTER * self._signal)

    def _noise(self, samples: Floats) -> Floats:
        return (not self._survey.exact) / samples + _JITTER * self._signal

    def _features(self, x: Columns) -> Floats:
        inputs, relevance = self._survey.emulator.inputs, self._survey.relevance
        floor = T["floor"] / max(len(relevance), 1)  # an input that seems idle may not be
        shares = np.array([relevance.get(name, 0) + floor for name in owners(inputs)])
        return np.asarray(encode(inputs, x).u * np.sqrt(shares / (1 + T["floor"])))

    def _kernel(self, a: Floats, b: Floats, length: float) -> Floats:
        """Matérn 5/2."""
        r = cdist(a, b) * (np.sqrt(5) / length)
        return np.asarray(self._signal * (1 + r + r * r / 3) * np.exp(-r))
