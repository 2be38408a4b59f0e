"""From samples to an emulator."""

import os
import warnings
from collections.abc import Mapping
from concurrent.futures import Executor
from typing import Any

import numpy as np

from emulators._core.data import training
from emulators._core.errors import ResolutionWarning
from emulators._core.held_out import judge
from emulators._core.inputs import Input
from emulators._emulator import Emulator
from emulators._io.work import Work, one_thread
from emulators._methods import fit_function, given_options


def fit(
    x: Any,
    y: Any,
    method: str = "auto",
    *,
    bounds: tuple[float | None, float | None] | None = None,
    inputs: Mapping[str, Input] | None = None,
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
    """Fit an emulator of the law of y given x.

    x:        an array (N, d), or named columns (a dict or a data frame).
    y:        an array (N, R) with NaN for missing runs; a list of N arrays; an array (N,) with one
              run per row; streams (N, R, S); or `Densities`. Equal rows of x are one point.
    bounds:   known limits (low, high) of y; either may be None.
    inputs:   each input's declared range and kind; by default, what x spans.
    executor: runs the tasks. The result is the same without it.
    cache:    a folder that keeps each stage's result for later fits.
    options:  the method's own.
    """
    options = given_options(locals())
    fit_method = fit_function(method, options)
    data = training(x, y, bounds, inputs)
    with one_thread():
        fitted = fit_method(data, Work.of(executor, cache), **options)
        scores, held_out = judge(data, fitted)
    info = {"method": method, "options": options, "points": len(data), "runs": data.runs.sum()}
    info |= fitted.info | scores
    for note in info.get("grid_warnings", ()):
        warnings.warn(note, ResolutionWarning, stacklevel=2)
    return Emulator(data.inputs, _as_json(info), fitted.model, data.bounds, held_out)


def _as_json(value: Any) -> Any:
    """`value` in JSON's own types; a number that is not finite becomes None."""
    if hasattr(value, "tolist"):
        value = value.tolist()
    if isinstance(value, Mapping):
        return {str(key): _as_json(item) for key, item in value.items()}
    if isinstance(value, list | tuple | range):
        return [_as_json(item) for item in value]
    return None if isinstance(value, float) and not np.isfinite(value) else value
