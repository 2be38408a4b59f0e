"""Which plausible functions to draw, and the work that all draws at the same points share."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, TypeVar

import numpy as np

from emulators._core.types import Array
from emulators._gp.model import Regression

Result = TypeVar("Result")
_MOST_ROWS = 40_000  # points whose shared work is kept; each takes under a kilobyte per part


class SharedWork:
    """What draws have worked out at the latest sets of points, for the next draws there."""

    def __init__(self) -> None:
        self._known: dict[bytes, dict[int, Any]] = {}
        self._rows = 0

    def at(self, u: Array) -> dict[int, Any]:
        if (found := self._known.get(key := u.tobytes())) is None:
            if self._rows > _MOST_ROWS:
                self._known, self._rows = {}, 0
            self._rows += max(len(u), 100)
            found = self._known[key] = {}
        return found

    def __reduce__(self) -> tuple[Any, ...]:
        return SharedWork, ()  # its keys are the ids of objects, which a copy does not share


@dataclass(frozen=True, eq=False)
class Draws:
    """Selects plausible true functions. Their values at T points follow one another, as (I × T,).

    `stream` numbers the random stream, so that different regressions err independently.
    """

    indices: tuple[int, ...]
    shared: dict[int, Any]
    stream: int = 0

    def after(self, streams: int) -> "Draws":
        return replace(self, stream=self.stream + streams)

    def once(self, owner: object, compute: Callable[[], Result]) -> Result:
        """`compute()`, or what it gave for `owner` at these points before."""
        if id(owner) not in self.shared:
            self.shared[id(owner)] = compute()
        found: Result = self.shared[id(owner)]
        return found

    def repeated(self, values: Array) -> Array:
        """The same T rows for every draw."""
        return np.tile(values, (len(self.indices),) + (1,) * (values.ndim - 1))

    def moments(self, regression: Regression, u: Array) -> tuple[Array, Array]:
        return self.once(regression, lambda: regression.moments(u))

    def errors(self, regression: Regression, u: Array) -> Array:
        """At features (T, D), or (I, T, D) if each draw has its own."""
        if u.ndim == 2:
            deviation = self.moments(regression, u)[1]
        else:
            deviation = regression.moments(u.reshape(-1, u.shape[2]))[1].reshape(u.shape[:2])
        return np.ravel(deviation * regression.fields(u, self.indices, self.stream))

    def of(self, regression: Regression, u: Array) -> Array:
        best = self.repeated(self.moments(regression, u)[0])
        return np.asarray(best + self.errors(regression, u))
