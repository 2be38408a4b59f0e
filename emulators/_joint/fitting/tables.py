"""Sums by point, gaps and principal components, for tables with a column per step."""

import numpy as np
from scipy.sparse import csr_array

from emulators._core.types import Array

_OUTER_MODES = 4


def by_point(values: Array, point: Array, points: int) -> tuple[Array, Array]:
    """The means (N, K) of rows (M, K) that are sorted by `point`, and their counts; NaN if none."""
    members = csr_array((np.ones(len(point)), (point, np.arange(len(point)))), (points, len(point)))
    absent = np.isnan(values)
    counts = np.repeat(np.bincount(point, minlength=points)[:, None], values.shape[1], axis=1)
    if absent.any():
        values, counts = np.where(absent, 0.0, values), counts - members @ absent
    sums = members @ values
    return sums / np.where(counts > 0, counts, np.nan), counts


def column_means(table: Array, weights: Array) -> Array:
    """Weighted by row, over the entries that are present; an empty column takes its neighbours'."""
    return np.asarray(bridged(_weighted(table, weights)[None])[0])


def _weighted(table: Array, weights: Array) -> Array:
    total = weights @ ~np.isnan(table)
    return np.asarray(weights @ np.nan_to_num(table) / np.where(total > 0, total, np.nan))


def bridged(table: Array) -> Array:
    """Gaps in each row filled by a line, and its ends held. A row of NaN becomes 0."""
    table, steps = table.copy(), np.arange(table.shape[1])
    for i in np.flatnonzero(np.isnan(table).any(axis=1)):
        present = ~np.isnan(table[i])
        table[i] = np.interp(steps, steps[present], table[i, present]) if present.any() else 0
    return table


def components(table: Array, weights: Array, most: int) -> tuple[Array, Array, Array]:
    """The centre (G,), scores (N, C) and orthonormal modes (C, G) of rows with `weights` (N,)."""
    centre = weights @ table / weights.sum()
    weighted = (table - centre) * np.sqrt(weights / weights.sum())[:, None]
    # The smaller of the two Gram matrices gives the same modes.
    wide = len(table) < table.shape[1]
    variances, vectors = np.linalg.eigh(weighted @ weighted.T if wide else weighted.T @ weighted)
    floor = max(1e-13 * variances[-1], 1e-24 * (centre @ centre), 1e-200)
    kept = np.flatnonzero(variances > floor)[::-1][:most]
    modes = vectors[:, kept].T
    if wide:
        modes = modes @ weighted / np.sqrt(variances[kept])[:, None]
    modes *= np.copysign(1, modes @ np.cos(np.arange(modes.shape[1])) + modes.sum(axis=1))[:, None]
    return centre, (table - centre) @ modes.T, modes


def decomposed(table: Array, weights: Array, most: int) -> tuple[Array, Array, Array]:
    """Like `components`, for a table with missing entries; the modes are then not orthonormal.

    Filling the gaps would leak guesses into the scores. So these come from the columns that most
    rows have, and the other columns are regressed on them. What that leaves gives a few more.
    """
    present = ~np.isnan(table)
    if present.all():
        return components(table, weights, most)
    core = present.sum(axis=0) >= present.sum(axis=0).max() - len(table) // 100
    inner = (table - column_means(table, weights))[:, core]
    _, scores, modes = components(np.nan_to_num(inner), weights, min(most, len(table) // 3))
    level, modes = _loadings(table, weights, scores, np.mean(modes**2, axis=1))
    left = bridged(table - level - scores @ modes) * ~core
    _, more, further = components(left, weights, min(_OUTER_MODES, len(table) // 10))
    return level, np.hstack([scores, more]), np.vstack([modes, further])


def _loadings(table: Array, weights: Array, scores: Array, prior: Array) -> tuple[Array, Array]:
    """Each column's level and slopes on `scores`, whose variances are about `prior` (C,)."""
    centre = column_means(table, weights)
    mask, values = ~np.isnan(table.T) * weights / weights.mean(), np.nan_to_num(table - centre).T
    basis = np.c_[np.ones(len(table)), scores * np.sqrt(prior)]
    size = basis.shape[1]
    gram = (mask @ (basis[:, :, None] * basis[:, None]).reshape(len(basis), -1)).reshape(
        -1, size, size
    )
    noise = np.full(len(values), 1e-3 * np.mean(values**2) + 1e-200)
    for _ in range(3):
        penalty = noise[:, None, None] * np.diag(np.arange(size) > 0) + 1e-9 * np.eye(size)
        inverse = np.linalg.inv(gram + penalty)
        found = (inverse @ ((mask * values) @ basis)[..., None])[..., 0]
        freedom = mask.sum(axis=1) - (inverse * gram).sum(axis=(1, 2))
        squares = (mask * (values - found @ basis.T) ** 2).sum(axis=1)
        # Few rows cannot show a column's noise, so it is pooled with that of the others.
        noise = (squares + 5 * squares.sum() / max(freedom.sum(), 1)) / (np.maximum(freedom, 0) + 5)
    return centre + found[:, 0], (found[:, 1:] * np.sqrt(prior)).T
