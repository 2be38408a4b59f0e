"""Conclusion: norms that care for the tails, and the Wasserstein distance."""

import numpy as np

from emulators._core.densities import cell_knots
from emulators._core.knots import quantile
from emulators._core.types import Array

DISTANCES = ("l2", "hellinger", "tail", "wasserstein")

_TAILS = np.geomspace(1e-7, 1 / 256, 20, endpoint=False)
LEVELS = np.concatenate([[0], _TAILS, np.arange(1, 256) / 256, 1 - _TAILS[::-1], [1]])


def tail_weights(masses: Array) -> Array:
    """ω of the norm ‖f‖² = ∫ f² ω, with ω = 1 / (4 F̄ (1 - F̄)) as in the Anderson-Darling test.

    F̄ is the distribution function of the mean density. ω is 1 at its median and at most 250.
    """
    mean = masses.mean(axis=0)
    below = np.cumsum(mean) - mean / 2
    return np.asarray(0.25 / np.maximum(below * (1 - below), 1e-3))


def quantile_functions(masses: Array) -> Array:
    """Each density's quantiles at LEVELS, on a scale where the grid spans 0 to 1."""
    cells = np.linspace(0, 1, masses.shape[1] + 1)
    return quantile(cell_knots(cells, masses), LEVELS.clip(1e-9, 1 - 1e-9)[None])


def coordinates(masses: Array, distance: str) -> Array:
    """Rows whose Euclidean distances are proportional to the named one between the densities.

    The 2-Wasserstein distance is the L2 distance between quantile functions.
    """
    if distance == "hellinger":
        return np.asarray(np.sqrt(masses))
    if distance == "tail":
        return np.asarray(masses * np.sqrt(tail_weights(masses)))
    if distance == "wasserstein":
        return np.asarray(quantile_functions(masses) * np.sqrt(np.gradient(LEVELS)))
    return masses
