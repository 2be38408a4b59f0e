"""Held-out predictions: their error beside sampling noise, the verdict, and a sample to store."""

from dataclasses import dataclass

import numpy as np

from emulators._core.data import Training
from emulators._core.knots import Knots
from emulators._core.law import Law
from emulators._core.types import Array

_MOST_POINTS = 200
_WIDEST = 16
_KEPT_LEVELS = (1 - np.cos(np.linspace(0, np.pi, 65))) / 2  # closer together in the tails
LEVELS = (np.arange(200) + 0.5) / 200
FEW = 5  # samples that are too few to show the shape of a law
GOOD = 0.15  # an error of this share of the standard deviation is hard to see in a plot
ENOUGH = 10  # fewest points that can separate noise from the rest of the error
NEAR = 1.5  # an error within this factor of the noise cannot be told from it
# Deviations, as shares of the variation over the design, below which an output is deterministic:
# those of replicates, and those that a fit to single runs leaves unexplained.
_ROUNDING, _UNRESOLVED = 1e-9, 1e-3


@dataclass(frozen=True, eq=False)
class HeldOutSample:
    """The features (M, D), laws and errors (M,) of points, from the least error to the worst."""

    u: Array
    knots: Knots
    errors: Array


def stored_sample(u: Array, knots: Knots, errors: Array) -> HeldOutSample:
    """Points spread evenly over the ranks of their errors, so that they represent all."""
    ranks = np.linspace(len(u) - 1, 0, min(len(u), _MOST_POINTS))[::-1].round().astype(int)
    kept = np.argsort(errors, kind="stable")[ranks]
    return HeldOutSample(u[kept], _thinned(knots.take(kept)), errors[kept])


def _thinned(knots: Knots) -> Knots:
    """Fewer knots: both ends of the segment at each level, and of the widest segments.

    Keeping both ends preserves atoms and gaps.
    """
    if knots.p.shape[-1] <= 2 * (_KEPT_LEVELS.size + _WIDEST):
        return knots
    p, q = np.broadcast_arrays(np.atleast_2d(knots.p), np.atleast_2d(knots.q))
    ends = np.array([row.searchsorted(_KEPT_LEVELS) for row in p]).clip(1, p.shape[1] - 1)
    ends = np.hstack([ends, 1 + np.argsort(np.diff(q))[:, -_WIDEST:]])
    kept = np.sort(np.hstack([ends - 1, ends]))
    return Knots(np.take_along_axis(p, kept, 1), np.take_along_axis(q, kept, 1))


def observed(data: Training) -> tuple[Array, Array]:
    """Each point's own quantiles (N, 200) at LEVELS, and its standard deviation (N,)."""
    if data.densities is not None:
        law = data.densities.law()
        return law.ppf(LEVELS), law.std()
    quantiles = np.array([s[(LEVELS * s.size).astype(int)] for s in data.samples])
    return quantiles, np.array([(s - s[0]).std() for s in data.samples])


def floored(spread: Array, fallback: float) -> Array:
    """Raise deviations to 5% of their mean, so that no near-constant point dominates a score."""
    return np.maximum(spread, 0.05 * spread.mean() or fallback or 1.0)


def wasserstein(data: Training, predicted: Law) -> tuple[Array, Array]:
    """Per point: mean |quantile difference| / std, and what it would be for a perfect emulator."""
    truth, spread = observed(data)
    guess = predicted.ppf(LEVELS)
    gaps = abs(guess - truth).mean(axis=1)
    spread = _spread(spread, predicted.std(), data.effective)
    variation = (truth - truth[0, 0]).std()
    replicated = any(sample.size > 1 for sample in data.samples) or data.densities is not None
    if spread.mean() > variation * least_scatter(replicated=replicated):
        return gaps / floored(spread, 1.0), _noise(guess, data.effective)
    # A deterministic output is judged against its variation over the design.
    return gaps / (variation or abs(truth).max() or 1.0), np.zeros(len(data))


def least_scatter(*, replicated: bool) -> float:
    """The share of its variation over the design by which an output must scatter to be random."""
    return _ROUNDING if replicated else _UNRESOLVED


def _spread(own: Array, predicted: Array, effective: Array) -> Array:
    """Each point's own deviation, or the predicted one if its runs are few or tie by chance."""
    return np.where((effective < FEW) | ((own == 0) & own.any()), predicted, own)


def _noise(guess: Array, effective: Array) -> Array:
    """The error of the predicted laws against samples of the same sizes, drawn from themselves.

    Past 200 samples, it falls as 1 / √n.
    """
    size, rng = LEVELS.size, np.random.default_rng(0)
    guess = guess - guess[:, :1]
    counts = effective.clip(1, size).round()[:, None]
    errors = []
    for _ in range(1 + 2000 // len(guess)):
        ranks = np.where(np.arange(size) < counts, rng.integers(size, size=guess.shape), size)
        ranks = np.take_along_axis(np.sort(ranks), (LEVELS * counts).astype(int), axis=1)
        sample = np.take_along_axis(guess, ranks, axis=1)
        spread = _spread(sample.std(axis=1), guess.std(axis=1), effective)
        errors.append(abs(sample - guess).mean(axis=1) / floored(spread, 1.0))
    return np.asarray(np.mean(errors, axis=0) * np.sqrt(counts[:, 0] / effective))


def verdict(errors: Array, noises: Array) -> str:
    if excess_error(errors, noises) <= GOOD:
        return "trust it"
    return "add replicates" if errors.mean() <= NEAR * noises.mean() else "add points"


def excess_error(errors: Array, noises: Array) -> float:
    """The part of the error that noise does not explain, plus two standard errors of it."""
    error, noise = errors.mean(), noises.mean()
    doubt = 4 * error * (errors - noises).std() / np.sqrt(len(errors))  # of the squared error
    beyond = np.sqrt(max(error**2 - noise**2, 0) + doubt) if len(errors) >= ENOUGH else error
    return float(min(error, beyond))
