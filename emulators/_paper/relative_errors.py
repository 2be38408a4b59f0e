"""Numerical tests: the relative errors, in percent, of an estimate f̂ of f.

    l2          100 ∫ (f - f̂)² / ∫ f²
    hellinger   100 ∫ (√f - √f̂)² / ∫ f
    l1          100 ∫ |f - f̂| / ∫ f
    the others  100 |u - û| / |u|,  u the mean, the variance, a quantile or P(Y < threshold)

The last kind explodes where u is near zero. `wasserstein`, ∫ |F⁻¹ - F̂⁻¹| / σ, does not; it is
a plain ratio.
"""

from typing import Any

import numpy as np

from emulators._core.densities import Densities, cell_edges
from emulators._core.errors import InputError, as_numbers
from emulators._core.held_out import LEVELS, floored
from emulators._core.law import Law
from emulators._core.types import Array

QUANTILES = (0.01, 0.25, 0.75, 0.99, 0.999)


def errors(
    true: Densities, predicted: Densities | Law, *, threshold: float | None = None
) -> dict[str, Array]:
    """Compute the paper's relative errors between true densities and their estimates.

    Parameters
    ----------
    true : Densities
        N true densities.
    predicted : Densities or Law
        Their N estimates.
    threshold : float, optional
        Also give the error of P(Y < threshold).

    Returns
    -------
    dict of str to ndarray
        Each error, (N,). In percent: l1, l2, hellinger, mean, variance, q0.01, q0.25, q0.75,
        q0.99, q0.999 and, with a threshold, probability. As a share of the standard deviation:
        wasserstein.

    Examples
    --------
    >>> true, predicted = (emulators.Densities([1, 3], row) for row in ([1, 1], [1, 3]))
    >>> emulators.errors(true, predicted)["mean"]
    array([25.])
    """
    if not isinstance(true, Densities) or not isinstance(predicted, Densities | Law):
        raise InputError("errors takes the true Densities, then predicted Densities or a Law.")
    check_threshold(threshold)
    truth, law = true.law(), predicted if isinstance(predicted, Law) else predicted.law()
    if (count := np.size(law.mean())) != len(true):
        raise InputError(f"There must be one prediction per density: {len(true)}; got {count}.")
    f, g, beyond = _on_one_grid(true, predicted)
    found = {
        "l1": 100 * (abs(f - g).sum(axis=1) + beyond),
        "l2": 100 * ((f - g) ** 2).sum(axis=1) / (f**2).sum(axis=1),
        "hellinger": 100 * (((np.sqrt(f) - np.sqrt(g)) ** 2).sum(axis=1) + beyond),
        **scalar_errors(truth, law, threshold),
    }
    gaps = abs(truth.ppf(LEVELS) - law.ppf(LEVELS)).mean(axis=1)
    return found | {"wasserstein": gaps / floored(truth.std(), 1.0)}


def scalar_errors(truth: Law, law: Law, threshold: float | None) -> dict[str, Array]:
    """The errors of the moments, the quantiles and P(Y < threshold)."""
    found = {
        "mean": _relative(truth.mean(), law.mean()),
        "variance": _relative(truth.var(), law.var()),
    }
    by_level = _relative(truth.ppf(QUANTILES), law.ppf(QUANTILES))
    found |= {f"q{level}": by_level[:, k] for k, level in enumerate(QUANTILES)}
    if threshold is not None:
        found["probability"] = _relative(truth._less(threshold), law._less(threshold))
    return found


def check_threshold(threshold: Any) -> None:
    if threshold is not None:
        value = as_numbers("threshold", threshold)
        if value.ndim or not np.isfinite(value):
            raise InputError(f"threshold must be one finite number; got {threshold!r}.")


def _relative(true: Array, estimate: Array) -> Array:
    gap = abs(true - estimate)
    with np.errstate(divide="ignore", invalid="ignore", over="ignore"):
        return np.where(gap == 0, 0, 100 * gap / abs(true))


def _on_one_grid(true: Densities, predicted: Densities | Law) -> tuple[Array, Array, Array]:
    """Both sets of masses on the true grid, lengthened as needed, and the mass left beyond it."""
    f = true.values * true.step
    if isinstance(predicted, Densities):
        if np.array_equal(predicted.grid, true.grid):
            return f, predicted.values * true.step, np.zeros(len(f))
        predicted = predicted.law()
    law, edges = predicted._unrounded(), cell_edges(true.grid)
    low, high = law.interval(1 - 1e-6)
    spill = np.array([edges[0] - np.min(low), np.max(high) - edges[-1]]) / true.step
    before, after = np.floor(spill + 1).clip(0, true.grid.size).astype(int)
    edges = edges[0] + true.step * np.arange(-before, edges.size + after)
    g = np.diff(np.atleast_2d(law.cdf(edges))).clip(0)
    return np.pad(f, ((0, 0), (before, after))), g, (1 - g.sum(axis=1)).clip(0)
