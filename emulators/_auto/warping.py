"""Choose the scale of the output on which its laws look most alike, and most normal."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial

import numpy as np

from emulators._auto.model import Warp
from emulators._auto.samples import Samples
from emulators._core.types import Array

WORTHWHILE = 0.015  # the gain in log likelihood per value that justifies a warp
_KEPT = 40  # values per group that the choice looks at
_NEIGHBOURS = 12  # most points in a group, where there are no replicates
_POOLING = 4.0  # degrees of freedom of the prior that ties the groups' variances together


def straight(values: Array) -> Warp:
    """A linear warp, which only centres and scales."""
    centre = float(np.median(values))
    return Warp(centre, float(np.abs(values - centre).mean()) or 1.0)


def curved(samples: Samples) -> tuple[Warp, float]:
    """The likeliest curved warp, and its gain in log likelihood per value over a straight one."""
    line = straight(samples.values)
    groups = _groups(samples)
    if len(groups.values) < 12 or not np.ptp(groups.values):
        return line, 0.0
    low, high = float(samples.values.min()), float(samples.values.max())
    families: list[Callable[[float], Warp]] = [
        lambda gap: Warp(low - gap, gap / 30, True),
        lambda gap: Warp(high + gap, gap / 30, True),
        lambda gap: Warp(line.centre, gap, True),
    ]
    coarse = [(family, line.width * 2.0**k) for family in families for k in range(-10, 6)]
    family, gap = max(coarse, key=lambda pair: _likelihood(groups, pair[0](pair[1])))
    fine = [family(gap * 2 ** (k / 8)) for k in range(-6, 7)]
    warp = max(fine, key=partial(_likelihood, groups))
    # The more runs bear out the curve, the farther past them it goes on.
    reach = np.abs(warp(np.array([low, high]))).max() + np.log1p(samples.effective.sum() / 100)
    warp = replace(warp, reach=float(reach))
    return warp, (_likelihood(groups, warp) - _likelihood(groups, line)) / len(groups.values)


def _groups(samples: Samples) -> Samples:
    """Values that share a law, or nearly: a point's replicates, or else those of its neighbours."""
    rows = samples.rows()
    present = np.flatnonzero(samples.counts)
    if np.mean(samples.counts[present] > 1) < 0.5:
        cells = _cells(samples.u, present)
        rows = [np.sort(np.concatenate([rows[i] for i in cell])) for cell in cells]
    rows = [row for row in rows if len(row) > 1 and row[0] < row[-1]] or [samples.values[:0]]
    for i, row in enumerate(rows):
        if len(row) > _KEPT:
            rows[i] = row[((np.arange(_KEPT) + 0.5) * len(row) / _KEPT).astype(int)]
    counts = np.array([len(row) for row in rows])
    return Samples(np.empty((len(rows), 0)), np.concatenate(rows), counts, np.ones(len(rows)))


def _cells(u: Array, points: Array) -> list[Array]:
    if len(points) <= _NEIGHBOURS or not u.shape[1]:
        return [points]
    widest = np.ptp(u[points], axis=0).round(6).argmax()
    halves = np.array_split(points[np.argsort(u[points, widest], kind="stable")], 2)
    return [cell for half in halves for cell in _cells(u, half)]


def _likelihood(groups: Samples, warp: Warp) -> float:
    """The log likelihood of normal warped values, integrated over group means and variances."""
    z = warp(groups.values)
    log_slope = -np.log(warp.width) - (np.log(np.cosh(z)) if warp.curved else 0 * z)
    freedom = groups.counts - 1
    squares = groups.total((z - groups.mean(z)[groups.point]) ** 2) + 1e-300
    prior = _POOLING * np.exp(np.average(np.log(squares / freedom), weights=freedom))
    spread = (_POOLING + freedom) * np.log(prior + squares) - _POOLING * np.log(prior)
    return float(freedom @ groups.mean(log_slope) - spread.sum() / 2)
