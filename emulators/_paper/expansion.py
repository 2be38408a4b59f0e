"""Functional decomposition-based metamodel: f̂ = Σₖ ψₖ wₖ, and its predictions."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from emulators._core.densities import cell_knots
from emulators._core.knots import Knots
from emulators._core.types import Array
from emulators._gp.model import Regression

ZERO_SHARE = 0.01  # added to each coefficient before its log is taken, since many are 0


@dataclass(frozen=True, eq=False)
class Basis:
    """Functions `w` (q, G), around `mean` if they are principal components.

    With a `floor`, they expand log(f + floor) and not f.
    """

    w: Array
    mean: Array | None = None
    floor: float = 0.0

    def combine(self, psi: Array) -> Array:
        """The approximations as the method gives them, which need not be densities."""
        rows = psi @ self.w if self.mean is None else self.mean + psi @ self.w
        return np.asarray(np.exp(rows.clip(max=50)) - self.floor if self.floor else rows)

    def masses(self, psi: Array) -> Array:
        return clip_and_renormalise(self.combine(psi))


@dataclass(frozen=True, eq=False)
class Expansion:
    """A basis, the coefficients `psi` (N, q), and which densities were `picked` for it, if any."""

    basis: Basis
    psi: Array
    picked: Array | None = None


def worst_error(masses: Array, found: Expansion) -> float:
    """The largest ‖fᵢ - f̂ᵢ‖ / ‖fᵢ‖ in L2."""
    gaps = np.linalg.norm(masses - found.basis.masses(found.psi), axis=1)
    return float((gaps / np.linalg.norm(masses, axis=1)).max())


def clip_and_renormalise(rows: Array) -> Array:
    """Negative values become 0 and each row is scaled to sum to 1; evenly, if nothing is left."""
    rows = rows.clip(0)
    rows[~rows.any(axis=1)] = 1
    return np.asarray(rows / rows.sum(axis=1, keepdims=True))


def to_aitchison(psi: Array) -> Array:
    """The centred log ratio, zₖ = log ψₖ - mean(log ψ), which frees the simplex's constraints."""
    logs = np.log(psi + ZERO_SHARE)
    return np.asarray(logs - logs.mean(axis=1, keepdims=True))


def from_aitchison(z: Array, zero_share: float = ZERO_SHARE) -> Array:
    shares = clip_and_renormalise(np.exp(z - z.max(axis=1, keepdims=True)))
    return clip_and_renormalise(shares * (1 + zero_share * z.shape[1]) - zero_share)


@dataclass(frozen=True, eq=False)
class RegressedExpansion:
    """One regression per coefficient. `constraint` is "none", "clip" or "aitchison"."""

    basis: Basis
    regressions: Sequence[Regression]
    constraint: str
    edges: Array
    zero_share: float = ZERO_SHARE

    def knots(self, u: Array) -> Knots:
        return self.knots_of(np.column_stack([each.mean(u) for each in self.regressions]))

    def knots_of(self, regressed: Array) -> Knots:
        if self.constraint == "clip":
            regressed = clip_and_renormalise(regressed)
        elif self.constraint == "aitchison":
            regressed = from_aitchison(regressed, self.zero_share)
        return cell_knots(self.edges, self.basis.masses(regressed))
