"""Hold points out so that their error is that of a new input.

Leaving out one point does that only if the rest are as far from it as from a new input. On a grid
they share each of its levels, and in a cluster they sit beside it. There, whole levels or whole
clusters are left out, in closed form: the models keep what was tuned on all points.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass, fields, is_dataclass, replace
from typing import Any

import numpy as np

from emulators._core.coverage import nearest, spacing
from emulators._core.data import Training
from emulators._core.held_out import wasserstein
from emulators._core.inputs import feature_names
from emulators._core.knots import Knots, quantile, stack
from emulators._core.law import law_of
from emulators._core.model import Fitted, Model
from emulators._core.types import Array

_MOST_FOLDS = 12  # of one scheme; beyond that, groups that lie apart share a fold
_MOST_LEVELS = 30  # an input with more is resolved so finely that its levels hide nothing
_FEW_INNER_LEVELS = 2
_LEVELS = (1 - np.cos(np.linspace(0, np.pi, 129))) / 2
_CROWDED = 0.4  # points this much nearer to each other than to a new input are clustered


@dataclass(frozen=True, eq=False)
class HeldOut:
    """The law at each point as predicted without it; what went with it; the inputs at fault."""

    knots: Knots
    scheme: str
    coarse: tuple[str, ...] = ()


def held_out(data: Training, fitted: Fitted, region: Array | None = None) -> HeldOut | None:
    """Each point's prediction under the hardest scheme that applies to it.

    `region` has the features of typical new inputs; by default they lie anywhere among the runs.
    """
    if fitted.held_out is None:
        return None

    def errors(knots: Knots) -> Array:
        return wasserstein(data, law_of(knots, whole=fitted.model.whole, bounds=data.bounds))[0]

    schemes = list(_schemes(data, region))
    if not schemes:
        return HeldOut(fitted.held_out, "leave-one-out")
    plain, trials = errors(fitted.held_out), []
    for name, folds in schemes:
        if name and len(folds) <= _FEW_INNER_LEVELS:
            laws = [_interpolated(data, fitted.model, name, fold) for fold in folds]
        else:
            laws = [without(fitted.model, data.u[fold]).knots(data.u[fold]) for fold in folds]
        points = np.concatenate(folds)
        rise = (errors(_replaced(fitted.held_out, points, stack(laws))) - plain)[points].mean()
        trials.append((rise, name, points, stack(laws)))
    trials.sort(key=lambda trial: trial[0])
    knots = fitted.held_out
    for rise, _, points, found in trials:
        knots = _replaced(knots, points, found) if rise > 0 else knots
    coarse = [name for rise, name, *_ in trials[::-1] if name and rise > plain.mean()]
    kinds = dict.fromkeys("level" if name else "cluster" for name, _ in schemes)
    return HeldOut(knots, f"leave-one-{'-or-'.join(kinds)}-out", tuple(coarse))


def is_exhaustive(data: Training) -> bool:
    """Whether all inputs that vary are choices, and every combination of them has runs."""
    varying = [spec for spec in data.inputs.values() if spec.choices or spec.high > spec.low]
    return math.prod(len(spec.choices) for spec in varying) == len(data)


def without(part: Any, u: Array) -> Any:
    """A model, or any part of one, as it would be without the points `u`."""
    if hasattr(part, "without"):
        return part.without(u)
    if type(part) is tuple:
        return tuple(without(item, u) for item in part)
    if is_dataclass(part) and not isinstance(part, type):
        own = {f.name: without(getattr(part, f.name), u) for f in fields(part) if f.init}
        return replace(part, **own)
    return part


def _interpolated(data: Training, model: Model, name: str, fold: Array) -> Knots:
    """The laws at one level of an input, from a polynomial through those at its other levels.

    With so few levels, a model's hyperparameters would remember the one that is left out.
    """
    feature, level = feature_names(data.inputs).index(name), dict(levels(data))[name]
    values = data.u[np.unique(level, return_index=True)[1], feature]
    own, others = values[level[fold[0]]], np.delete(values, level[fold[0]])
    u, q = data.u[fold], np.zeros((len(fold), len(_LEVELS)))
    for value in others:
        rest = others[others != value]
        u[:, feature] = value
        q += np.prod((own - rest) / (value - rest)) * quantile(model.knots(u), _LEVELS[None])
    return Knots(_LEVELS, np.sort(q, axis=1))


def levels(data: Training) -> Iterator[tuple[str, Array]]:
    """Each input that takes a few values with others between them, and each point's level."""
    for name, column in zip(feature_names(data.inputs), data.u.T, strict=True):
        spec, values = data.inputs[name], np.sort(column)
        starts = values[np.diff(values, prepend=-np.inf) > 1e-4]
        complete = spec.choices or (spec.integer and len(starts) > spec.high - spec.low)
        if not complete and len(starts) <= min(len(data) / 2, _MOST_LEVELS):
            yield name, np.searchsorted(starts, column, "right") - 1


def _schemes(data: Training, region: Array | None) -> Iterator[tuple[str, list[Array]]]:
    """The folds of each scheme, with its input's name; clusters have none."""
    for name, level in levels(data):
        if level.max() > 1:  # a new input lies between levels, so the end ones stay
            yield name, _folds(np.where(level < level.max(), level - 1, -1))
    if (cluster := _clusters(data, region)).any():
        yield "", _folds(cluster)


def _folds(group: Array) -> list[Array]:
    count = min(group.max() + 1, _MOST_FOLDS)
    return [np.flatnonzero((group >= 0) & (group % count == k)) for k in range(count)]


def _clusters(data: Training, region: Array | None) -> Array:
    """Number groups of points as wide as a new input is far from a run; all 0 if none crowd."""
    numeric = np.array([not data.inputs[n].choices for n in feature_names(data.inputs)], bool)
    u, group = data.u[:, numeric], np.full(len(data), -1)
    distinct = np.unique(u, axis=0)
    if len(distinct) < 4:
        return np.zeros_like(group)
    new = np.random.default_rng(0).uniform(u.min(axis=0), u.max(axis=0), (256, u.shape[1]))
    reach = np.median(nearest(new if region is None else region[:256, numeric], distinct))
    if spacing(distinct) >= _CROWDED * reach:
        return np.zeros_like(group)
    while (free := group < 0).any():
        group[free & (nearest(u, u[free][:1]) <= reach)] = group.max() + 1
    return group


def _replaced(knots: Knots, points: Array, others: Knots) -> Knots:
    """`knots`, with the laws `others` at `points`."""
    both = stack([knots, others])
    rows = np.arange(len(both.q) - len(points))
    rows[points] = len(rows) + np.arange(len(points))
    return both.take(rows)
