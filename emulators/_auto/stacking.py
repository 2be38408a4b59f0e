"""Weigh the members by how well they predict the runs of a point that they did not see."""

from itertools import product

import numpy as np

from emulators._auto.samples import Samples
from emulators._core.held_out import floored
from emulators._core.types import Array

LEVELS = (np.arange(100) + 0.5) / 100
_STEPS = 4  # candidate weights are multiples of 1 / _STEPS
_RESAMPLES = 200
# Each member costs time in every query.
_MOST_MEMBERS = 2
_SMALLEST_WEIGHT = 0.15
_VALLEY_WEIGHT = 0.3


def weigh(samples: Samples, quantiles: Array) -> tuple[Array, Array]:
    """The weights (M,) of members with held-out `quantiles` (M, N, 100), and each one's loss.

    The best weights on few points overfit. So the points are reweighted at random many times
    (a Bayesian bootstrap), and the winners of all rounds are averaged.
    """
    count = len(quantiles)
    grid = (
        np.array([w for w in product(range(_STEPS + 1), repeat=count) if sum(w) == _STEPS]) / _STEPS
    )
    rows = samples.rows()
    losses = np.array([_pinball(row, grid @ quantiles[:, i]) for i, row in enumerate(rows)])
    predicted = np.median(quantiles.std(axis=2), axis=0)
    own = np.array([(row - row[0]).std() for row in rows])
    spread = np.where(samples.effective >= 10, own, predicted)
    runs = samples.effective
    losses *= (runs / (runs + np.median(runs)) / floored(spread, 1.0))[:, None]
    losses /= losses.mean() or 1.0
    excess = losses - losses.min(axis=1, keepdims=True)
    rounds = np.random.default_rng(0).exponential(size=(_RESAMPLES, len(rows))) @ excess
    weights = grid[rounds.round(8).argmin(axis=1)].mean(axis=0)
    weights[np.argsort(-weights, kind="stable")[_MOST_MEMBERS:]] = 0
    weights[weights < _SMALLEST_WEIGHT * weights.sum()] = 0
    return weights / weights.sum(), losses.mean(axis=0)[grid.argmax(axis=0)]


def keep_valleys(weights: Array, valley: Array) -> Array:
    """Give all the weight to the members that cut in a `valley`, if they have a fair part of it.

    Averaged with a law in one piece, a valley fills up and false peaks appear beside it. The
    pinball loss hardly sees either.
    """
    share = weights[valley].sum()
    return weights * valley / share if share >= _VALLEY_WEIGHT else weights


def _pinball(row: Array, quantiles: Array) -> Array:
    """The mean pinball loss on a sorted sample, for each row of quantiles."""
    row, quantiles = row - row[0], quantiles - row[0]
    below = np.searchsorted(row, quantiles)
    shortfall = (below * quantiles - np.append(0, np.cumsum(row))[below]) / len(row)
    return np.asarray((shortfall + LEVELS * (row.mean() - quantiles)).mean(axis=1))
