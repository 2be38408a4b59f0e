"""How much the runs of each training point count at a query."""

from dataclasses import dataclass

import numpy as np

from emulators._core.types import Array

_NEWTON_STEPS = 4


@dataclass(frozen=True, eq=False)
class Neighbours:
    """A normal kernel with the inverse widths `rates` (D,), over points `u` with `counts` runs.

    The weights are tilted until their centre nears the query. That removes the bias of first order
    at the edges of a design, as local linear regression does, yet keeps them positive. `slack` is
    the penalty on the tilt.
    """

    u: Array
    counts: Array
    rates: Array
    slack: float = 0.1

    def weights(self, at: Array, without: Array | None = None) -> Array:
        """(T, N), summing to 1 in each row. Row t leaves out the point `without[t]`."""
        offsets = (self.u - at.clip(0, 1)[:, None]) * self.rates
        with np.errstate(divide="ignore"):
            base = np.log(self.counts) - 0.5 * np.vecdot(offsets, offsets)
        if without is not None and np.count_nonzero(self.counts) > 1:
            base[np.arange(len(at)), without] = -np.inf
        tilt = np.zeros((len(at), len(self.rates), 1))
        weights = softmax(base)
        for _ in range(_NEWTON_STEPS):
            centre = weights[:, None] @ offsets
            about = offsets - centre
            curvature = (about.mT * weights[:, None]) @ about + self.slack * np.eye(len(self.rates))
            step = np.linalg.solve(curvature, centre.mT + self.slack * tilt)
            tilt -= step / np.sqrt(1 + (step * step).sum(axis=1, keepdims=True) / 4)
            weights = softmax(base + (offsets @ tilt)[..., 0])
        return weights


def softmax(logs: Array) -> Array:
    """Along the last axis."""
    weights = np.exp(logs - logs.max(axis=-1, keepdims=True))
    return np.asarray(weights / weights.sum(axis=-1, keepdims=True))
