"""The regular grid t₁ … t_M that all the densities share."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from emulators._core.densities import checked_grid
from emulators._core.errors import InputError, check_count
from emulators._core.types import Array, Bounds
from emulators._paper.smoothing import spread

NARROWEST = 0.6  # a kernel narrower than this many steps would fall between grid points
_SIZES = (512, 1024, 2048, 4096)
_LARGEST = 65536
_REACH = 4.5  # bandwidths of room beyond the extreme samples
_FENCE = 10  # outliers lie this many times the width of all the laws' bodies away from them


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
            check_count("grid", wanted, 8, _LARGEST)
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
