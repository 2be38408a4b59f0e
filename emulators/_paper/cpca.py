"""Constrained Principal Component Analysis (CPCA), and the log-FPCA that it is set against.

    f̂ᵢ = f̄ + Σₖ ⟨fᵢ - f̄, wₖ⟩ wₖ,   wₖ the leading orthonormal components of the fᵢ - f̄

CPCA, after Kneip and Utikal, then reads negative values as 0 and normalises. Log-FPCA, after
Delicado, expands log fᵢ: its approximations are positive, but their integral is not 1.
"""

import numpy as np

from emulators._core.types import Array
from emulators._paper.expansion import Basis, Expansion

_FLOOR_MASS = 1e-3  # spread over the grid before the log, since densities are 0 in places


def cpca(masses: Array, rank: int, omega: Array, log: bool = False) -> Expansion:
    """PCA of the masses, or of their logs, in the inner product ⟨f, g⟩ = Σⱼ fⱼ gⱼ ωⱼ."""
    floor = _FLOOR_MASS / masses.shape[1] if log else 0.0
    rows = np.log(masses + floor) if log else masses
    mean = rows.mean(axis=0)
    centred = (rows - mean) * np.sqrt(omega)
    w = np.linalg.svd(centred, full_matrices=False)[2][:rank]
    ramp = np.linspace(1, 2, w.shape[1])  # fixes the sign even of an antisymmetric component
    w *= np.where(w**3 @ ramp < 0, -1, 1)[:, None]
    return Expansion(Basis(w / np.sqrt(omega), mean, floor), centred @ w.T)
