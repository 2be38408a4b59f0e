"""From the runs of several outputs and curves to a joint emulator."""

import os
import warnings
from collections.abc import Mapping
from concurrent.futures import Executor
from dataclasses import replace
from typing import Any

import numpy as np

from emulators._core.coverage import coverage_of
from emulators._core.data import training
from emulators._core.errors import CautionWarning, ExtrapolationWarning, InputError
from emulators._core.inputs import Input
from emulators._emulator import Emulator
from emulators._fit import as_json, fit
from emulators._io.work import Work, one_thread
from emulators._joint.fitting import checks
from emulators._joint.fitting.model import fit_model, thinned
from emulators._joint.runs import Runs, check_names, gathered
from emulators._joint_emulator import JointEmulator

_VERSION = 3  # of the algorithm, for the cache
_SCORES = ("error", "noise", "verdict")
_VERDICTS = ("trust it", "add replicates", "add points")  # from the best to the worst


def fit_joint(
    x: Any,
    outputs: Mapping[str, Any],
    *,
    bounds: Mapping[str, tuple[float | None, float | None]] | None = None,
    inputs: Mapping[str, Input] | None = None,
    emulators: Mapping[str, Emulator] | None = None,
    executor: Executor | None = None,
    cache: str | os.PathLike[str] | None = None,
) -> JointEmulator:
    """Fit an emulator of whole runs: the joint distribution of several outputs and curves.

    Parameters
    ----------
    x : array_like, dict or DataFrame
        The inputs: an array (N, d), or named columns. Equal rows are one point.
    outputs : dict
        By name, each output's runs: an array (N, R), a list of N arrays, an array (N,) with one run
        for each row, or a `Curve` of any of these with a last axis added. Position (i, r) is the
        same run in all of them. NaN marks a missing run, output or step.
    bounds : dict, optional
        Known limits ``(low, high)`` of some outputs. Either may be None.
    inputs : dict of str to Input, optional
        The range and kind of each input. By default, what `x` spans.
    emulators : dict of str to Emulator, optional
        Emulators that are already fitted to some of the outputs, to use in place of new ones.
    executor : concurrent.futures.Executor, optional
        Runs the work in parallel. The result is the same without it.
    cache : str or path, optional
        A folder that keeps the result of each stage for later calls.

    Returns
    -------
    JointEmulator
        The fitted emulator. Its `info` has the held-out error and a verdict.

    Raises
    ------
    InputError
        If the data are invalid.

    Examples
    --------
    >>> x, t = np.linspace(0, 1, 8), np.linspace(0, 1, 5)
    >>> rate = np.random.default_rng(0).normal(10 + 10 * x[:, None], 1, size=(8, 30))
    >>> outputs = {"rate": rate, "wear": emulators.Curve(t, rate[..., None] * t)}
    >>> law = emulators.fit_joint({"load": x}, outputs).predict({"load": 0.5})
    >>> law.rvs(1000, random_state=0)["wear"].shape
    (1000, 5)
    >>> round(law.of("max(wear) / rate").median())
    1
    """
    work, runs = Work.of(executor, cache), gathered(x, outputs, bounds, inputs)
    numbers = [name for name in runs.values if name not in runs.coordinates]
    given = _checked(emulators or {}, numbers, runs)
    own = {
        name: given.get(name)
        or fit(
            x,
            outputs[name],
            bounds=runs.bounds[name],
            inputs=inputs,
            executor=executor,
            cache=cache,
        )
        for name in numbers
    }
    with one_thread(), warnings.catch_warnings():
        warnings.simplefilter("ignore", ExtrapolationWarning)  # at points where a number has no run
        joint = work.cached("joint", _VERSION, (runs, own), lambda: _fitted(runs, own, work))
    for caution in runs.cautions:
        warnings.warn(caution, CautionWarning, stacklevel=2)
    return replace(joint, emulators=own)


def _checked(
    given: Mapping[str, Emulator], numbers: list[str], runs: Runs
) -> Mapping[str, Emulator]:
    check_names("emulators", given, numbers)
    for name, emulator in given.items():
        if not isinstance(emulator, Emulator) or set(emulator.inputs) != set(runs.inputs):
            raise InputError(
                f"emulators[{name!r}] must be an Emulator of the inputs {', '.join(runs.inputs)}."
            )
    return given


def _fitted(runs: Runs, own: dict[str, Emulator], work: Work) -> JointEmulator:
    kept = thinned(runs)
    model = fit_model(kept, {name: e.predict(runs.x) for name, e in own.items()}, work)
    joint = JointEmulator(runs.inputs, tuple(runs.values), own, {}, model)
    scores = {name: {key: e.info.get(key) for key in _SCORES} for name, e in own.items()}
    unknown: dict[str, Any] = {"error": None, "noise": None, "verdict": "add points"}
    together = None
    if len(runs.u) > 1:
        points = checks.checked_points(kept)
        law = joint.held_out({name: column[points] for name, column in runs.x.items()})
        curves, together = checks.judged(kept, points, law)
        scores |= curves
        unknown = {"error": 0.0, "noise": 0.0, "verdict": "trust it"}  # a constant curve
    scores = {name: scores.get(name, unknown) for name in joint.outputs}
    worst = max(
        [*scores.values(), together or unknown],
        key=lambda found: (_VERDICTS.index(found["verdict"]), found["error"] or 0),
    )
    info = {
        "points": len(runs.u),
        "runs": len(runs.point),
        **worst,
        "outputs": scores,
        "together": together,
        "regimes": [len(regime.point) / len(kept.point) for regime in model.regimes],
    }
    info["cautions"] = [
        f"{name}: {text}" for name, each in own.items() for text in each.info.get("cautions", ())
    ] + list(runs.cautions)
    # With a spread of 1, its doubt is a multiple of whatever it is applied to.
    coverage = coverage_of(training(runs.x, np.zeros(len(runs.u)), None, runs.inputs), 1.0)
    return replace(joint, info=as_json(info), _coverage=replace(coverage, spread=1.0))
