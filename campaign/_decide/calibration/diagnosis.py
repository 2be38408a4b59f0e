"""Sum up a posterior: its modes, what the data leave open, and whether they are explained."""

from collections.abc import Iterator, Mapping
from itertools import combinations, compress
from typing import Any

import numpy as np
from numpy.random import Generator
from scipy.special import ndtr, ndtri, xlogy

from campaign._decide.calibration.inference import Inference
from campaign._decide.calibration.likelihood import Likelihood
from campaign._decide.calibration.mixture import fit_mixture, spread_out
from campaign._decide.calibration.observed import Observations
from campaign._decide.calibration.posterior import CHAINS, Posterior
from campaign._decide.calibration.sampling import Particles
from campaign._decide.regions import Region
from campaign._plan import space
from campaign._plan.space import Columns, Floats
from campaign._spec.distribution import InputDistribution

LEVELS = (0.05, 0.25, 0.5, 0.75, 0.95)

_PREDICTED = 1000
_CLUSTERED, _COMPONENTS, _LEAST_MODE = 4000, 20, 0.02
_VALLEY = np.log(12)  # two equal normal laws are then modes from 4.5 deviations apart
_LEAST_INFORMATION = 0.08  # in nats: what narrowing a normal law by a quarter gives
_TIED = 0.9
_RIDGE, _FAR, _STRETCHES = 0.02, 1.25, 8


def summed_up(
    inference: Inference, draws: Particles, along: Mapping[str, str], rng: Generator
) -> Posterior:
    prior, observed = inference.stage.problem.prior, inference.stage.problem.observed
    normal, model = draws.normal, inference.stage.model
    x, scores = prior.at(normal), prior.scores_at(normal)
    numeric = [name for name in prior.free if not prior.marginals[name].choices]
    chances = {
        name: {choice: float(np.mean(x[name] == choice)) for choice in choices}
        for name in prior.free
        if (choices := prior.marginals[name].choices)
    }
    median = {name: _middle(x[name], name in chances) for name in prior.free}
    some = space.take(x, rng.permutation(len(normal))[:_PREDICTED])
    best = space.take(x, rng.choice(np.argsort(-draws.logs[1])[: len(normal) // 10], _PREDICTED))
    shares = ndtri((np.arange(100) + 0.5) / 100)
    unpinned = _unpinned(prior, normal)
    return Posterior(
        median,
        {
            name: tuple(np.quantile(x[name], [0.05, 0.95], method="nearest").tolist())
            for name in numeric
        },
        chances,
        _modes(prior, normal, rng),
        unpinned,
        _tied(prior, scores),
        _unexplained(observed, _predicted(model, observed, best, rng)),
        _predictions(observed, _predicted(model, observed, some, rng), along),
        {name: prior.marginals[name].at(shares).tolist() for name in numeric},
        [name for name in numeric if prior.marginals[name].log],
        prior.assumptions | dict.fromkeys(observed.conditions, "as observed"),
        [],
        {name: x[name].reshape(CHAINS, -1) for name in prior.free},
    )


def _middle(values: Any, is_choice: bool) -> Any:
    if is_choice:
        distinct, counts = np.unique(values, return_counts=True)
        return distinct[counts.argmax()].item()
    return np.sort(values)[len(values) // 2].item()


def _modes(prior: InputDistribution, normal: Floats, rng: Generator) -> list[Region]:
    """Cover the draws with small normal laws, and join those that no deep valley parts."""
    normal = rng.permutation(normal)[:_CLUSTERED]
    cover = fit_mixture(normal, spread_out(normal, _COMPONENTS, rng), 10)
    parts = cover.log_parts(normal)
    peaks, mode_of = parts.max(axis=1), np.arange(len(parts))
    passes = {pair: parts[[*pair]].min(axis=0).max() for pair in combinations(range(len(parts)), 2)}
    for pair in sorted(passes, key=lambda pair: -passes[pair]):
        sides = [mode_of == mode_of[end] for end in pair]
        is_small = min(cover.weights[side].sum() for side in sides) < _LEAST_MODE
        if is_small or passes[pair] > min(peaks[side].max() for side in sides) - _VALLEY:
            mode_of[sides[1]] = mode_of[pair[0]]
    labels, found = mode_of[parts.argmax(axis=0)], []
    for label in np.unique(labels):
        own = normal[labels == label]
        centre = (
            (abs(own - np.median(own, axis=0)) / (own.std(axis=0) + 1e-300)).sum(axis=1).argmin()
        )
        point = space.as_rows(prior.at(own[[centre]]))[0]
        found.append(Region(len(own) / len(normal), {name: point[name] for name in prior.free}))
    return sorted(found, key=lambda mode: -mode.share)


def _unpinned(prior: InputDistribution, normal: Floats) -> list[str]:
    """The inputs whose posterior is hardly further from the prior than sampling error puts it."""
    scores = prior.scores_at(normal) - prior.scores_at(0 * normal[:1])
    levels = ndtr(scores / np.sqrt(prior.covariance.diagonal()))
    shares = [np.histogram(column, 20, (0, 1))[0] / len(column) for column in levels.T]
    information = xlogy(shares, 20 * np.array(shares)).sum(axis=1)
    return [name for name, i in zip(prior.free, information, strict=True) if i < _LEAST_INFORMATION]


def _tied(prior: InputDistribution, scores: Floats) -> list[tuple[str, str]]:
    ranks = scores.argsort(axis=0).argsort(axis=0)
    correlation = np.atleast_2d(np.corrcoef(ranks.T))
    return [
        (prior.free[i], prior.free[j])
        for i, j in combinations(range(len(prior.free)), 2)
        if abs(correlation[i, j]) > _TIED > abs(prior.covariance[i, j])
    ]


def _predicted(
    model: Likelihood, observed: Observations, x: Columns, rng: Generator
) -> Iterator[Floats]:
    """For each observation, what would be measured (T, K) at the points `x`."""
    runs: dict[tuple[Any, ...], Floats] = {}
    for row, noise in enumerate(observed.noise):
        if (key := tuple(column[row] for column in observed.conditions.values())) not in runs:
            runs[key] = model.draw(observed.at(x, row), rng)
        yield rng.permutation(runs[key]) + noise * rng.normal(size=runs[key].shape)


def _predictions(
    observed: Observations, predicted: Iterator[Floats], along: Mapping[str, str]
) -> dict[str, dict[str, Any]]:
    quantiles = np.stack([np.quantile(drawn, LEVELS, axis=0) for drawn in predicted], axis=1)
    return {
        name: {
            "along": along.get(name),
            "coordinates": None if each.coordinates is None else each.coordinates.tolist(),
            "observed": np.where(np.isnan(each.values), np.array(None), each.values).tolist(),
            "quantiles": quantiles[..., observed.columns[name]].tolist(),
        }
        for name, each in observed.series.items()
    }


def _unexplained(observed: Observations, predicted: Iterator[Floats]) -> list[str]:
    """The outputs whose data lie well beyond what is `predicted`; or all, if they do together."""
    squares: Any = 0
    for values, drawn in zip(observed.values, predicted, strict=True):
        both, seen = np.vstack([values, drawn]), ~np.isnan(values)
        steps = [both[:, columns][:, seen[columns]] for columns in observed.columns.values()]
        views = [steps, [_stretches(each) for each in steps]]
        found = [[_distances(each) for each in (*view, np.hstack(view))] for view in views]
        squares = squares + np.array(found)
    is_far = squares[..., 0] > _FAR**2 * np.quantile(squares[..., 1:], 0.998, axis=-1) + 1e-9
    *own, together = is_far.any(axis=0)
    return [*compress(observed.series, own)] or [*observed.series] * bool(together)


def _stretches(curves: Floats) -> Floats:
    """Means over a few stretches. A small misfit that lasts shows there, and not step by step."""
    if curves.shape[1] <= _STRETCHES:
        return curves
    return np.transpose([part.mean(axis=1) for part in np.array_split(curves, _STRETCHES, axis=1)])


def _distances(rows: Floats) -> Floats:
    """Each row's squared Mahalanobis distance from all rows but the first."""
    centre, scale = rows[1:].mean(axis=0), rows[1:].std(axis=0)
    scale = np.where(np.ptp(rows[1:], axis=0) > 0, scale, 1e-3 * abs(rows).max(initial=1e-100))
    z = (rows - centre) / scale
    size = rows.shape[1]
    covariance = z[1:].T @ z[1:] / len(z) + _RIDGE * (1 + size / 50) * np.eye(size)
    return np.asarray(np.vecdot(z, np.linalg.solve(covariance, z.T).T))
