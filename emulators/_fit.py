"""From samples to an emulator."""

import os
import warnings
from collections.abc import Mapping
from concurrent.futures import Executor
from typing import Any

import numpy as np

from emulators._core.coverage import coverage_of
from emulators._core.data import gather
from emulators._core.errors import CautionWarning, ResolutionWarning
from emulators._core.inputs import Input, encode
from emulators._emulator import Emulator
from emulators._io.work import Work, one_thread
from emulators._methods import fit_function, given_options
from emulators._verdict import design_cautions, gap_of, judge

# With this share of the points run, a gap is the design's own, and more points cure it. With less,
# the runs there may have failed, and it gets a caution.
_ALL_RUN = 0.95


def fit(
    x: Any,
    y: Any,
    method: str = "auto",
    *,
    bounds: tuple[float | None, float | None] | None = None,
    valid: tuple[float | None, float | None] | None = None,
    inputs: Mapping[str, Input] | None = None,
    region: Any = None,
    executor: Executor | None = None,
    cache: str | os.PathLike[str] | None = None,
    rank: int | None = None,
    tolerance: float | None = None,
    coefficients: str | None = None,
    distance: str | None = None,
    bandwidth: str | None = None,
    starts: int | None = None,
    start: str | None = None,
    sweeps: int | None = None,
    grid: Any = None,
    smoothing: str | float | None = None,
    **options: Any,
) -> Emulator:
    """Fit an emulator of the distribution of `y` given `x`.

    The arguments from `rank` on are options of particular methods. Giving one to a method that
    does not have it is an error.

    Parameters
    ----------
    x : array_like, dict or DataFrame
        The inputs: an array (N, d), or named columns. Rows that are equal, or equal to six
        digits, are one point.
    y : array_like or Densities
        The runs: an array (N, R) with NaN for missing runs; a list of N arrays; an array (N,)
        with one run for each row; streams (N, R, S); or known `Densities`.
    method : str, default "auto"
        "auto"; one of its members, "shape", "warped" or "mixture"; or one of the paper's methods,
        "kernel", "cpca", "mmp" or "aqm".
    bounds : tuple, optional
        Known limits ``(low, high)`` of the output. Either may be None.
    valid : tuple, optional
        The range ``(low, high)`` of a sound run; either end may be None. A run with a value
        outside counts as failed. Without it, a run far beyond the others' tail is left out, with
        a `CautionWarning`.
    inputs : dict of str to Input, optional
        The range and kind of each input. By default, what `x` spans.
    region : array_like, dict or DataFrame, optional
        Points, in a form of `x`, that are spread over the inputs that matter, as under a
        constraint. The verdict speaks for these; by default, for the whole of the ranges.
    executor : concurrent.futures.Executor, optional
        Runs the work in parallel. The result is the same without it.
    cache : str or path, optional
        A folder that keeps the result of each stage for later calls.
    rank : int, optional
        For cpca, mmp and aqm: the number of basis functions, 10 by default.
    tolerance : float, optional
        For cpca, mmp and aqm: use the lowest rank that approximates every density within this
        relative error.
    coefficients : {"principal", "clip", "aitchison"}, optional
        For cpca, mmp and aqm: regress the expansion's principal components (the default); or the
        coefficients, then clip and renormalise them; or their centred log ratios.
    distance : {"l2", "tail", "hellinger", "wasserstein"}, optional
        The distance between densities, "l2" by default. kernel and mmp take all four; cpca and
        aqm take the first two.
    bandwidth : {"isotropic", "anisotropic", "adaptive"}, optional
        For kernel: the form of the bandwidth over the inputs, "isotropic" by default.
    starts : int, optional
        For kernel: the number of starts in the search for the bandwidth, 3 by default.
    start : {"uniform", "mmp"}, optional
        For aqm: the first basis, "uniform" by default.
    sweeps : int, optional
        For aqm: the number of alternating minimisations, 20 by default.
    grid : int or array_like, optional
        The grid on which densities are estimated, as in `densities`. auto and its members use
        none.
    smoothing : str or float, optional
        The bandwidth of those density estimates: "silverman" (the default), "scott",
        "sheather-jones" or a number.
    **options
        Any other name raises `InputError`, with the nearest known option as a hint.

    Returns
    -------
    Emulator
        The fitted emulator. Its `info` has the held-out error, a verdict and any cautions.

    Raises
    ------
    InputError
        If the data or an option is invalid.

    Examples
    --------
    >>> x = np.linspace(0, 1, 11)
    >>> y = np.random.default_rng(0).normal(10 * x[:, None], 1, size=(11, 200))
    >>> emulator = emulators.fit({"load": x}, y, "kernel")
    >>> round(emulator.predict({"load": 0.5}).mean())
    5
    """
    options = given_options(locals())
    fit_method = fit_function(method, options)
    data, points = gather(x, y, bounds, inputs, valid)
    at = None if region is None else encode(data.inputs, region).u
    share_run = float(np.mean(points >= 0))
    with one_thread():
        fitted = fit_method(data, Work.of(executor, cache))
        coverage = coverage_of(data, share_run)
        gap = gap_of(data, fitted, coverage, at)
        scores, held_out = judge(data, fitted, at, gap if share_run > _ALL_RUN else None)
    info = {"method": method, "options": options, "points": len(data), "runs": data.runs.sum()}
    info |= fitted.info | scores
    gaps = design_cautions(data, None if share_run > _ALL_RUN else gap)
    # An output with no noise has no tails to be unsure of.
    info["rarest_chance"] = min(1 / data.effective.sum(), 0.04) if scores["noise"] else 0.0
    info["cautions"] = [*data.cautions, *fitted.info.get("cautions", ()), *gaps]
    for caution in info["cautions"]:
        warnings.warn(caution, CautionWarning, stacklevel=2)
    for note in info.get("grid_warnings", ()):
        warnings.warn(note, ResolutionWarning, stacklevel=2)
    return Emulator(data.inputs, as_json(info), fitted.model, data.bounds, held_out, coverage)


def as_json(value: Any) -> Any:
    """`value` in JSON's own types; a number that is not finite becomes None."""
    if hasattr(value, "tolist"):
        value = value.tolist()
    if isinstance(value, Mapping):
        return {str(key): as_json(item) for key, item in value.items()}
    if isinstance(value, list | tuple | range):
        return [as_json(item) for item in value]
    return None if isinstance(value, float) and not np.isfinite(value) else value
