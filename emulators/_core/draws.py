"""Plausible laws, computed many at a time.

At a few points, the time goes into calling NumPy and not into arithmetic. So the draws are made
in one batch, and a question that is put to two of them is answered for all.
"""

from collections.abc import Callable, Iterator, Sequence
from functools import cached_property, partial
from typing import Any

import numpy as np

from emulators._core.errors import as_numbers
from emulators._core.knots import Knots
from emulators._core.law import CHUNK, Law
from emulators._core.types import Array, Bounds

_MOST_VALUES = 256  # in an argument whose answers are shared


def drawn_laws(
    source: Callable[[Array, Sequence[int]], Knots],
    u: Array,
    order: Sequence[int],
    *,
    single: bool,
    whole: bool,
    bounds: Bounds,
) -> Iterator[Law]:
    """The law at `u` for each index in `order`. `source(u, indices)` is as `model.draws`."""
    size = CHUNK // max(len(u), 1)
    if size < 2 or not len(u):
        for index in order:
            one = partial(_one_draw, source, index)
            yield Law(one, u, single=single, whole=whole, bounds=bounds)
        return
    for start in range(0, len(order), size):
        batch = _Batch(source, u, order[start : start + size], whole, bounds)
        for first in range(0, batch.count, len(u)):
            yield _Drawn(batch, slice(first, first + len(u)), single)


def _one_draw(source: Callable[[Array, Sequence[int]], Knots], index: int, u: Array) -> Knots:
    return source(u, [index])


class _Batch:
    """Several draws at the same points, one after another, and the answers that they share."""

    def __init__(
        self,
        source: Callable[[Array, Sequence[int]], Knots],
        u: Array,
        indices: Sequence[int],
        whole: bool,
        bounds: Bounds,
    ) -> None:
        self._make = partial(source, u, indices)
        self.count = len(indices) * len(u)
        self.law = Law(self.take, np.arange(self.count), whole=whole, bounds=bounds)
        self.answers: dict[Any, Array | None] = {}

    @cached_property
    def _knots(self) -> Knots:
        return self._make()

    def take(self, rows: Array) -> Knots:
        return self._knots.take(rows)


class _Drawn(Law):
    """One draw of a batch."""

    def __init__(self, batch: _Batch, rows: slice, single: bool) -> None:
        law = batch.law
        super().__init__(
            batch.take, law._rows[rows], single=single, whole=law._whole, bounds=law._bounds
        )
        self._batch, self._own = batch, rows

    @cached_property
    def _moments(self) -> Array:
        return self._batch.law._moments[self._own]

    def _answer(self, question: Callable[[Knots, Array], Array], argument: Any) -> Any:
        values, shared = as_numbers("The argument", argument), self._batch.answers
        alike = values.ndim < 2 or (values.shape[:-1] == (1,) and not self._single)  # at all points
        if not alike or values.size > _MOST_VALUES:
            return super()._answer(question, values)
        key = (question.__name__, values.shape, values.tobytes())
        if key not in shared:
            shared[key] = None
            return super()._answer(question, values)
        if (answers := shared[key]) is None:
            answers = shared[key] = self._batch.law._answer(question, values)
        return answers[self._own.start if self._single else self._own].copy()
