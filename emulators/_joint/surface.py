"""A vector that depends on the inputs."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from emulators._core.types import Array
from emulators._gp.model import Means, Regression


@dataclass(frozen=True, eq=False)
class Surface:
    """centre (G,) + scores (C,) @ modes (C, G), with one regression for each score.

    `held_out` (N, C) has the scores at each training point as predicted without that point.
    """

    centre: Array
    modes: Array
    regressions: tuple[Regression, ...]
    held_out: Array

    @cached_property
    def _means(self) -> Means:
        return Means(self.regressions)

    def scores(self, u: Array) -> Array:
        """(T, C) at features (T, D)."""
        return self._means(u).T if self.regressions else np.empty((len(u), 0))

    def errors(self, u: Array) -> Array:
        """The deviation of each score's error, (T, C)."""
        errors = [regression.moments(u)[1] for regression in self.regressions]
        return np.reshape(errors, (len(errors), len(u))).T

    def drawn(self, u: Array, indices: tuple[int, ...], stream: int) -> Array:
        """The scores (I, T, C) of plausible truths, from the random streams after `stream`."""
        fields = np.empty((len(indices), len(u), len(self.regressions)))
        for i, regression in enumerate(self.regressions):
            fields[..., i] = regression.fields(u, indices, stream + i)
        return np.asarray(self.scores(u) + self.errors(u) * fields)

    def of(self, scores: Array) -> Array:
        return np.asarray(self.centre + scores @ self.modes)


def fixed(centre: Array, points: int) -> Surface:
    """The surface that is `centre` everywhere."""
    return Surface(centre, np.empty((0, len(centre))), (), np.empty((points, 0)))
