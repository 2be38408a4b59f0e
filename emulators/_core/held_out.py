"""Some held-out predictions, kept with an emulator so that it can be checked with no refit."""

from dataclasses import dataclass

import numpy as np

from emulators._core.knots import Knots
from emulators._core.types import Array

_MOST_POINTS = 200
_WIDEST = 16
_LEVELS = (1 - np.cos(np.linspace(0, np.pi, 65))) / 2  # closer together in the tails


@dataclass(frozen=True, eq=False)
class HeldOutSample:
    """The features (M, D), laws and errors (M,) of points, from the least error to the worst."""

    u: Array
    knots: Knots
    errors: Array


def sample(u: Array, knots: Knots, errors: Array) -> HeldOutSample:
    """Points spread evenly over the ranks of their errors, so that they stand for all."""
    ranks = np.linspace(len(u) - 1, 0, min(len(u), _MOST_POINTS))[::-1].round().astype(int)
    kept = np.argsort(errors, kind="stable")[ranks]
    return HeldOutSample(u[kept], _thinned(knots.take(kept)), errors[kept])


def _thinned(knots: Knots) -> Knots:
    """Both ends of the segment at each level and of the widest, so that atoms and gaps stay."""
    if knots.p.shape[-1] <= 2 * (_LEVELS.size + _WIDEST):
        return knots
    p, q = np.broadcast_arrays(np.atleast_2d(knots.p), np.atleast_2d(knots.q))
    ends = np.array([row.searchsorted(_LEVELS) for row in p]).clip(1, p.shape[1] - 1)
    ends = np.hstack([ends, 1 + np.argsort(np.diff(q))[:, -_WIDEST:]])
    kept = np.sort(np.hstack([ends - 1, ends]))
    return Knots(np.take_along_axis(p, kept, 1), np.take_along_axis(q, kept, 1))
