"""Turn each number into a normal score, which keeps its dependence on the others."""

import numpy as np
from scipy.special import ndtr, ndtri
from scipy.stats import rankdata

from emulators._core.law import Law
from emulators._core.types import Array

_WIDEST_GAP = 12.0  # between the scores of two regimes that never overlap
_ENOUGH = 8  # runs of a regime at a point, from which they are standardised among themselves


def normal_scores(
    law: Law, y: Array, point: Array, labels: Array, shares: Array, rng: np.random.Generator
) -> tuple[Array, Array]:
    """Scores (M,) that are standard normal within each regime, and each regime's offset (C,).

    `law` is the output's at the N points, and `shares` (N, C) are the regimes' there. With their
    offsets, the scores of all regimes are in the order of the values.
    """
    scores, has = np.full(len(y), np.nan), ~np.isnan(y)
    y, point, labels = y[has], point[has], labels[has]
    offsets = _offsets(y, point, labels, shares.shape[1])
    levels = _levels(law, y, point, rng).clip(0.2 / len(y), 1 - 0.2 / len(y))
    low, high = np.full(len(y), offsets.min() - 6), np.full(len(y), offsets.max() + 6)
    for _ in range(24):
        middle = (low + high) / 2
        under = np.vecdot(shares[point], ndtr(middle[:, None] - offsets)) < levels
        low, high = np.where(under, middle, low), np.where(under, high, middle)
    own = (low - offsets[labels]).clip(-4, 4)
    # The emulator's error at a point would pass for dependence, so replicates speak for themselves.
    cells = np.unique(point * len(offsets) + labels, return_inverse=True)[1]
    counts = np.bincount(cells)
    about = own - (np.bincount(cells, own) / counts)[cells]
    standard = about / (np.sqrt(np.bincount(cells, about**2) / counts)[cells] + 1e-9)
    scores[has] = np.where(counts[cells] >= _ENOUGH, standard, own)
    return scores, offsets


def _levels(law: Law, y: Array, point: Array, rng: np.random.Generator) -> Array:
    """Each value's level in the law at its point; at random within an atom."""
    column = np.arange(len(y)) - np.searchsorted(point, point)
    table = np.zeros((len(law.mean()), column.max() + 1))
    table[point, column] = y
    below, mass = law.cdf(table)[point, column], law.pmf(table)[point, column]
    # A law with no spread says nothing of a run's rank.
    mass = np.where(law.std()[point] > 0, mass, 1)
    return np.asarray(np.where(mass < 1, below, 1) - mass * rng.random(len(y)))


def _offsets(y: Array, point: Array, labels: Array, count: int) -> Array:
    """Set so that a run of one regime exceeds one of the next as often as it does at one point."""
    chances = np.full((count, count), 0.5)
    for a, b in zip(*np.triu_indices(count, 1), strict=True):
        pair = (labels == a) | (labels == b)
        starts = np.flatnonzero(np.diff(point[pair])) + 1
        groups = np.split(np.flatnonzero(pair), starts)
        wins, pairs = np.sum([_wins(y[g], labels[g] == b) for g in groups], axis=0)
        if pairs < 100:
            wins, pairs = _wins(y[pair], labels[pair] == b)
        chances[a, b] = wins / pairs if pairs else 0.5
        chances[b, a] = 1 - chances[a, b]
    order = chances.sum(axis=0).argsort(kind="stable")
    gaps = np.sqrt(2) * ndtri(chances[order[:-1], order[1:]])
    offsets = np.empty(count)
    offsets[order] = np.append(0, gaps.clip(0, _WIDEST_GAP).cumsum())
    return offsets


def _wins(y: Array, side: Array) -> tuple[float, float]:
    """In how many of the pairs across `side` its own value is the higher, and their number."""
    count = float(side.sum())
    return float(rankdata(y)[side].sum() - count * (count + 1) / 2), count * (len(y) - count)
