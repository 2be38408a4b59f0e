"""The law of an output when some inputs scatter: a weighted mixture of its laws at many points."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, cast

import numpy as np

from campaign._plan import space
from campaign._plan.space import Columns, Floats
from emulators import Emulator, Law

_CHUNK = 2048  # a law of up to this many points keeps its knots between questions
_SECTIONS, _PASSES = 8, 9  # a quantile is found to one part in 8⁹ of the points' own range
_MOST_PASSES = 40  # where a heavy tail makes that too coarse


@dataclass(frozen=True, eq=False)
class Pooled:
    """T mixtures of M laws each, which `laws` hold end to end. It answers as a `Law` of T does."""

    laws: Sequence[Law]
    weights: Floats  # (M,), and they add up to 1

    def each(self, statistic: Callable[[Law], Any]) -> Floats:
        """The statistic of every law by itself, (T, M)."""
        return np.concatenate([statistic(law) for law in self.laws]).reshape(-1, len(self.weights))

    def for_each_law(self, values: Floats) -> list[Floats]:
        """A value or a row for each mixture, repeated for its points and split as `laws` are."""
        rows = np.repeat(values, len(self.weights), axis=0)
        return np.split(rows, range(_CHUNK, len(rows), _CHUNK))

    def as_law(self) -> Law:
        return cast(Law, self)

    def mean(self) -> Floats:
        return self._means @ self.weights

    def std(self) -> Floats:
        between = (self._means - self.mean()[:, None]) ** 2
        return np.sqrt((self.each(lambda law: law.var()) + between) @ self.weights)

    def cdf(self, y: Any) -> Floats:
        return self._chance("cdf", y)

    def sf(self, y: Any) -> Floats:
        return self._chance("sf", y)

    def ppf(self, level: float) -> Floats:
        """Narrow the range of the laws' own quantiles, which must hold the mixture's."""
        own = self.each(lambda law: law.ppf(level))
        low, high, rows = own.min(axis=1), own.max(axis=1), np.arange(len(own))
        for passes in range(_MOST_PASSES):
            if passes >= _PASSES and not _is_crowded(own, low, high):
                break
            grid = np.linspace(low, high, _SECTIONS + 1, axis=1)
            inner = grid[:, 1:-1]
            is_short = self.cdf(inner) < level if level < 0.5 else self.sf(inner) > 1 - level
            section = is_short.sum(axis=1)
            low, high = grid[rows, section], grid[rows, section + 1]
        # An atom or a whole number in the last section is the quantile itself.
        inside = np.where((own >= low[:, None]) & (own <= high[:, None]), own, np.inf).min(axis=1)
        return np.asarray(np.floor(high) if self.laws[0].integer else np.minimum(inside, high))

    @cached_property
    def _means(self) -> Floats:
        return self.each(lambda law: law.mean())

    def _chance(self, method: str, y: Any) -> Floats:
        """For a number, (T,). For K thresholds, shared or in a row for each mixture, (T, K)."""
        if np.ndim(y) < 2 or len(y) == 1:
            parts = [getattr(law, method)(y) for law in self.laws]
        else:
            chunks = self.for_each_law(y)
            parts = [getattr(law, method)(c) for law, c in zip(self.laws, chunks, strict=True)]
        chances = np.concatenate(parts)
        chances = chances.reshape(-1, len(self.weights), *chances.shape[1:])
        return np.asarray(np.minimum(np.tensordot(chances, self.weights, (1, 0)), 1))


def _is_crowded(values: Floats, low: Floats, high: Floats) -> bool:
    """Whether any row has several of its `values` between its ends, and not just by rounding."""
    inside = (values >= low[:, None]) & (values <= high[:, None])
    least = values.min(axis=1, where=inside, initial=np.inf)
    most = values.max(axis=1, where=inside, initial=-np.inf)
    return bool(((inside.sum(axis=1) > 2) & (most - least > 1e-6 * abs(high))).any())


def laws_at(emulator: Emulator, x: Columns, *, widen: bool = False) -> list[Law]:
    return [emulator.predict(chunk, widen=widen) for chunk in _chunks(x)]


def plausible_pooled(emulator: Emulator, x: Columns, weights: Floats) -> Iterator[Pooled]:
    draws = zip(*(emulator.plausible_laws(chunk) for chunk in _chunks(x)), strict=True)
    return (Pooled(laws, weights) for laws in draws)


def _chunks(x: Columns) -> list[Columns]:
    return [space.take(x, slice(k, k + _CHUNK)) for k in range(0, space.length(x), _CHUNK)]
