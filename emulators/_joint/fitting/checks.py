"""How far the runs drawn at a held-out point lie from that point's own."""

from typing import Any

import numpy as np

from emulators._core.data import gather
from emulators._core.held_out import least_scatter, verdict, wasserstein
from emulators._core.knots import Knots
from emulators._core.law import law_of
from emulators._core.types import Array
from emulators._joint.law import JointLaw
from emulators._joint.runs import Runs

_STEPS, _DIRECTIONS = 6, 4  # of a curve, and across the outputs, that are checked
_RUNS = 2000  # real ones to check against, if between _POINTS allow
_POINTS = (30, 200)
_DRAWS = 24_000  # over all of those points


def checked_points(runs: Runs) -> Array:
    wanted = int(np.clip(_RUNS * len(runs.u) // len(runs.point), *_POINTS))
    return np.sort(np.random.default_rng(0).permutation(len(runs.u))[:wanted])


def judged(
    runs: Runs, points: Array, law: JointLaw
) -> tuple[dict[str, Any], dict[str, Any] | None]:
    """The scores of each curve step by step, and of all outputs together; `law` is at `points`."""
    drawn, real, summaries = [], [], []
    for t, point in enumerate(points):
        own = law[t].rvs(min(_DRAWS // len(points), 1000), random_state=t)
        seen = {name: table[runs.point == point] for name, table in runs.values.items()}
        summaries.append((_summaries(own), _summaries(seen)))
        drawn.append(_columns(own) | {None: _shapes(own)})
        real.append(_columns(seen) | {None: _shapes(seen)})
    is_random = _is_random(np.array([own for own, _ in summaries]), runs)
    for t, (own_summaries, seen_summaries) in enumerate(summaries):
        whitened = _whitener(own_summaries, is_random)
        drawn[t][None].extend(whitened(own_summaries))
        real[t][None].extend(whitened(seen_summaries))
    scores = {
        key: _scores([point[key] for point in drawn], [point[key] for point in real])
        for key in drawn[0]
    }
    return {key: found for key, found in scores.items() if key is not None and found}, scores[None]


def _columns(values: dict[str, Array]) -> dict[str | None, list[Array]]:
    """Some steps of each curve."""
    shares = (np.arange(_STEPS) + 0.5) / _STEPS
    return {
        name: list(y.T[np.unique((shares * y.shape[1]).astype(int))])
        for name, y in values.items()
        if y.ndim == 2
    }


def _shapes(values: dict[str, Array]) -> list[Array]:
    """Each curve's top, bottom, area and length, which depend on how its steps go together."""
    curves = [y for y in values.values() if y.ndim == 2]
    return [f for y in curves for f in (y.max(1), y.min(1), y.sum(1), abs(np.diff(y)).sum(1))]


def _summaries(values: dict[str, Array]) -> Array:
    return np.column_stack([y if y.ndim == 1 else y.mean(axis=1) for y in values.values()])


def _is_random(drawn: Array, runs: Runs) -> Array:
    """By output, from summaries (T, n, J). Whitening would magnify a deterministic one's error."""
    least = least_scatter(replicated=len(runs.point) > len(runs.u))
    return np.asarray(drawn.std(axis=1).mean(axis=0) > least * drawn.std(axis=(0, 1)))


def _whitener(drawn: Array, is_random: Array) -> Any:
    """Projects runs after whitening the drawn ones, so that thin directions show."""
    centre, spread = drawn.mean(axis=0), drawn.std(axis=0)
    varies = is_random & (spread > 1e-9 * abs(centre))
    spread = np.where(varies, spread, np.inf)
    standard = (drawn - centre) / spread
    values, vectors = np.linalg.eigh(standard.T @ standard / len(drawn))
    directions = np.random.default_rng(0).normal(
        size=(len(centre), _DIRECTIONS * (len(centre) > 1))
    )
    turn = vectors / np.sqrt(np.maximum(values, 0.01)) @ vectors.T @ directions
    return lambda runs: ((runs - centre) / spread @ turn).T


def _scores(drawn: list[list[Array]], real: list[list[Array]]) -> dict[str, Any] | None:
    """From columns by point: the error as for one output, averaged over the columns."""
    found = np.full((len(drawn[0]), 2, len(drawn)), np.nan)
    for column, (own, seen) in enumerate(
        zip(zip(*drawn, strict=True), zip(*real, strict=True), strict=True)
    ):
        values = np.concatenate(seen)
        if np.isnan(values).all() or np.nanmin(values) == np.nanmax(values):
            continue
        data, places = gather(np.arange(len(seen)), list(seen))
        q = np.sort(np.array(own)[places >= 0])
        found[column][:, places >= 0] = wasserstein(
            data, law_of(Knots(np.linspace(0, 1, q.shape[1]), q))
        )
    scored = ~np.isnan(found[:, 0]).all(axis=0)
    if not scored.any():
        return None
    errors, noises = np.nanmean(found[..., scored], axis=0)
    return {"error": errors.mean(), "noise": noises.mean(), "verdict": verdict(errors, noises)}
