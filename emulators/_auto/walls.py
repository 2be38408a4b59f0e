"""Find the limits of the output that the runs imply, though nobody declared them.

A smooth model spills a little past a physical limit. The runs rule that out when the model
expects many of them, at several points, where there is none.
"""

import numpy as np

from emulators._auto.samples import Samples
from emulators._core.knots import Knots, above, below
from emulators._core.types import Array, Bounds

# Missing runs that prove a wall: fewer at zero, where most walls are.
_PROOF, _PROOF_AT_ZERO = 7.0, 3.5
_MOST_PER_POINT = 2.0  # one point alone may lack them because its location is misjudged
_RANK = 10  # the room left past the last run is twice its distance from this one


def walls(samples: Samples, laws: Knots, whole: bool) -> Bounds:
    """The limits, infinite where there is none, given the `laws` that were fitted at the points."""
    values = np.sort(samples.values)
    if len(values) < 4 * _RANK:
        return -np.inf, np.inf
    room = 0.5 * whole  # a whole number is modelled as a cell of width 1
    under = below(laws, np.array([[values[0], 0]]) - room, strict=True)
    over = above(laws, np.array([[values[-1], 0]]) + room)
    return _floor(samples, values, under), -_floor(samples, -values[::-1], over)


def _floor(samples: Samples, values: Array, chances: Array) -> float:
    """`chances` (N, 2) are those of a run below all `values`, and of a negative one."""
    expected = np.minimum(chances * samples.effective[:, None], _MOST_PER_POINT).sum(axis=0)
    wall = float(values[0] - 2 * (values[_RANK] - values[0]))
    if values[0] >= 0 and (expected[1] > _PROOF_AT_ZERO or (expected[0] > _PROOF and wall < 0)):
        return 0.0
    return wall if expected[0] > _PROOF else -np.inf
