"""Redraw some inputs while the others stay, as the estimators of sensitivity indices need.

All is done in normal scores. `a` and `b` are independent samples (n, d) of the inputs.
"""

from collections.abc import Iterator

import numpy as np

from campaign._plan.plan import Ints
from campaign._plan.space import Floats


def each_redrawn(a: Floats, b: Floats, covariance: Floats) -> Iterator[Floats]:
    """For each input: `a`, with that input drawn again given the others."""
    precision = np.linalg.inv(covariance)
    steps = (b - a) @ precision / precision.diagonal()
    return (a + steps * axis for axis in np.eye(len(covariance)))


def each_kept(a: Floats, b: Floats, covariance: Floats) -> Iterator[Floats]:
    """For each input: its value in `a`, with the others drawn again given it."""
    return (b + np.outer((a - b)[:, j], row / row[j]) for j, row in enumerate(covariance))


def more_and_more_kept(a: Floats, b: Floats, covariance: Floats) -> Iterator[Floats]:
    """Keep the first 1, 2, … d − 1 inputs of `a` in each row's order, and draw the rest again."""
    order = orders(*a.shape)
    roots = np.linalg.cholesky(covariance[order[:, :, None], order[:, None, :]])
    steps = np.linalg.solve(roots, np.take_along_axis(a - b, order, 1)[..., None])[..., 0]
    moved, back = np.take_along_axis(b, order, 1), order.argsort(axis=1)
    for k in range(len(covariance) - 1):
        moved = moved + roots[:, :, k] * steps[:, [k]]
        yield np.take_along_axis(moved, back, 1)


def orders(rows: int, axes: int) -> Ints:
    """An order of the inputs for each row. Each input takes each place about equally often."""
    rng = np.random.default_rng(0)
    bases = [rng.permutation(axes) for _ in range(-(-rows // (2 * axes)))]
    turns = [np.roll(base, k)[::way] for base in bases for k in range(axes) for way in (1, -1)]
    return np.array(turns[:rows])
