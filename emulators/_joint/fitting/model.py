"""Fit a joint model: the regimes, their shares, and within each the curves and the dependence."""

from collections.abc import Mapping
from dataclasses import replace
from functools import partial

import numpy as np
from scipy.spatial import KDTree

from emulators._auto.members import fit_gate
from emulators._core.law import Law
from emulators._core.types import Array
from emulators._io.work import Work
from emulators._joint import rules
from emulators._joint.curve_model import CurveModel
from emulators._joint.fitting import regimes
from emulators._joint.fitting.curves import fit_curve
from emulators._joint.fitting.likelihood import tuned
from emulators._joint.fitting.mixture import fit_mixture
from emulators._joint.fitting.neighbours import fit_neighbours
from emulators._joint.fitting.scores import normal_scores
from emulators._joint.fitting.surfaces import surface
from emulators._joint.model import JointModel, Regime, View
from emulators._joint.runs import Runs

_MOST_RUNS, _MOST_VALUES = 20_000, 5_000_000  # that a model keeps


def thinned(runs: Runs) -> Runs:
    """As many runs as a model keeps, dropping replicates at random where there are most."""
    width = sum(table[0].size for table in runs.values.values())
    most = max(min(_MOST_RUNS, _MOST_VALUES // width), 2 * len(runs.u))
    complete = np.sum([runs.has(name) for name in runs.values], axis=0)
    shuffled = np.lexsort([np.random.default_rng(0).random(len(complete)), -complete, runs.point])
    turn = np.arange(len(shuffled)) - np.searchsorted(runs.point, runs.point)
    return runs.take(np.sort(shuffled[turn.argsort(kind="stable")[:most]]))


def fit_model(runs: Runs, laws: Mapping[str, Law], work: Work) -> JointModel:
    """`laws` has each number's law at the training points."""
    labels = regimes.labels(runs)
    count, points = labels.max() + 1, len(runs.u)
    counts = np.array([np.bincount(runs.point, labels == c, points) for c in range(count)])
    gates = [fit_gate(runs.u, counts[c], counts[c:].sum(axis=0)) for c in range(count - 1)]
    own_rules = {
        name: rules.observed(runs.values[name][has], runs.point[has], runs.bounds[name])
        for name in runs.coordinates
        for has in [runs.has(name)]
    }
    model = JointModel(
        tuple(laws),
        runs.coordinates,
        own_rules,
        surface(np.zeros(count - 1), np.eye(count - 1), gates, points),
        (),
    )
    shares, rng = View(model, runs.u).shares, np.random.default_rng(0)
    scored = [normal_scores(laws[n], runs.values[n], runs.point, labels, shares, rng) for n in laws]
    scores = np.reshape([s for s, _ in scored], (len(laws), len(labels))).T
    offsets = np.reshape([o for _, o in scored], (len(laws), count)).T

    parts = [runs.take(np.flatnonzero(labels == c)) for c in range(count)]
    tasks = [
        (part.point[has], part.values[name][has], own_rules[name])
        for part in parts
        for name in runs.coordinates
        for has in [part.has(name)]
    ]
    seconds = len(tasks) * (1 + min(points, 3000) / 40)
    fits = iter(work.map(partial(_fit_curve, runs.u), tasks, seconds=seconds))
    found = [
        _regime(
            part, scores[labels == c], offsets[c], {name: next(fits) for name in runs.coordinates}
        )
        for c, part in enumerate(parts)
    ]
    return tuned(replace(model, regimes=tuple(found)), runs)


def _fit_curve(u: Array, task: tuple[Array, Array, rules.Rules]) -> tuple[CurveModel, Array]:
    return fit_curve(u, *task)


def _regime(
    runs: Runs, scores: Array, offsets: Array, fits: dict[str, tuple[CurveModel, Array]]
) -> Regime:
    blocks = [column[:, None] for column in scores.T]
    haves = [~np.isnan(column) for column in scores.T] + [runs.has(name) for name in fits]
    for has, (_, factors) in zip(haves[len(blocks) :], fits.values(), strict=True):
        blocks.append(np.full((len(has), factors.shape[1]), np.nan))
        blocks[-1][has] = factors
    rng = np.random.default_rng(0)
    sources = [_stand_ins(runs, blocks, j, has, rng) for j, has in enumerate(haves)]
    latent = np.hstack([block[source] for block, source in zip(blocks, sources, strict=True)])
    latent = np.where(np.isnan(latent), rng.normal(size=latent.shape), latent)
    curves = {
        name: curve.take(has.cumsum()[source] - 1)
        for (name, (curve, _)), has, source in zip(
            fits.items(), haves[len(offsets) :], sources[len(offsets) :], strict=True
        )
    }
    numbers = latent[:, : len(offsets)]
    # Each curve counts for as much as two numbers.
    thin = [c.smooth[:, :: 1 + c.trend.steps // 100] for c in curves.values()]
    residuals = np.hstack([numbers, *(t * np.sqrt(2 / t.shape[1]) for t in thin)])
    mixture = fit_mixture(runs.u, runs.point, latent)
    shift = np.pad(offsets, (0, latent.shape[1] - len(offsets)))
    return Regime(
        fit_neighbours(runs.u, runs.point, residuals),
        runs.point,
        numbers + offsets,
        curves,
        replace(mixture, means=mixture.means + shift),
    )


def _stand_ins(
    runs: Runs, blocks: list[Array], j: int, has: Array, rng: np.random.Generator
) -> Array:
    """For each run, itself if it has output j, and else the most similar run that has."""
    sources = np.arange(len(has))
    if has.all() or not has.any():
        return sources
    others = np.hstack(
        [np.empty((len(has), 0)), *(b[:, :3] for i, b in enumerate(blocks) if i != j)]
    )
    patterns, kind = np.unique(~np.isnan(others), axis=0, return_inverse=True)
    for i in np.unique(kind[~has]):
        wanting, fitting = ~has & (kind == i), has & ~np.isnan(others[:, patterns[i]]).any(axis=1)
        fitting = fitting if fitting.sum() >= 10 else has
        noise = 0.05 * rng.normal(size=len(has))  # settles ties
        features = np.c_[np.nan_to_num(others[:, patterns[i]]), runs.u[runs.point], noise]
        sources[wanting] = np.flatnonzero(fitting)[
            KDTree(features[fitting]).query(features[wanting])[1]
        ]
    return sources
