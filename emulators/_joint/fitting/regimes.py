"""Sort whole runs into regimes, such as the epidemics that die out and those that take off."""

import numpy as np

from emulators._auto import splitting
from emulators._auto.samples import Samples
from emulators._core.types import Array
from emulators._joint.fitting.tables import bridged, by_point, components
from emulators._joint.runs import Runs

_MOST_REGIMES = 3
_MOST_FEATURES = 12
_FEWEST_RUNS, _FEWEST_POINTS = 20, 5  # of each curve, in a regime
_GAIN = 0.1  # in log likelihood per run, that a split must bring to the feature that shows it
_EXPLAINED = (
    0.1,
    0.4,
)  # the share of all features' variance that the first split, and a later, must explain


def labels(runs: Runs) -> Array:
    """The regime (M,) of each run. A regime is split at a valley in any feature of its runs."""
    found = np.zeros(len(runs.point), dtype=int)
    if len(runs.values) == 1 and not runs.coordinates:
        return found
    queue = [0]
    for regime in queue:
        own = np.flatnonzero(found == regime)
        if found.max() + 1 < _MOST_REGIMES:
            side = _split(runs.take(own), _EXPLAINED[int(found.any())])
            if side is not None:
                queue += [regime, found.max() + 1]
                found[own[side]] = queue[-1]
    return found


def _split(runs: Runs, needed: float) -> Array | None:
    features = _features(runs)
    groups = runs.point
    if np.mean(np.bincount(groups)[groups] >= 4) < 0.5:
        groups = np.zeros_like(groups)  # with few replicates, only the pooled runs show a valley
    best, most = None, needed
    for feature in features.T:
        for variant in _variants(feature, groups):
            for side in _cuts(runs, variant):
                if _is_usable(runs, side) and _gain(variant, groups, side) > _GAIN:
                    explained = 1 - np.mean(_left(features, groups, side).sum(axis=0))
                    if explained > most:
                        best, most = side, explained
    return best


def _features(runs: Runs) -> Array:
    """(M, F): the numbers, and each curve's area, top, bottom, end and main difference."""
    found = []
    for name in runs.coordinates:
        y = bridged(runs.values[name])
        y = np.where(runs.has(name)[:, None], y, np.nan)
        within = np.nan_to_num(y - by_point(y, runs.point, len(runs.u))[0][runs.point])
        modes = components(within[:, :: 1 + y.shape[1] // 100], np.ones(len(y)), 1)[2]
        found += [y.mean(axis=1), y.max(axis=1), y.min(axis=1), y[:, -1]]
        found += list(modes @ y[:, :: 1 + y.shape[1] // 100].T)
    found += [y for name, y in runs.values.items() if name not in runs.coordinates]
    usable = [f for f in found if np.isnan(f).mean() < 0.5 and np.nanmax(f) > np.nanmin(f)]
    filled = [np.where(np.isnan(f), np.nanmedian(f), f) for f in usable[:_MOST_FEATURES]]
    return np.reshape(filled, (len(filled), len(runs.point))).T


def _variants(feature: Array, groups: Array) -> list[Array]:
    """The feature as it is, on a log-like scale, and measured from the bulk of its point's runs."""
    values = np.unique(feature)
    if 2 < len(values) < len(feature) / 4:  # counts have a valley between each two values
        feature = feature + np.diff(values).min() * np.random.default_rng(0).random(len(feature))
    above = feature - feature.min()
    found = [feature, np.log(above + 0.02 * above.mean())]
    if groups.any():
        rows = np.split(feature, np.flatnonzero(np.diff(groups)) + 1)
        found.append(np.concatenate([(r - np.median(r)) / (r.std() or 1) for r in rows]))
    return found


def _cuts(runs: Runs, feature: Array) -> list[Array]:
    order = np.lexsort([feature, runs.point])
    counts = np.bincount(runs.point, minlength=len(runs.u))
    samples = Samples(runs.u, feature[order], counts, np.ones(len(counts)))
    sides = []
    for split in splitting.refinements(samples, splitting.unsplit(samples), whole=False):
        sides += [split.labels[order.argsort()] > cut for cut in range(split.labels.max())]
    return sides


def _is_usable(runs: Runs, side: Array) -> bool:
    haves = [np.ones(len(side), dtype=bool), *map(runs.has, runs.coordinates)]
    fewest = min(_FEWEST_POINTS, len(runs.u))
    return all(
        np.sum(has & part) >= _FEWEST_RUNS and len(np.unique(runs.point[has & part])) >= fewest
        for has in haves
        for part in (side, ~side)
    )


def _left(features: Array, groups: Array, side: Array) -> Array:
    """(2, F): the share of the variance within groups that is left within each side."""

    def squares(labels: Array) -> Array:
        sums = np.array([np.bincount(labels, column) for column in features.T]).T
        return np.asarray((features - sums[labels] / np.bincount(labels)[labels, None]) ** 2)

    total, left = squares(groups), squares(2 * groups + side)
    unit = (
        np.array([np.bincount(groups, c) for c in total.T]).T[groups]
        / np.bincount(groups)[groups, None]
    )
    unit = unit + 0.05 * unit.mean(axis=0) + 1e-300
    found = np.array([(left / unit)[part].sum(axis=0) for part in (~side, side)]) + 1e-12
    return np.asarray(found / ((total / unit).sum(axis=0) + 2e-12))


def _gain(feature: Array, groups: Array, side: Array) -> float:
    """Of two normal laws over one, less the cost of naming each run's side."""
    shares = np.array([1 - side.mean(), side.mean()])
    left = np.maximum(_left(feature[:, None], groups, side)[:, 0] / shares, 1e-3)
    own = np.bincount(groups, side)[groups] / np.bincount(groups)[groups]
    return float(np.log(np.where(side, own, 1 - own)).mean() - 0.5 * shares @ np.log(left))
