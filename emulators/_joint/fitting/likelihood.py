"""Tune the curves' density on held-out runs: the weight of its tails, and its worth as evidence."""

from dataclasses import replace

import numpy as np

from emulators._core.types import Array
from emulators._joint.density import log_density
from emulators._joint.mixture import log_sum_exp
from emulators._joint.model import JointModel, View
from emulators._joint.observations import SeenCurve, seen_curve
from emulators._joint.runs import Runs

_RUNS, _CANDIDATES, _STEPS = 240, 8, 100
_DISTANCES = (0.3, 0.12, 0.05, 0.02)  # between the candidates, as shares of the inputs' ranges
_FREEDOMS = (4.0, 10.0, 40.0)
_POWERS = np.geomspace(1, 0.01, 41)
_FEWEST_POINTS = 5


def tuned(model: JointModel, runs: Runs) -> JointModel:
    """The model with its `freedom` and its `overlap`."""
    if not runs.coordinates or len(runs.u) < _FEWEST_POINTS:
        return model
    rng = np.random.default_rng(0)
    some = np.resize(rng.permutation(len(runs.point)), _RUNS)
    point, curves = runs.point[some], _seen(model, runs, some)

    def score(trial: JointModel) -> float:
        view = View(trial, runs.u[point], widen=True, held_out=point)
        return float(log_density(view, np.arange(_RUNS), {}, curves).sum())

    model = max((replace(model, freedom=freedom) for freedom in _FREEDOMS), key=score)
    return replace(model, overlap=_overlap(model, runs, some, rng))


def _seen(model: JointModel, runs: Runs, some: Array) -> dict[str, SeenCurve]:
    curves = {}
    for name, coordinates in runs.coordinates.items():
        steps = np.arange(0, len(coordinates), 1 + (len(coordinates) - 1) // _STEPS)
        y = runs.values[name][:, steps][some]
        curves[name] = seen_curve(model.rules[name], steps, y, np.zeros(()))[0]
    return curves


def _overlap(model: JointModel, runs: Runs, some: Array, rng: np.random.Generator) -> float:
    """From the power of the density that best tells each run's own inputs from others nearby."""
    point = runs.point[some]
    # The first candidate is the truth, and its place in the cloud does not give it away.
    cloud = rng.normal(size=(_RUNS, _CANDIDATES, runs.u.shape[1]))
    cloud *= [len(np.unique(feature)) > 2 for feature in runs.u.T]
    u = runs.u[point, None] + np.resize(_DISTANCES, _RUNS)[:, None, None] * (cloud - cloud[:, :1])
    inside = ((u >= runs.u.min(axis=0)) & (u <= runs.u.max(axis=0))).all(axis=2)
    rows = np.nonzero(inside)[0]
    curves = _seen(model, runs, some[rows])
    view = View(model, u[inside], widen=True, held_out=point[rows])
    logs = np.full(inside.shape, -np.inf)
    logs[inside] = log_density(view, np.arange(len(rows)), {}, curves)
    losses = log_sum_exp(_POWERS[:, None, None] * (logs - logs[:, :1])).sum(axis=1)
    power = _POWERS[np.argmax(losses <= losses.min() + 1.5)]  # the highest that does about as well
    count = np.sum([curve.count for curve in curves.values()], axis=0).mean()
    return float((1 / power - 1) / max(count - 1, 1))
