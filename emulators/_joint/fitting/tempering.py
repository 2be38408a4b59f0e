"""Choose the power of the curves' density that best tells a run's own inputs from others nearby."""

import numpy as np

from emulators._joint.density import log_density
from emulators._joint.mixture import log_sum_exp
from emulators._joint.model import JointModel, View
from emulators._joint.observations import seen_curve
from emulators._joint.runs import Runs

_RUNS, _CANDIDATES, _STEPS = 180, 8, 100
_DISTANCES = (0.2, 0.07, 0.02)  # between the candidates, as shares of the inputs' ranges
_POWERS = np.geomspace(1, 0.01, 41)
_FEWEST_POINTS = 5


def fit_overlap(model: JointModel, runs: Runs) -> float:
    """The model's `overlap`, by the log score of held-out runs' posteriors over candidates."""
    if not runs.coordinates or len(runs.u) < _FEWEST_POINTS:
        return 0.0
    rng = np.random.default_rng(0)
    some = np.resize(rng.permutation(len(runs.point)), _RUNS)
    point = runs.point[some]
    # The first candidate is the truth, and its place in the cloud does not give it away.
    cloud = rng.normal(size=(_RUNS, _CANDIDATES, runs.u.shape[1]))
    cloud *= [len(np.unique(feature)) > 2 for feature in runs.u.T]
    u = runs.u[point, None] + np.resize(_DISTANCES, _RUNS)[:, None, None] * (cloud - cloud[:, :1])
    inside = ((u >= runs.u.min(axis=0)) & (u <= runs.u.max(axis=0))).all(axis=2)
    rows = np.nonzero(inside)[0]
    curves = {}
    for name, coordinates in runs.coordinates.items():
        steps = np.arange(0, len(coordinates), 1 + (len(coordinates) - 1) // _STEPS)
        y = runs.values[name][:, steps][some[rows]]
        curves[name] = seen_curve(model.rules[name], steps, y, np.zeros(()))[0]
    view = View(model, u[inside], widen=True, held_out=point[rows])
    logs = np.full(inside.shape, -np.inf)
    logs[inside] = log_density(view, np.arange(len(rows)), {}, curves)
    losses = log_sum_exp(_POWERS[:, None, None] * (logs - logs[:, :1])).sum(axis=1)
    power = _POWERS[np.argmax(losses <= losses.min() + 0.5)]  # the highest that does about as well
    count = np.sum([curve.count for curve in curves.values()], axis=0).mean()
    return float((1 / power - 1) / max(count - 1, 1))
