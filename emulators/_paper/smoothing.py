"""The resolution of kernel density estimates: rules for the bandwidth, and the shared grid.

Samples are sorted.
"""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from emulators._core.densities import checked_grid
from emulators._core.errors import InputError, as_numbers, check_choice, check_count
from emulators._core.types import Array, Bounds

NARROWEST = 0.6  # a kernel narrower than this many steps would fall between grid points
_SIZES = (512, 1024, 2048, 4096)
_LARGEST = 65536
_REACH = 4.5  # bandwidths of room beyond the extreme samples
_FENCE = 10  # outliers lie this many times the width of all the laws' bodies away from them


def deviation(sample: Array) -> float:
    return float(sample.std(ddof=1)) if sample[-1] > sample[0] else 0.0


def spread(sample: Array) -> float:
    """min(σ, IQR / 1.349), which outliers cannot inflate; σ where ties close the quartiles."""
    last = sample.size - 1
    low, high = np.interp([0.25 * last, 0.75 * last], np.arange(sample.size), sample)
    return min(deviation(sample), float(high - low) / 1.349 or np.inf)


def silverman(sample: Array, n: float) -> float:
    """0.9 min(σ, IQR / 1.349) n^(-1/5)."""
    return float(0.9 * spread(sample) * n**-0.2)


def scott(sample: Array, n: float) -> float:
    """σ n^(-1/5), the default of `scipy.stats.gaussian_kde`."""
    return float(deviation(sample) * n**-0.2)


def sheather_jones(sample: Array, n: float) -> float:
    """The two-stage plug-in rule, which keeps separate modes apart.

    h = (2 √π ψ₄ n)^(-1/5), where |ψᵣ| = ∫ ωʳ |φ(ω)|² dω / 2π is estimated from the sample's
    characteristic function φ, damped by a pilot bandwidth that ψᵣ₊₂ gives; ψ₈ is a normal law's.
    """
    scale = spread(sample)
    if not scale:
        return 0.0
    reach, bins = 40.0, 4096
    counts, _ = np.histogram((sample - sample[sample.size // 2]) / scale, bins, (-reach, reach))
    power = abs(np.fft.rfft(counts / sample.size)) ** 2
    omega = np.pi / reach * np.arange(power.size)
    psi = 105 / (32 * np.sqrt(np.pi))
    for r, kernel_at_zero in ((6, 15), (4, 3)):
        pilot = (2 * kernel_at_zero / (np.sqrt(2 * np.pi) * psi * n)) ** (1 / (r + 3))
        psi = (omega**r * np.exp(-((pilot * omega) ** 2) / 2)) @ power / reach
    return float(scale * (2 * np.sqrt(np.pi) * psi * n) ** -0.2)


RULES: dict[str, Callable[[Array, float], float]] = {
    "silverman": silverman,
    "scott": scott,
    "sheather-jones": sheather_jones,
}


def bandwidths(samples: Sequence[Array], effective: Array, rule: Any) -> Array:
    """One bandwidth per sample, from a rule's name, a number, or a number each."""
    if not isinstance(rule, str):
        given = as_numbers("The bandwidth", rule)
        if given.shape not in ((), (len(samples),)) or not (np.isfinite(given) & (given > 0)).all():
            raise InputError(
                f"The bandwidth must be {', '.join(RULES)}, a positive number, or one for each of "
                f"the {len(samples)} points; got {rule!r}."
            )
        return np.broadcast_to(given, len(samples)).copy()
    check_choice("The bandwidth rule", rule, RULES)
    found = np.array([RULES[rule](s, n) for s, n in zip(samples, effective, strict=True)])
    # A single run gives no width, so its bandwidth comes from the other points.
    lone = np.array([s.size == 1 for s in samples])
    if lone.all():
        found[:] = RULES[rule](np.sort(np.concatenate(samples)), len(samples))
    elif lone.any():
        found[lone] = np.median(found[~lone])
    return found


def check_grid_size(size: object) -> None:
    check_count("grid", size, 8, _LARGEST)


def choose_grid(
    samples: Sequence[Array], widths: Array, bounds: Bounds, wanted: Any
) -> tuple[Array, Bounds, list[str]]:
    """The grid, the range that samples are clipped to, and warnings about lost detail.

    `wanted` is a grid, a size, or None for the least of 512 … 4,096 points that is fine enough.
    """
    finest = _finest_step(samples, widths)
    kept, notes = (-np.inf, np.inf), []
    if np.ndim(wanted):
        grid = checked_grid(wanted)
        notes += _uncovered(samples, grid)
    else:
        if wanted is not None:
            check_grid_size(wanted)
        sizes = _SIZES if wanted is None else (wanted,)
        low, high = _span(samples, widths, bounds, kept)
        if high - low > finest * sizes[-1]:
            kept, notes = _without_outliers(samples)
            low, high = _span(samples, widths, bounds, kept)
        size = next((n for n in sizes if high - low <= finest * n), sizes[-1])
        grid = low + (np.arange(size) + 0.5) * ((high - low) / size)
    if (step := grid[1] - grid[0]) > finest * (1 + 1e-9):
        notes.append(
            f"A grid of {grid.size} points is too coarse for the narrowest law, which comes out "
            f"too wide; it needs about {grid.size * step / finest:.0f}. Set grid= higher, take "
            "the log of the output, or use method auto, which has no grid."
        )
    return grid, kept, notes


def _finest_step(samples: Sequence[Array], widths: Array) -> float:
    """The step at which no law gets more than about 3% wider than its own bandwidth makes it."""
    allowed = [
        max(width, scale / 4)
        for sample, width in zip(samples, widths, strict=True)
        if sample.size >= 5 and (scale := spread(sample))
    ]
    return float(min(allowed, default=np.inf) / NARROWEST)


def _span(samples: Sequence[Array], widths: Array, bounds: Bounds, kept: Bounds) -> Bounds:
    ends = np.clip([(s[0], s[-1]) for s in samples], *kept)
    # Constant samples have no width of their own, but a grid needs one.
    room = np.maximum(_REACH * widths, np.ptp(ends) / 100)
    room = np.maximum(room, 1e-9 * abs(ends).max()) if room.any() or ends.any() else room + 1e-9
    low, high = (ends[:, 0] - room).min(), (ends[:, 1] + room).max()
    return max(low, bounds[0]), min(high, bounds[1])


def _without_outliers(samples: Sequence[Array]) -> tuple[Bounds, list[str]]:
    bodies = np.array([s[[(s.size + 5) // 10, -1 - (s.size + 5) // 10]] for s in samples])
    room = _FENCE * np.ptp(bodies) or np.inf
    pooled = np.concatenate(samples)
    near = pooled[(pooled >= bodies.min() - room) & (pooled <= bodies.max() + room)]
    if near.size == pooled.size:
        return (-np.inf, np.inf), []
    return (near.min(), near.max()), [
        f"{pooled.size - near.size} outlying samples were moved to the ends of the range "
        f"{near.min():.6g} to {near.max():.6g}, so that the grid can show the rest. "
        "Means and variances leave out their distance."
    ]


def _uncovered(samples: Sequence[Array], grid: Array) -> list[str]:
    half = (grid[1] - grid[0]) / 2
    inside = np.array([np.diff(s.searchsorted([grid[0] - half, grid[-1] + half])) for s in samples])
    if not inside.all():
        raise InputError(
            f"The grid, from {grid[0]:g} to {grid[-1]:g}, holds none of the samples of a point. "
            "Widen it."
        )
    lost = sum(s.size for s in samples) - inside.sum()
    return [f"{lost} samples lie outside the grid, and their mass is left out."] if lost else []
