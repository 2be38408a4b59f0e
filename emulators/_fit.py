"""From samples to an emulator."""

import os
import warnings
from collections.abc import Mapping
from concurrent.futures import Executor
from typing import Any

import numpy as np

from emulators import _methods
from emulators._core import held_out as _held_out
from emulators._core.data import Training, training
from emulators._core.errors import ResolutionWarning
from emulators._core.inputs import Input
from emulators._core.law import law_of
from emulators._core.model import Fitted
from emulators._core.verdict import judge, wasserstein
from emulators._emulator import Emulator
from emulators._io.work import Work, one_thread


def fit(
    x: Any,
    y: Any,
    method: str = "auto",
    *,
    bounds: tuple[float | None, float | None] | None = None,
    inputs: Mapping[str, Input] | None = None,
    executor: Executor | None = None,
    cache: str | os.PathLike[str] | None = None,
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
    fit_method = _methods.method(method, options)
    data = training(x, y, bounds, inputs)
    with one_thread():
        fitted = fit_method(data, Work.of(executor, cache), **options)
        info = {
            "method": method,
            "options": options,
            "points": len(data),
            "runs": data.runs.sum(),
            **fitted.info,
        }
        if "verdict" not in info:
            info |= judge(data, fitted)
        held_out = _kept(data, fitted)
    for note in info.get("grid_warnings", ()):
        warnings.warn(note, ResolutionWarning, stacklevel=2)
    return Emulator(data.inputs, plain(info), fitted.model, data.bounds, held_out)


def _kept(data: Training, fitted: Fitted) -> _held_out.HeldOutSample | None:
    if fitted.held_out is None:
        return None
    law = law_of(fitted.held_out, whole=fitted.model.whole, bounds=data.bounds)
    return _held_out.sample(data.u, fitted.held_out, wasserstein(data, law)[0])


def plain(value: Any) -> Any:
    """`value` in JSON's own types; a number that is not finite becomes None."""
    if hasattr(value, "tolist"):
        value = value.tolist()
    if isinstance(value, Mapping):
        return {str(key): plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple | range):
        return [plain(item) for item in value]
    return None if isinstance(value, float) and not np.isfinite(value) else value
