"""A mixture of normal laws whose weights depend on the inputs."""

from dataclasses import dataclass

import numpy as np

from emulators._core.types import Array
from emulators._joint.neighbours import softmax


@dataclass(frozen=True, eq=False)
class NormalMixture:
    """C components in L dimensions. The logits of their weights are `terms(u) @ logits`."""

    means: Array
    covariances: Array
    logits: Array

    def weights(self, u: Array) -> Array:
        """(T, C)."""
        return softmax(terms(u) @ self.logits)


def terms(u: Array) -> Array:
    """A constant, each feature and its square: (T, 1 + 2 D)."""
    t = 2 * u.clip(0, 1) - 1
    return np.hstack([np.ones((len(u), 1)), t, t * t - 1 / 3])


def log_sum_exp(logs: Array) -> Array:
    """Along the last axis."""
    return np.asarray(np.logaddexp.reduce(logs, axis=-1))
