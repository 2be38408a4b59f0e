"""Kernel regression-based metamodel: method `kernel`.

    K_H(x, y) = exp(-(x - y)ᵀ H⁻¹ (x - y)),   αᵢ = K_H(xᵢ, x₀) / Σⱼ K_H(xⱼ, x₀)

The estimate minimises Σᵢ αᵢ d(fᵢ, f)² over the densities f:

    l2, tail      f̂₀ = Σᵢ αᵢ fᵢ
    hellinger     f̂₀ = (Σᵢ αᵢ √fᵢ)² / ∫ (Σᵢ αᵢ √fᵢ)²
    wasserstein   F̂₀⁻¹ = Σᵢ αᵢ Fᵢ⁻¹

H minimises the leave-one-out error in the same distance d.
"""

from collections.abc import Mapping
from functools import partial
from typing import Any

import numpy as np

from emulators._core.data import Training
from emulators._core.errors import check_choice, check_count
from emulators._core.inputs import width
from emulators._core.knots import stack
from emulators._core.model import Fitted
from emulators._io.work import Work
from emulators._paper import perspectives
from emulators._paper.bandwidth import select
from emulators._paper.density_estimation import check_estimation, densities_of
from emulators._paper.kernel_model import KernelRegression
from emulators._paper.own_error import support, with_own_error


def check(name: str, options: Mapping[str, Any]) -> None:
    if "distance" in options:
        check_choice("distance", options["distance"], perspectives.DISTANCES)
    if "bandwidth" in options:
        check_choice("bandwidth", options["bandwidth"], ("isotropic", "anisotropic", "adaptive"))
    if "starts" in options:
        check_count("starts", options["starts"], most=1000)
    check_estimation(options)


def fit(
    name: str,
    data: Training,
    work: Work,
    *,
    distance: str = "l2",
    bandwidth: str = "isotropic",
    starts: int = 3,
    grid: Any = None,
    smoothing: Any = "silverman",
) -> Fitted:
    densities, notes = densities_of(data, work, grid, smoothing)
    masses, edges = densities.values * densities.step, support(data, densities)
    hellinger = distance == "hellinger"
    key = (data.u, perspectives.coordinates(masses, distance), hellinger, bandwidth, starts)
    kernel = work.cached("bandwidth", 1, key, partial(select, *key, work))
    if distance == "wasserstein":
        quantiles = perspectives.quantile_functions(masses)
        model = KernelRegression(kernel, quantiles, edges, levels=perspectives.LEVELS)
    else:
        model = KernelRegression(kernel, np.sqrt(masses) if hellinger else masses, edges, hellinger)
    held_out = None
    if len(data) > 1:
        chunks = np.array_split(np.arange(len(data)), len(data) // 512 + 1)
        held_out = stack([model.knots(data.u[own], own) for own in chunks])
    names = np.repeat(list(data.inputs), [width(kind) for kind in data.inputs.values()])
    info = {
        "summary": f"Kernel regression of {len(data)} densities in the {distance} distance, with "
        f"an {bandwidth} bandwidth chosen by leave-one-out.",
        "bandwidth": {name: kernel.h[names == name].squeeze() for name in names.tolist()},
        "grid": densities.grid.size,
        "grid_warnings": notes,
    }
    return with_own_error(data, model, held_out, info)
