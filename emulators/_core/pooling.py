"""Check that what is pooled at a point is a sample of one law, and name the likely cause if not.

Each check takes the points' runs in the caller's order: for each point, a list of its rows of y.
"""

import numpy as np

from emulators._core.types import Array

Runs = list[list[Array]]

_MOST_POINTS = 300  # that a check looks at
_MOST_STEPS = 2000
_NEIGHBOURS = 3
_SIGNIFICANT = 4.0  # standard errors
_ALIKE = 0.25  # the correlation from which two sequences share enough of a pattern to matter
_LAGS = range(1, 9)
_MANY = 100  # replicates from which sharing random numbers between points does little harm


def pooling_cautions(runs: Runs, u: Array) -> list[str]:
    """What is wrong with pooling these runs at the points `u`."""
    chosen = np.unique(np.linspace(0, len(runs) - 1, _MOST_POINTS).astype(int))
    runs, u = [runs[i] for i in chosen], u[chosen]
    if any(row.ndim > 1 for point in runs for row in point):
        streams = [[run for row in point for run in _streams(row)] for point in runs]
        found = _identical(streams, least=2) or _curve(streams)
    else:
        replicates = [np.concatenate(point) for point in runs]
        # A row that a table has twice is a repeat, and was never meant as a replicate.
        least = 2 if all(len(point) == 1 for point in runs) else 3
        found = _identical([list(r[:_MANY]) for r in replicates], least) or _columns(replicates, u)
    return [found] if found else []


def _streams(row: Array) -> Array:
    return row if row.ndim > 1 else row[:, None]


def _identical(runs: Runs, least: int) -> str | None:
    repeated = [point for point in runs if len(point) >= least]
    if 2 * len(repeated) < len(runs) or not all(_all_same(point) for point in repeated):
        return None
    firsts = [point[0] for point in repeated]
    # Rare events and other outputs of few values tie by chance, and a constant says nothing.
    if len({first.tobytes() for first in firsts}) <= (2 if firsts[0].size == 1 else 0):
        return None
    return (
        "The replicates of each point are identical, so the emulator has no scatter between runs. "
        "The likely cause is a fixed seed: give each run its own (in a campaign, use `rng`, `seed` "
        "or {{ seed }}). If the output is deterministic, one run a point is enough."
    )


def _all_same(runs: list[Array]) -> bool:
    return all(np.array_equal(run, runs[0], equal_nan=True) for run in runs[1:])


def _curve(runs: Runs) -> str | None:
    """Independent streams are uncorrelated, however slowly each one wanders. Curves are not."""
    pairs = [pair for point in runs for pair in zip(point[:20:2], point[1:20:2], strict=False)]
    if len(pairs) < 3:
        flat = [run for point in runs for run in point[:2]]
        pairs = list(zip(flat[::2], flat[1::2], strict=False))
    found = np.array([_correlation(a, b) for a, b in pairs])
    found = found[np.isfinite(found)]
    if len(found) < 3 or found.mean() < _ALIKE:
        return None
    if found.mean() * np.sqrt(len(found)) < _SIGNIFICANT * found.std(ddof=1) * (1 + 4 / len(found)):
        return None
    return (
        f"The streams rise and fall together (a correlation of {found.mean():.2f} between runs), "
        "yet their steps are pooled as samples of one law. The likely cause is a curve taken for a "
        "stream: declare it with `along`, or as an `emulators.Curve`. `skip` drops a warm-up."
    )


def _columns(replicates: list[Array], u: Array) -> str | None:
    """Replicates come in no order, so those of neighbouring points are uncorrelated."""
    # A sorted sample, such as a set of quantiles, has lost its order.
    kept = [i for i, r in enumerate(replicates) if len(r) > 1 and not _is_sorted_sample(r)]
    if len(kept) < 2:
        return None
    squares = ((u[kept, None] - u[kept]) ** 2).sum(axis=2) + np.diag(np.full(len(kept), np.inf))
    nearest = np.argsort(squares, kind="stable")[:, : min(_NEIGHBOURS, len(kept) - 1)]
    links = {(min(i, j), max(i, j)) for i, row in enumerate(nearest.tolist()) for j in row}
    pairs = [(replicates[kept[i]], replicates[kept[j]]) for i, j in sorted(links)]
    found = np.array([(_correlation(a, b), min(len(a), len(b), _MOST_STEPS)) for a, b in pairs])
    alike, sizes = found[np.isfinite(found[:, 0])].T
    if not len(alike) or alike.mean() < _ALIKE:
        return None
    if alike.sum() < _SIGNIFICANT * np.sqrt(np.sum(1 / (sizes - 1))):
        return None
    # Shared random numbers make a pattern with no order in it; outputs and curves do have one.
    ordered = [
        any(abs(_correlation(a[k:], a[:-k])) > 0.35 for k in _LAGS)
        for a, _ in pairs[:: 1 + len(pairs) // 20]
        if len(a) >= _MANY
    ]
    if np.median(sizes) >= _MANY and 2 * sum(ordered) <= len(ordered):
        return None
    return (
        "The replicates follow the same pattern at neighbouring points (a correlation of "
        f"{alike.mean():.2f}), so they are not independent samples of one law. The likely cause is "
        "different outputs, or the steps of a curve, taken for replicates: fit each by itself. "
        "Or else all points use the same seeds, which hides the sampling error."
    )


def _is_sorted_sample(values: Array) -> bool:
    return len(values) >= 10 and bool((np.diff(values) >= 0).all())


def _correlation(a: Array, b: Array) -> float:
    """Over the steps that both have; NaN if either is constant there."""
    length = min(len(a), len(b))
    steps = slice(0, length, 1 + length // _MOST_STEPS)
    both = np.array([a[steps], b[steps]])
    both = both[:, ~np.isnan(both).any(axis=0)]
    if both.shape[1] < 2 or not (ranges := np.ptp(both, axis=1, keepdims=True)).all():
        return np.nan
    return float(np.corrcoef((both - both[:, :1]) / ranges)[0, 1])
