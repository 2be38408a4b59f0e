"""Metamodelling of the decomposition's coefficients: methods `cpca`, `mmp` and `aqm`.

    f̂ₓ = Σₖ ψ̂ₖ(x) wₖ,   with Gaussian processes for the coefficients

With coefficients="clip", as in the paper, each ψₖ has a process; negative ψ̂ₖ become 0 and the rest
are scaled to sum to 1. With "aitchison", the processes model the centred log ratio of ψ. CPCA's
coefficients are free, so there the choice falls on the density: it is clipped, or its log is what
gets expanded.

Basis functions that look alike leave ψ far from unique: it jumps between neighbouring points while
Σₖ ψₖ wₖ hardly moves, and clipping then breaks the cancellation of its errors. So by default
("principal") the processes model the principal components of the expansion, and the density is
what gets clipped.
"""

from collections.abc import Mapping
from functools import partial
from typing import Any

import numpy as np

from emulators._core.data import Training
from emulators._core.errors import check_choice
from emulators._core.model import Fitted
from emulators._core.types import Array
from emulators._gp.fitting import regress
from emulators._gp.kernel import ROUGH
from emulators._gp.likelihood import Form
from emulators._gp.model import Regression
from emulators._io.work import Work
from emulators._paper.decomposition import Options, expand, tolerance_warnings
from emulators._paper.density_estimation import check_estimation, densities_of
from emulators._paper.expansion import (
    Basis,
    Expansion,
    RegressedExpansion,
    to_aitchison,
    worst_error,
)
from emulators._paper.own_error import support, with_own_error


def check(name: str, options: Mapping[str, Any]) -> None:
    Options(name, **{key: value for key, value in options.items() if key in Options.__match_args__})
    if "coefficients" in options:
        check_choice("coefficients", options["coefficients"], ("principal", "clip", "aitchison"))
    check_estimation(options)


def fit(
    name: str,
    data: Training,
    work: Work,
    *,
    rank: int | None = None,
    tolerance: float | None = None,
    coefficients: str = "principal",
    distance: str = "l2",
    start: str = "uniform",
    sweeps: int = 20,
    grid: Any = None,
    smoothing: Any = "silverman",
) -> Fitted:
    basis = "log-fpca" if (name, coefficients) == ("cpca", "aitchison") else name
    options = Options(basis, rank, tolerance, distance, start, sweeps)
    densities, notes = densities_of(data, work, grid, smoothing)
    masses = densities.values * densities.step
    found = expand(masses, options, work)
    rank, error = len(found.basis.w), worst_error(masses, found)
    if coefficients == "principal":
        found = _rotated(found)
    constraint = coefficients if found.basis.mean is None else "none"
    targets = to_aitchison(found.psi) if constraint == "aitchison" else found.psi
    compute = partial(_regress_all, data.u, targets, work)
    regressions, left_out = work.cached("coefficients", 3, (data.u, targets), compute)
    model = RegressedExpansion(found.basis, regressions, constraint, support(data, densities))
    summary = (
        f"{options.method.upper()} of {len(data)} densities on {rank} functions, which "
        f"hold the worst of them to {error:.0%} in L2. Gaussian processes predict the "
        f"coefficients ({coefficients})."
    )
    info = {
        "summary": " ".join([summary, *tolerance_warnings(options, rank, error)]),
        "rank": rank,
        "decomposition_error": error,
        "grid": densities.grid.size,
        "grid_warnings": notes,
    }
    return with_own_error(data, model, model.knots_of(left_out) if len(data) > 1 else None, info)


def _rotated(found: Expansion) -> Expansion:
    """The same approximations, on the principal components of their distribution functions."""
    w, centre = found.basis.w, found.psi.mean(axis=0)
    scores, sizes, _ = np.linalg.svd((found.psi - centre) @ w.cumsum(axis=1), full_matrices=False)
    scores = scores[:, : max(np.sum(sizes > 1e-6 * sizes[0] + 1e-12), 1)]
    scores = scores * np.copysign(1, np.cos(np.arange(len(scores))) @ scores)  # a fixed sign
    basis = Basis(scores.T @ (found.psi - centre) @ w, found.basis.combine(centre))
    return Expansion(basis, scores)


def _regress_all(u: Array, targets: Array, work: Work) -> tuple[tuple[Regression, ...], Array]:
    """The regressions, and each point's coefficients (N, q) as predicted without it."""
    seconds = targets.shape[1] * (0.02 + 2e-6 * min(len(u), 2000) ** 2)
    found = work.map(partial(_regress, u), np.ascontiguousarray(targets.T), seconds=seconds)
    return tuple(model for model, _ in found), np.column_stack([left for _, left in found])


def _regress(u: Array, target: Array) -> tuple[Regression, Array]:
    # A coefficient peaks where the law passes over its basis function.
    found = regress(u, target, forms=(Form(ROUGH, sharp=True),))
    return found.model, found.held_out
