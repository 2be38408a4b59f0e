"""A fit's held-out error, beside what sampling noise alone would give."""

from typing import Any

import numpy as np

from emulators._data import Training
from emulators._law import Law, law_of
from emulators._model import Fitted
from emulators._types import Array

LEVELS = (np.arange(200) + 0.5) / 200
FEW = 5  # samples that are too few to show the shape of a law
_GOOD = 0.15  # an error of this share of the standard deviation is hard to see in a plot
_NEAR = 1.5  # an error within this factor of the noise cannot be told from it


def observed(data: Training) -> tuple[Array, Array]:
    """Each point's own quantiles (N, 200) at LEVELS, and its standard deviation (N,)."""
    if data.densities is not None:
        law = data.densities.law()
        return law.ppf(LEVELS), law.std()
    quantiles = np.array([s[(LEVELS * s.size).astype(int)] for s in data.samples])
    return quantiles, np.array([(s - s[0]).std() for s in data.samples])


def floored(spread: Array, fallback: float) -> Array:
    """A near-constant point counts as 5% of the mean deviation, so it cannot decide a score."""
    return np.maximum(spread, 0.05 * spread.mean() or fallback or 1.0)


def wasserstein(data: Training, predicted: Law) -> tuple[Array, Array]:
    """Per point: mean |quantile difference| / std, and what it would be for a perfect emulator.

    n samples of F lie at the distance ∫ E|Fₙ - F| dy from it, and E|Fₙ - F| is close to
    √(2 F (1 - F) / (π n)). Where a point has too few samples to show its own F and deviation,
    the predicted ones stand in.
    """
    truth, spread = observed(data)
    guess = predicted.ppf(LEVELS)
    few = data.effective < FEW
    spread = np.where(few, predicted.std(), spread)
    if not spread.any():  # a deterministic output: judge against its variation over the design
        spread = np.full(len(data), (truth - truth[0, 0]).std())
    scale = floored(spread, abs(truth).max())
    level = (LEVELS[1:] + LEVELS[:-1]) / 2
    gaps = np.diff(np.where(few[:, None], guess, truth))
    noise = gaps @ np.sqrt(2 * level * (1 - level) / np.pi) / np.sqrt(data.effective)
    return abs(guess - truth).mean(axis=1) / scale, noise / scale


def verdict(error: float, noise: float) -> str:
    if error <= _GOOD:
        return "trust it"
    return "add replicates" if error <= _NEAR * noise else "add points"


def judge(data: Training, fitted: Fitted) -> dict[str, Any]:
    """The `error`, `noise` and `verdict` of `emulator.info`."""
    if fitted.held_out is None:
        return {"error": None, "noise": None, "verdict": "add points"}
    law = law_of(fitted.held_out, whole=fitted.model.whole, bounds=data.bounds)
    error, noise = (float(values.mean()) for values in wasserstein(data, law))
    return {"error": error, "noise": noise, "verdict": verdict(error, noise)}
