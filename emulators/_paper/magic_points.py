"""Modified Magic Points (MMP), the original Magic Points, and a random basis to compare with."""

import numpy as np

from emulators._core.types import Array
from emulators._io.work import Work
from emulators._paper.expansion import Basis, Expansion, worst_error
from emulators._paper.perspectives import coordinates
from emulators._paper.programs import convex_coefficients


def mmp(
    masses: Array,
    rank: int,
    omega: Array,
    distance: str,
    work: Work,
    tolerance: float | None = None,
) -> Expansion:
    """Greedily add w_q = the fᵢ that lies farthest from its approximation A_{q-1}[fᵢ].

    A[f] is the nearest convex combination of the basis. All densities lie equally far from
    A₀ = 0 in the Hellinger distance, so the first pick always goes by the norm. It stops early
    once every density is within `tolerance`.
    """

    def placed(rows: Array) -> Array:
        return rows * np.sqrt(omega) if distance == "tail" else coordinates(rows, distance)

    targets = placed(masses)
    picked = [_largest(masses**2 @ omega)]
    psi = np.ones((len(masses), 1))
    while True:
        found = Expansion(Basis(masses[picked]), psi, np.array(picked))
        if len(picked) == rank or (tolerance and worst_error(masses, found) <= tolerance):
            return found
        estimates = found.basis.combine(psi)
        gaps = ((targets - placed(estimates)) ** 2).sum(axis=1)
        gaps[picked] = -1
        picked.append(new := _largest(gaps))
        # An optimum stays one unless a step towards the new function brings it closer.
        stale = ((masses - estimates) * (masses[new] - estimates)) @ omega > 0
        stale[new] = True
        psi = np.pad(psi, ((0, 0), (0, 1)))
        rounds = 1 if tolerance else rank - len(picked) + 1
        psi[stale] = convex_coefficients(masses[stale], masses[picked], omega, work, rounds)


def magic_points(masses: Array, rank: int) -> Expansion:
    """Empirical interpolation: w_q = r / r(t_q), with r the largest residual fᵢ - I_{q-1}[fᵢ].

    t_q is where |r| peaks. I_q[f] equals f at t₁ … t_q, but need not be a density.
    """
    residuals = masses.copy()
    picked: list[int] = []
    w, psi = [], []
    while len(picked) < rank and abs(residuals).max() > 1e-13 * masses.max():
        picked.append(_largest((residuals**2).sum(axis=1)))
        worst = residuals[picked[-1]]
        point = _largest(abs(worst))
        w.append(worst / worst[point])
        psi.append(residuals[:, point].copy())
        residuals -= np.outer(psi[-1], w[-1])
    return Expansion(Basis(np.array(w)), np.column_stack(psi), np.array(picked))


def random_basis(masses: Array, rank: int, omega: Array, seed: int, work: Work) -> Expansion:
    """MMP without its greedy choice. One seed gives nested bases."""
    picked = np.random.default_rng(seed).permutation(len(masses))[:rank]
    psi = convex_coefficients(masses, masses[picked], omega, work)
    return Expansion(Basis(masses[picked]), psi, picked)


def _largest(values: Array) -> int:
    """The first of those that tie but for rounding, so that units cannot change the choice."""
    return int(np.argmax(values >= values.max() * (1 - 1e-9)))
