"""Introduction: each point's density, by kernel estimation.

    f̂ᵢ(t) = (1 / M) Σⱼ K_h(yᵢⱼ - t),  K_h the normal density of deviation h

The sum is a convolution. So the samples are binned linearly on a finer grid, and many rows go
through one FFT. A known bound reflects the mass that would cross it.
"""

import warnings
from collections.abc import Mapping, Sequence
from functools import partial
from typing import Any

import numpy as np
from scipy import fft

from emulators._core.data import Training, checked_bounds, effective_size, finite, sample_rows
from emulators._core.densities import Densities, checked_grid
from emulators._core.errors import InputError, ResolutionWarning, as_numbers, check_choice
from emulators._core.types import Array, Bounds
from emulators._io.work import Work
from emulators._paper.smoothing import NARROWEST, RULES, bandwidths, check_grid_size, choose_grid

_BINS_PER_BANDWIDTH = 4
_TAIL = 8  # bandwidths beyond which a kernel is below rounding error
_ROWS_PER_TASK = 256


def densities(
    y: Any,
    *,
    grid: Any = None,
    bandwidth: Any = "silverman",
    bounds: tuple[float | None, float | None] | None = None,
) -> Densities:
    """Estimate the density of each row of samples, by a Gaussian kernel, on one shared grid.

    A grid that cannot show all the detail gives a `ResolutionWarning`.

    Parameters
    ----------
    y : array_like
        An array (N, R) with NaN for missing runs, a list of N arrays, streams (N, R, S), or one
        flat sample.
    grid : int or array_like, optional
        A number of points, or the evenly spaced points themselves. By default 512, doubled up to
        4,096 while the narrowest density needs it.
    bandwidth : str, float or array_like, default "silverman"
        "silverman", "scott", "sheather-jones", a number, or one number for each row.
    bounds : tuple, optional
        Known limits ``(low, high)`` of the output. Either may be None.

    Returns
    -------
    Densities
        The N estimates. No mass lies outside the bounds.

    Raises
    ------
    InputError
        If the data or an option is invalid.

    Examples
    --------
    >>> x = np.linspace(0, 1, 11)
    >>> y = np.random.default_rng(0).normal(10 * x[:, None], 1, size=(11, 200))
    >>> emulators.densities(y).values.shape
    (11, 512)
    """
    limits = checked_bounds(bounds)
    rows = sample_rows(y, limits)
    if all(np.ndim(row) == 0 for row in (y if isinstance(y, list | tuple) else np.asarray(y))):
        rows = [np.concatenate(rows)]
    for i, row in enumerate(rows):
        if not row.size:
            raise InputError(f"Row {i} of y has no finished run, so no density. Leave it out.")
    samples = [np.sort(finite(row)) for row in rows]
    effective = np.array([effective_size(row) for row in rows])
    found, notes = _estimate(samples, effective, limits, grid, bandwidth, Work())
    for note in notes:
        warnings.warn(note, ResolutionWarning, stacklevel=2)
    return found


def check_estimation(options: Mapping[str, Any]) -> None:
    """Refuse a bad `grid` or `smoothing` among a method's options."""
    grid, smoothing = options.get("grid"), options.get("smoothing", "silverman")
    if np.isscalar(grid):
        check_grid_size(grid)
    elif grid is not None:
        checked_grid(grid)
    if isinstance(smoothing, str):
        check_choice("smoothing", smoothing, RULES)
    elif (width := as_numbers("smoothing", smoothing)).ndim or not 0 < width < np.inf:
        raise InputError(
            f"smoothing must be a rule's name or one number above 0; got {smoothing!r}."
        )


def densities_of(
    data: Training, work: Work, grid: Any = None, smoothing: Any = "silverman"
) -> tuple[Densities, list[str]]:
    """A training set's densities, and warnings about detail that their grid loses."""
    if data.densities is not None:
        return data.densities, []
    grid = grid if grid is None or np.isscalar(grid) else checked_grid(grid)
    key = (data.samples, data.effective, data.bounds, grid, smoothing)
    return work.cached("densities", 1, key, partial(_estimate, *key, work))


def _estimate(
    samples: Sequence[Array], effective: Array, bounds: Bounds, wanted: Any, rule: Any, work: Work
) -> tuple[Densities, list[str]]:
    widths = bandwidths(samples, effective, rule)
    grid, kept, notes = choose_grid(samples, widths, bounds, wanted)
    step = (grid[-1] - grid[0]) / (grid.size - 1)
    widths = np.maximum(widths, NARROWEST * step)
    batches = [
        ([s.clip(*kept) for s in samples[i : i + _ROWS_PER_TASK]], widths[i : i + _ROWS_PER_TASK])
        for i in range(0, len(samples), _ROWS_PER_TASK)
    ]
    seconds = 3e-8 * (sum(s.size for s in samples) + 4 * len(samples) * grid.size)
    values = work.map(partial(_batch, grid, bounds), batches, seconds=seconds)
    return Densities(grid, np.concatenate(values), widths), notes


def _batch(grid: Array, bounds: Bounds, batch: tuple[list[Array], Array]) -> Array:
    """Rows whose bandwidths lie within a factor of two share their bins and their FFT."""
    samples, widths = batch
    step = (grid[-1] - grid[0]) / (grid.size - 1)
    places = [
        (_reflected(sample, _TAIL * width, bounds) - grid[0]) / step
        for sample, width in zip(samples, widths, strict=True)
    ]
    widths = np.minimum(widths / step, 4.0 * grid.size)  # any wider kernel is flat on the grid
    octaves = np.floor(np.log2(widths) + 1e-9)
    values = np.empty((len(samples), grid.size))
    for octave in np.unique(octaves):
        rows = np.flatnonzero(octaves == octave)
        values[rows] = _convolve([places[i] for i in rows], widths[rows], 2**octave, grid.size)
    values[values < 1e-14 * values.max(axis=1, keepdims=True)] = 0  # the FFT's rounding error
    values[:, (grid < bounds[0]) | (grid > bounds[1])] = 0
    return values


def _reflected(sample: Array, reach: float, bounds: Bounds) -> Array:
    mirrors = [2 * b - sample[abs(sample - b) < reach] for b in bounds if np.isfinite(b)]
    return np.concatenate([sample, *mirrors]) if mirrors else sample


def _convolve(places: list[Array], widths: Array, least: float, size: int) -> Array:
    """Kernel sums at 0, 1 … size - 1. Places and widths are in steps; widths < 2 × `least`."""
    fine = int(np.ceil(_BINS_PER_BANDWIDTH / least))
    pad = int(np.ceil(_TAIL * 2 * least))
    length = fft.next_fast_len((size + 2 * pad) * fine + 2, real=True)
    row = np.repeat(np.arange(len(places)), [p.size for p in places])
    place = (np.concatenate(places) + pad) * fine
    near = (place >= 0) & (place < length - 1)
    left = place[near].astype(np.intp)
    share = place[near] - left
    left += row[near] * length
    total = len(places) * length
    bins = np.bincount(left, 1 - share, total) + np.bincount(left + 1, share, total)
    # Linear binning has already added a variance of 1/6 bin², so the kernel leaves that out.
    variance = (widths[:, None] * fine) ** 2 - 1 / 6
    omega = 2 * np.pi * fft.rfftfreq(length)
    kernel = np.exp(np.maximum(-variance / 2 * omega**2, -100))
    smooth = fft.irfft(fft.rfft(bins.reshape(-1, length)) * kernel, length)
    return np.asarray(smooth[:, pad * fine : (pad + size) * fine : fine])
