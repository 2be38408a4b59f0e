"""Recognise points that are the same but for rounding, as when a table was saved to six digits."""

from collections.abc import Mapping

import numpy as np

from emulators._core.inputs import Input, width
from emulators._core.types import Array

_DIGITS = (1e-5, 1e-6)  # relative differences that rounding to six, or seven, digits can make
_WIDEST = 5e-3  # share of an input's range beyond which a difference is never taken for rounding
_MOST_PAIRS = 50  # for each point; more is a dense design, and no set of repeats
_SLOPE = 30  # most change in the output, over its range, for a change in an input, over its range


def merged(inputs: Mapping[str, Input], u: Array) -> Array:
    """For each of the distinct points `u`, the first one that it repeats; or else itself."""
    from scipy.sparse import coo_array
    from scipy.sparse.csgraph import connected_components
    from scipy.spatial import KDTree

    for digits in _DIGITS if u.shape[1] else ():
        tree = KDTree(u / _tolerances(inputs, digits))
        same, near = (tree.count_neighbors(tree, [1, 10], p=np.inf) - len(u)) // 2
        if not same:
            break
        # Where points are close by chance, ten times the distance finds many more pairs.
        if near <= 2 * same <= _MOST_PAIRS * len(u):
            pairs = tree.query_pairs(1, p=np.inf, output_type="ndarray")
            links = coo_array((np.ones(len(pairs)), pairs.T), shape=(len(u), len(u)))
            group = connected_components(links, directed=False)[1]
            return np.asarray(np.unique(group, return_index=True)[1][group])
    return np.arange(len(u))


def _tolerances(inputs: Mapping[str, Input], digits: float) -> Array:
    """How far rounding can move each feature."""
    found = []
    for spec in inputs.values():
        if spec.choices or spec.integer or not width(spec):
            found += [1e-12] * width(spec)
        elif spec.log:
            found.append(digits * max(1 / np.log(spec.high / spec.low), 1))
        else:
            found.append(digits * max(max(abs(spec.low), spec.high) / (spec.high - spec.low), 1))
    return np.minimum(found, _WIDEST)


def agreeing(rows: list[Array], groups: list[Array], u: Array) -> list[Array]:
    """Give a point's rows one value, if at all points they differ only as rounding explains.

    Else the last digits of a deterministic output would pass for noise. `groups` lists the rows
    of each point, and `u` has each row's own features.
    """
    moved = [(g, np.ptp(u[g], axis=0).sum()) for g in groups if len(g) > 1]
    moved = [(group, distance) for group, distance in moved if distance]
    if not moved or any(row.ndim > 1 for row in rows):
        return rows
    variation, rows = np.ptp(np.concatenate(rows)), list(rows)
    snapped: dict[int, Array] = {}
    for group, distance in moved:
        values = np.concatenate([rows[i] for i in group])
        rounding = min(_DIGITS[0] * abs(values).max(), _WIDEST * variation)
        if np.ptp(values) > rounding + _SLOPE * distance * variation:
            return rows
        snapped |= {i: np.full_like(rows[i], np.median(values)) for i in group.tolist()}
    return [snapped.get(i, row) for i, row in enumerate(rows)]
