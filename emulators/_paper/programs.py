"""The convex quadratic programs of MMP and AQM.

Per density:   min ‖fᵢ - Σₖ ψₖ wₖ‖²  over ψ ≥ 0, Σₖ ψₖ = 1,  by Goldfarb and Idnani's method.
"""

from functools import partial

import numpy as np
import quadprog

from emulators._core.types import Array
from emulators._io.work import Work

RIDGE = 1e-10  # equal basis functions make the Gram matrix singular, which quadprog refuses
_TASK_SECONDS = 0.15  # a shorter task costs a scheduler a fair share of what it computes


def convex_coefficients(
    masses: Array, w: Array, omega: Array, work: Work, rounds: int = 1
) -> Array:
    """ψ (N, q), in the norm weighted by `omega`. The caller expects to ask `rounds` times."""
    weighted = w * omega
    gram = weighted @ w.T
    scale = np.trace(gram) / len(w)
    gram = gram / scale + RIDGE * np.eye(len(w))
    linear = masses @ (weighted.T / scale)
    seconds = len(masses) * (1e-5 + 5e-8 * len(w) ** 2)
    batches = np.array_split(linear, np.clip(round(seconds / _TASK_SECONDS), 1, len(linear)))
    return np.concatenate(work.map(partial(_solve, gram), batches, seconds=rounds * seconds))


def _solve(gram: Array, linear: Array) -> Array:
    """argmin ½ ψᵀ gram ψ - aᵀ ψ on the simplex, for each row a of `linear`."""
    rank = len(gram)
    if rank == 1:
        return np.ones_like(linear)
    constraints, limits = np.column_stack([np.ones(rank), np.eye(rank)]), np.eye(rank + 1)[0]
    root = np.triu(np.linalg.inv(np.linalg.cholesky(gram).T))  # shared by all the rows
    psi = np.array([quadprog.solve_qp(root, a, constraints, limits, 1, True)[0] for a in linear])
    psi[psi < 1e-12] = 0  # what rounding leaves of an active constraint
    return np.asarray(psi / psi.sum(axis=1, keepdims=True))


def onto_simplex(target: Array, omega: Array) -> Array:
    """argmin Σⱼ ωⱼ (wⱼ - targetⱼ)² over w ≥ 0, Σⱼ wⱼ = 1.

    The optimum is wⱼ = max(targetⱼ - τ / ωⱼ, 0). Sorting gives the τ that makes it sum to 1.
    """
    order = np.argsort(-target * omega)
    tau = ((np.cumsum(target[order]) - 1) / np.cumsum(1 / omega[order])).max()
    w = np.maximum(target - tau / omega, 0)
    return np.asarray(w / w.sum())
