"""Alternate Quadratic Minimizations (AQM).

    min ½ ‖F - Ψ W‖²   over Ψ, W ≥ 0 whose rows each sum to 1

A sweep minimises over each ψᵢ, then over each wₖ in turn. The Hessian in wₖ is ‖Ψ·ₖ‖² times the
identity, so that program is a projection on the simplex and needs no solver:

    wₖ ← projection of  wₖ + Ψ·ₖᵀ (F - Ψ W) / ‖Ψ·ₖ‖²
"""

import numpy as np

from emulators._core.types import Array
from emulators._io.work import Work
from emulators._paper.expansion import Basis, Expansion
from emulators._paper.programs import convex_coefficients, onto_simplex


def uniform_start(masses: Array, rank: int) -> Expansion:
    """The paper's start. With equal basis functions, equal coefficients are already optimal."""
    count, size = masses.shape
    return Expansion(Basis(np.full((rank, size), 1 / size)), np.full((count, rank), 1 / rank))


def aqm(masses: Array, start: Expansion, omega: Array, sweeps: int, work: Work) -> Expansion:
    """`start` has optimal coefficients for its basis, which is the first half of a sweep."""
    w, psi = start.basis.w.copy(), start.psi
    for sweep in range(sweeps):
        if sweep:
            psi = convex_coefficients(masses, w, omega, work, sweeps - sweep)
        gram, linear = psi.T @ psi, psi.T @ masses
        for k in np.flatnonzero(gram.diagonal() > 1e-16):  # an unused function stays as it is
            w[k] = onto_simplex(w[k] + (linear[k] - gram[k] @ w) / gram[k, k], omega)
    return Expansion(Basis(w), psi)
