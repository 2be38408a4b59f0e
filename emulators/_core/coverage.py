"""Which inputs lie far from every run, and how much doubt that adds to an answer there.

A query is far if, in some *view* of the inputs (one, a pair or all of them), the largest empty
cube around it would have held many points, had they been spread evenly. So the rule follows the
density of the design, and allows for corners, where any design is thin.
"""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from itertools import combinations

import numpy as np

from emulators._core.data import Training
from emulators._core.held_out import observed
from emulators._core.inputs import Input, feature_names
from emulators._core.knots import Knots, quantile
from emulators._core.model import DRAWS
from emulators._core.types import Array

_NEAR = 0.1  # share of a range within which a run is always near
_ONSET = 0.7  # the remoteness at which doubt starts to grow; a query is far from 1 on
_ROUNDING = 1e-9
_STEPS = 5  # so many of the design's steps are far, as beside a design that lies along a line
_PROBES = 2048
_LEAST_SHARE = 0.01  # of the ranges; any random design has smaller holes
_MOST_FOR_PAIRS = 8  # inputs
_CELLS = 50  # along each input; a view keeps one point in each
_BLOCK = 200_000  # distances worked on at once
_DRIFT = 3.0  # deviations of all runs by which a law may move, at first, over the runs' own span


@dataclass(frozen=True, eq=False)
class View:
    """The design's `points` (M, F) in some `features`; those with one `choice`, if it is not -1.

    A query is far if no point is within `radius`, and its empty cube has more than `volume`.
    It is far in any case beyond `reach`. `span` is the extent of the points.
    """

    features: tuple[int, ...]
    points: Array
    radius: float
    volume: float
    span: float
    choice: int = -1
    reach: float = np.inf

    def measure(self, u: Array) -> tuple[Array, Array]:
        """Each query's remoteness, which is above 1 if it is far, and its distance from a run."""
        at = u[:, self.features].clip(0, 1)
        distance = nearest(at, self.points) if len(self.points) else np.full(len(u), 1.0)
        if self.choice >= 0:
            distance *= u[:, self.choice]
        half = distance[:, None]
        empty = (np.minimum(at + half, 1) - np.maximum(at - half, 0)).prod(axis=1)
        remoteness = np.minimum(distance / self.radius, empty / self.volume)
        return np.maximum(remoteness, distance / self.reach), distance


@dataclass(frozen=True, eq=False)
class Coverage:
    """The views in which the design has holes, and the deviation `spread` of all runs together."""

    views: tuple[View, ...]
    spread: float

    def far(self, inputs: Mapping[str, Input], u: Array) -> tuple[str, ...]:
        """The inputs in which some query is far: for each, those of the simplest view."""
        if not self.views:
            return ()
        features: set[int] = set()
        for view in self.views:
            if (far := view.measure(u)[0] > 1).any():
                features |= {*view.features, view.choice}
                u = u[~far]
        names = feature_names(inputs)
        return tuple(dict.fromkeys(names[j] for j in sorted(features - {-1})))

    def is_far(self, u: Array) -> Array:
        """Whether each query is far."""
        far = np.zeros(len(u), dtype=bool)
        for view in self.views:
            far |= view.measure(u)[0] > 1
        return far

    def doubt(self, u: Array) -> Array:
        """The deviation (T,) of an error that the runs cannot show; 0 among them.

        A regression carries on the trend that it has seen, and its own error assumes as much.
        This one grows with the distance t from the runs, in units of their span, as t + t².
        """
        past = abs(u - 0.5).max(axis=1, initial=0.5) - 0.5  # the declared ranges
        past = np.where(past > _ROUNDING, np.minimum(past, 1e6), 0)
        t = past * np.minimum(past / _NEAR, 1)
        for view in self.views:
            remoteness, distance = view.measure(u)
            onset = ((remoteness - _ONSET) / (1 - _ONSET)).clip(0, 1)
            t = np.maximum(t, onset * (distance + past) / view.span)
        return np.asarray(_DRIFT * self.spread * t * (1 + t))

    def drawn(self, knots: Knots, u: Array, indices: Sequence[int]) -> Knots:
        """Plausible laws at `u`, one draw after another, moved and stretched by the `doubt`."""
        if not (doubt := self.doubt(u)).any():
            return knots
        index, doubt = np.repeat(indices, len(u))[:, None], np.tile(doubt, len(indices))[:, None]
        pair = index // 2
        # Mirror images are side by side, and the two errors take their levels in unrelated orders.
        shift = _normal((pair + 0.5) / DRAWS) * (-1) ** index
        stretch = _normal((37 * pair % (DRAWS // 2) + 0.5) / DRAWS) * (-1) ** (index + pair)
        factor = np.exp(stretch * np.minimum(doubt / (_DRIFT * self.spread), 1))
        about = knots.q - quantile(knots, np.array([[0.5]]))
        q = knots.q + (factor - 1) * about + shift * doubt
        return knots.moved(q)

    def widened(self, knots: Knots, u: Array) -> Knots:
        """The laws with the `doubt` added to their variance."""
        if not (doubt := self.doubt(u)).any():
            return knots
        about = knots.q - quantile(knots, np.array([[0.5]]))
        wide = np.sign(knots.p - 0.5) * np.hypot(about, doubt[:, None] * _normal(knots.p))
        return knots.moved(np.where(doubt[:, None] > 0, knots.q - about + wide, knots.q))


def _normal(p: Array) -> Array:
    """Normal quantiles, nearly: those of Tukey's lambda law, which end at ±4.9."""
    return np.asarray(4.91 * (p**0.14 - (1 - p) ** 0.14))


def nearest(at: Array, points: Array) -> Array:
    """The distance from each row of `at` to the nearest point, in the input where it is largest."""
    found, step = np.empty(len(at)), 1 + _BLOCK // len(points)
    for start in range(0, len(at), step):
        block = at[start : start + step]
        gaps = np.zeros((len(block), len(points)))
        for j in range(at.shape[1]):
            np.maximum(gaps, abs(block[:, j, None] - points[:, j]), out=gaps)
        found[start : start + step] = gaps.min(axis=1)
    return found


def spacing(points: Array) -> float:
    """The median distance from one of two or more distinct points to the next."""
    from scipy.spatial import KDTree

    some = points[:: 1 + len(points) // 500]
    return float(np.median(KDTree(points).query(some, k=[2], p=np.inf)[0]))


def probes(inputs: Mapping[str, Input], count: int = _PROBES) -> Array:
    """Features spread at random over the inputs' ranges; the same at every call."""
    rng, blocks = np.random.default_rng(0), []
    for spec in inputs.values():
        share = rng.random(count)
        if spec.choices:
            values = np.array(spec.choices, object)[(share * len(spec.choices)).astype(int)]
        elif spec.log:
            values = spec.low * (spec.high / spec.low) ** share
        else:
            values = spec.low + share * (spec.high - spec.low)
        blocks.append(spec.encode(values.round() if spec.integer and not spec.choices else values))
    return np.hstack(blocks)


def coverage_of(data: Training, share_run: float) -> Coverage:
    """The coverage of the data, in which that share of the caller's rows has a good run."""
    at, views = probes(data.inputs), []
    # Points whose runs all failed show how dense the design was meant to be.
    for view in _views(data.inputs, data.u, min(1 / share_run, 1.5)):
        # A view is kept only for holes that no simpler one shows, so most designs keep none.
        if np.count_nonzero(far := view.measure(at)[0] > 1) >= _LEAST_SHARE * _PROBES:
            views.append(view)
            at = at[~far]
    quantiles = observed(data)[0]
    return Coverage(tuple(views), float((quantiles - quantiles[0, 0]).std()))


def _views(inputs: Mapping[str, Input], u: Array, tried: float) -> Iterator[View]:
    names = feature_names(inputs)
    numeric = tuple(j for j, name in enumerate(names) if not inputs[name].choices)
    choices = [j for j in range(len(names)) if j not in numeric]
    singles = [(j,) for j in numeric]
    pairs = list(combinations(numeric, 2)) if 2 < len(numeric) <= _MOST_FOR_PAIRS else []
    for choice in choices:
        if not u[:, choice].any():
            yield View((), u[:0, :0], _NEAR, _NEAR, 1.0, choice)
    for features in [*singles, *pairs, *[numeric] * (len(numeric) > 1)]:
        yield _view(u, features, tried)
    for choice in choices:
        if len(own := u[u[:, choice] > 0]):
            yield from (_view(own, features, tried, choice) for features in singles)


def _view(u: Array, features: tuple[int, ...], tried: float, choice: int = -1) -> View:
    points = np.unique(u[:, features].round(4), axis=0)
    # Halfway between the levels of a grid is not far, however few they are.
    radius = max(_NEAR, 0.75 * spacing(points)) if len(points) > 1 else _NEAR
    # An even design leaves a cube empty with a chance of exp(-expected), and has many cubes.
    expected = np.log(len(u)) + 2.5 + 2.5 * (len(features) - 1)
    volume = min(expected / (len(u) * tried), 0.6)
    if len(features) == 1 and len(points) > 2:  # a stratified design shows a hole sooner
        volume = min(volume, 3 * np.quantile(np.diff(points[:, 0]), 0.9))
    span = max(float(np.ptp(points, axis=0).mean()), _NEAR)
    kept = np.unique((points * _CELLS).round(), axis=0, return_index=True)[1]
    reach = _STEPS * _step(points[kept]) if len(features) > 1 else np.inf
    return View(features, points[kept], radius, float(volume), span, choice, reach)


def _step(points: Array) -> float:
    """The median distance from a point to the next that is not in its own tight cluster."""
    some = points[:: 1 + len(points) // 50]
    gaps = abs(some[:, None] - points).max(axis=2)
    return float(np.median(np.where(gaps > _NEAR / 2, gaps, np.inf).min(axis=1)))
