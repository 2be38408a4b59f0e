"""Ragged samples, laid end to end so that sums by point are single NumPy calls."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from emulators._core.data import Training
from emulators._core.types import Array

_KNOWN = 2000  # quantiles that stand in for the samples of a known density
_MAX_RUNS_PER_VALUE = 500.0
# Points whose replicates must agree. At fewer than 10, values that recur may tie by chance.
_MIN_AGREEING, _MIN_AGREEING_DISTINCT = 10, 3


@dataclass(frozen=True, eq=False)
class Samples:
    """`counts[i]` sorted values at features `u[i]`; each counts as `worth[i]` independent runs."""

    u: Array
    values: Array
    counts: Array
    worth: Array

    @classmethod
    def of(cls, data: Training) -> "Samples":
        if data.densities is None:
            rows: Sequence[Array] = data.samples
        else:
            rows = list(data.densities.law().ppf((np.arange(_KNOWN) + 0.5) / _KNOWN))
        counts = np.array([len(row) for row in rows])
        worth = np.minimum(data.effective / counts, _MAX_RUNS_PER_VALUE)
        return cls(data.u, np.concatenate(rows), counts, worth)

    @cached_property
    def point(self) -> Array:
        """The point of each value."""
        return np.repeat(np.arange(len(self.counts)), self.counts)

    @property
    def effective(self) -> Array:
        return np.asarray(self.counts * self.worth)

    def rows(self) -> list[Array]:
        return np.split(self.values, np.cumsum(self.counts)[:-1])

    def total(self, values: Array) -> Array:
        return np.bincount(self.point, values, len(self.counts))

    def mean(self, values: Array) -> Array:
        """By point; 0 where there is no sample."""
        return np.asarray(self.total(values) / np.maximum(self.counts, 1))

    def where(self, keep: Array) -> "Samples":
        return replace(self, values=self.values[keep], counts=self.total(keep).astype(int))

    @cached_property
    def ties(self) -> tuple[Array, Array]:
        """For each value: how many at its point equal it, and its rank among those."""
        new = np.ones(len(self.values), dtype=bool)
        new[1:] = (np.diff(self.values) != 0) | (np.diff(self.point) != 0)
        group = np.cumsum(new) - 1
        return np.bincount(group)[group], np.arange(len(new)) - np.flatnonzero(new)[group]

    @property
    def deterministic(self) -> bool:
        """Whether enough points have replicates, and all of them agree."""
        distinct = len(np.unique(self.values)) == np.count_nonzero(self.counts)
        least = _MIN_AGREEING_DISTINCT if distinct else _MIN_AGREEING
        repeated = np.sum(self.counts > 1) >= np.clip(np.sum(self.counts > 0) / 2, 1, least)
        return bool(repeated and (self.ties[0] == self.counts[self.point]).all())

    def dithered(self) -> "Samples":
        """Whole numbers spread evenly over their unit cells; rounding gives them back."""
        size, rank = self.ties
        return replace(self, values=self.values + (rank + 0.5) / size - 0.5)
