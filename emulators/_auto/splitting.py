"""Ways to cut every point's sample into parts: at atoms, and in the valleys between modes."""

from dataclasses import dataclass, replace

import numpy as np
from scipy.ndimage import gaussian_filter1d

from emulators._auto.samples import Samples
from emulators._auto.valleys import continued_sides, regressed_sides, soft_sides
from emulators._auto.warping import straight
from emulators._core.types import UNBOUNDED, Array, Bounds
from emulators._gp.fitting import regress

_FEW_VALUES = 6  # an output with no more values than this is all atoms
_MOST_CUTS = 2
_FEWEST_FOR_MODES = 12  # runs at a point that can show two modes by themselves
_BINS = 200
_MIN_EXPECTED = 8  # runs expected at a value, at which chance does not explain seeing none


@dataclass(frozen=True, eq=False)
class Split:
    """The part of each value, numbered from the left; each part's limits; and a description."""

    labels: Array
    limits: tuple[Bounds, ...]
    description: str
    moving_atoms: tuple[int, ...] = ()
    valley: bool = False


def unsplit(samples: Samples) -> Split:
    return Split(np.zeros(len(samples.values), dtype=int), (UNBOUNDED,), "one piece")


def at_atoms(samples: Samples, whole: bool) -> Split | None:
    """Give a part to each value that recurs far more often than its neighbours, at any inputs."""
    values, counts = np.unique(samples.values, return_counts=True)
    if len(values) == 1 or samples.deterministic:
        return None
    if len(values) <= _FEW_VALUES and counts.sum() >= 4 * len(values):
        atoms = values
    else:
        points = np.bincount(np.searchsorted(values, samples.values[samples.ties[1] == 0]))
        beside = np.maximum(np.append(counts[1:], 0), np.append(0, counts[:-1]))
        common = (counts >= max(4, 0.005 * counts.sum())) & (points >= min(3, len(samples.u)))
        found = np.flatnonzero(common & (counts >= (8 if whole else 4) * beside))
        atoms = values[np.sort(found[np.argsort(-counts[found], kind="stable")][:3])]
    return _around(samples, atoms) if len(atoms) else None


def refinements(samples: Samples, base: Split, whole: bool, soft: bool = False) -> list[Split]:
    """The distinct refinements of `base` that the runs suggest.

    If `soft`, the runs in a valley are shared between its sides, so that the parts overlap.
    """
    fixed, moving = _at_valleys(samples, base, soft), _at_moving_valley(samples, base, soft)
    if fixed and moving and np.mean(fixed.labels == moving.labels) > 0.99:
        moving = None
    ends = _at_floor(samples) if whole and len(base.limits) == 1 else None
    return [split for split in (fixed, moving, ends) if split]


def _at_floor(samples: Samples) -> Split | None:
    """For counts: give a part to the lowest or highest value, if it is common."""
    ends = np.array([samples.values.min(), samples.values.max()])
    ends = ends[[np.mean(samples.values == end) > 0.15 for end in ends]]
    return _around(samples, ends) if len(ends) else None


def count_limits(samples: Samples) -> Bounds:
    """For counts: the values just beyond the runs, such as -1, if they are clearly impossible.

    They are if the tail, continued at the ratio of its last two frequencies, would have had many
    runs there.
    """

    def wall(end: float, step: int) -> float:
        at_end = samples.values == end
        expected = at_end.sum() ** 2 / max(at_end.sum(), np.sum(samples.values == end - step))
        is_clear = expected >= _MIN_EXPECTED and np.count_nonzero(samples.total(at_end)) >= 3
        return float(end + step) if is_clear and not samples.deterministic else step * np.inf

    return wall(samples.values.min(), -1), wall(samples.values.max(), 1)


def _around(samples: Samples, atoms: Array) -> Split:
    slots = np.searchsorted(atoms, samples.values) + np.searchsorted(atoms, samples.values, "right")
    edges = [-np.inf, *np.repeat(atoms, 2).tolist(), np.inf]
    used, labels = np.unique(slots, return_inverse=True)
    limits = tuple((edges[slot], edges[slot + 1]) for slot in used)
    listed = ", ".join(f"{atom:.6g}" for atom in atoms)
    return Split(labels, limits, ("an atom at " if len(atoms) == 1 else "atoms at ") + listed)


def _at_valleys(samples: Samples, base: Split, soft: bool) -> Split | None:
    """Cut the largest continuous part of `base` in the valleys of its pooled histogram."""
    part, inside = largest(samples, base)
    cuts = [cut for cut in _valleys(inside.values) if _separates(inside, cut)][:_MOST_CUTS]
    if not cuts:
        return None
    pieces = np.searchsorted(np.sort(cuts), inside.values)
    if soft and len(cuts) == 1:
        line = straight(inside.values)
        cut = line(np.full(len(inside.counts), cuts[0]))
        pieces = soft_sides(replace(inside, values=line(inside.values)), cut)
    return _refined(base, part, pieces, "cut at " + ", ".join(f"{cut:.3g}" for cut in sorted(cuts)))


def at_moving_atom(samples: Samples, base: Split) -> Split | None:
    """Give a part to each point's lowest or highest value, if that recurs at most points."""
    part, inside = largest(samples, base)
    if inside.deterministic or not len(inside.values):
        return None
    size, _ = inside.ties
    ends = np.cumsum(inside.counts)
    for side, index in enumerate([ends - inside.counts, ends - 1]):
        at_end = inside.values == inside.values[index[inside.point]]
        tied = at_end & (size > 1)
        rest = size[~at_end]
        if tied.mean() > 0.02 and len(rest) and np.mean(rest > 1) < 0.2 * tied.mean():
            split = _refined(base, part, (tied == bool(side)).astype(int), "an atom that moves")
            return split and replace(split, moving_atoms=(part + side,), valley=False)
    return None


def _at_moving_valley(samples: Samples, base: Split, soft: bool) -> Split | None:
    """Cut along a smooth surface through the valleys of the points that show two modes."""
    part, inside = largest(samples, base)
    inside = replace(inside, values=straight(inside.values)(inside.values))
    found = np.array([_two_modes(row) for row in inside.rows()])
    clear = np.isfinite(found[:, 0])
    if clear.sum() < max(5, 0.2 * len(clear)):
        few = len(inside.values) and np.median(inside.counts) < 2 * _FEWEST_FOR_MODES
        pieces = regressed_sides(inside, soft) if few and not inside.deterministic else None
        return None if pieces is None else _refined(base, part, pieces, "a cut that moves")
    cut = regress(samples.u, found[:, 0], found[:, 1] ** 2).smoothed
    above = inside.values > cut[inside.point]
    pieces = continued_sides(inside, cut, clear) if soft else above.astype(int)
    return _refined(base, part, pieces, "a cut that moves")


def largest(samples: Samples, split: Split) -> tuple[int, Samples]:
    """The biggest part that is no atom, and its samples: none if there is no such part."""
    sizes = np.bincount(split.labels) * [low < high for low, high in split.limits]
    sizes[list(split.moving_atoms)] = 0
    part = int(sizes.argmax())
    return part, samples.where((split.labels == part) & (sizes[part] > 0))


def _refined(base: Split, part: int, pieces: Array, description: str) -> Split | None:
    added = int(pieces.max())
    if not added or np.bincount(pieces).min() < 5:
        return None
    labels = base.labels + added * (base.labels > part)
    labels[base.labels == part] += pieces
    limits = base.limits[:part] + base.limits[part : part + 1] * added + base.limits[part:]
    if len(base.limits) > 1:
        description = f"{base.description}, and {description}"
    return Split(labels, limits, description, valley=True)


def _valleys(values: Array) -> list[float]:
    """The dips of the smoothed histogram that noise cannot explain, deepest first."""
    if len(values) < 40:
        return []
    low, high = np.quantile(values, [0.002, 0.998])
    if low == high:
        return []
    counts, edges = np.histogram((values - low) / (high - low), _BINS, (-1e-7, 1 + 1e-7))
    width = max(3.0, 0.15 * _BINS * len(values) ** -0.2)
    height = gaussian_filter1d(counts.astype(float), width, mode="constant") * 3.5 * width
    cuts: list[float] = []
    stretches = [(0, _BINS)]
    for start, stop in stretches:
        part = height[start:stop]
        rim = np.minimum(np.maximum.accumulate(part), np.maximum.accumulate(part[::-1])[::-1])
        depth = np.where(part < 0.7 * rim, np.sqrt(rim) - np.sqrt(part), 0)
        if len(depth) and depth.max() > 2.5 and len(cuts) < 4:
            deepest = np.flatnonzero(depth == depth.max())
            at = start + int(deepest[len(deepest) // 2])
            cuts.append(float(low + (high - low) * (edges[at] + edges[at + 1]) / 2))
            stretches += [(start, at), (at + 1, stop)]
    return cuts


def _separates(samples: Samples, cut: float) -> bool:
    """Whether runs at one point fall on both sides. If not, the valley is a gap in the trend."""
    above = samples.mean(samples.values > cut)
    repeated = samples.counts > 1
    if repeated.mean() < 0.5:
        return True
    mixed = np.average((above * (1 - above))[repeated], weights=samples.counts[repeated])
    share = np.mean(samples.values > cut)
    return bool(mixed > 0.15 * share * (1 - share))


def _two_modes(row: Array) -> tuple[float, float]:
    """The cut between the two modes of a sorted sample, and its error; (NaN, inf) for one mode."""
    n = len(row)
    if n < _FEWEST_FOR_MODES or row[0] == row[-1]:
        return np.nan, np.inf
    z = (row - row.mean()) / row.std()
    left = np.arange(1, n)
    explained = np.cumsum(z)[:-1] ** 2 / (left * (n - left))
    k = int(explained.argmax()) + 1
    # The best cut explains 64% of a normal law's variance, and 75% of a uniform one's.
    if explained[k - 1] < 0.76 + 0.3 / np.sqrt(n) or min(k, n - k) < max(2, 0.03 * n):
        return np.nan, np.inf
    a, b = row[:k], row[k:]
    share = np.clip((a.std() + 1e-300) / (a.std() + b.std() + 2e-300), 0.25, 0.75)
    gap = b.mean() - a.mean()
    return a.mean() + share * gap, 0.05 * gap
