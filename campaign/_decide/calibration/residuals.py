"""The noise about a regression: its size at each point, and the shape that is left."""

from dataclasses import dataclass
from typing import Self

import numpy as np
from numpy.random import Generator
from numpy.typing import NDArray
from scipy.stats import chi2

from campaign._decide.calibration.mixture import Mixture, fit_mixture, spread_out
from campaign._decide.calibration.regression import Regression, regress
from campaign._plan.space import Floats

_FREEDOM = 8  # of the Student law under which sizes are fitted, so that no outlier rules them
_TAILS = np.array([1.5, 3.0, 8.0])  # the deviations of the wide components
_COMPONENTS = (2, 3, 4, 6, 8)
_PAIR_LEVEL = 1e-3  # the chance of any false find among the pairs


@dataclass(frozen=True)
class Variance:
    """A regression of the log variance, kept to the `limits` that it had at the runs."""

    logs: Regression
    limits: tuple[float, float]
    held_out: Floats

    @classmethod
    def fit(cls, basis: Floats, groups: NDArray[np.intp], residuals: Floats) -> Self:
        """By Fisher's scoring, from a regression of the log squares."""
        squares = residuals**2 + 1e-24
        target = np.log(squares + 0.02 * np.median(squares)) + 1
        logs = regress(basis, groups, target)
        for start in (False, True, True):
            ratios = squares * np.exp(-logs.fitted)
            score = (_FREEDOM + 1) * ratios / (_FREEDOM + ratios) - 1
            target = logs.fitted + score * (_FREEDOM + 3) / _FREEDOM
            logs = regress(basis, groups, target, start=logs if start else None)
        low, high = float(logs.fitted.min()), float(logs.fitted.max())
        return cls(logs, (low, high), np.exp(logs.held_out(target).clip(low, high)))

    @property
    def fitted(self) -> Floats:
        return np.asarray(np.exp(self.logs.fitted))

    def __call__(self, basis: Floats) -> Floats:
        return np.asarray(np.exp(self.logs.mean(basis).clip(*self.limits)))


def turning(residuals: Floats, inputs: Floats) -> tuple[Floats, list[int]]:
    """A rotation (J, J) that turns pairs into their sums and differences, and those columns.

    The pairs are those whose correlation moves with the inputs. It then shows in two variances.
    """
    runs, size = residuals.shape
    rotation, turned = np.eye(size), list[int]()
    if size < 2 or not inputs.size:
        return rotation, turned
    first, second = np.triu_indices(size, 1)
    products = np.tanh(residuals[:, first]) * np.tanh(residuals[:, second])
    products = (products - products.mean(axis=0)) / (products.std(axis=0) + 1e-300)
    statistics = ((np.linalg.qr(inputs)[0].T @ products) ** 2).sum(axis=0)
    least = chi2.isf(_PAIR_LEVEL / len(first), min(inputs.shape[1], runs))
    for index in np.argsort(-statistics)[: np.sum(statistics > least)]:
        if not {*(pair := [int(first[index]), int(second[index])])} & {*turned}:
            rotation[np.ix_(pair, pair)] = np.array([[1, 1], [1, -1]]) / np.sqrt(2)
            turned += pair
    return rotation, turned


def fit_shape(residuals: Floats, rng: Generator) -> tuple[Mixture, bool]:
    """The law of standardised residuals, and whether it needs more than one normal at its core."""
    runs, size = residuals.shape
    normal = _one_normal(residuals)
    best = plain = _with_tails(normal, normal, residuals)
    cost = (1 + size + size * (size + 1) / 2) * np.log(runs) / 3  # of a component
    most = best.log_density(residuals).sum() - cost
    radii = np.argsort(np.argsort(np.sum((residuals - np.median(residuals, axis=0)) ** 2, axis=1)))
    for count in (c for c in _COMPONENTS if 10 * c * size <= runs):
        starts = spread_out(residuals, count, rng), np.eye(count)[:, radii * count // runs]
        fits = [_with_tails(fit_mixture(residuals, s, 25), normal, residuals) for s in starts]
        scores = [fit.log_density(residuals).sum() - cost * count for fit in fits]
        if max(scores) > most:
            best, most = fits[int(np.argmax(scores))], max(scores)
        elif count > len(best.weights) - len(_TAILS) + 1:
            break
    return best, best is not plain


def _one_normal(residuals: Floats) -> Mixture:
    """Correlations shrink by as much as they are sampling error (Schäfer and Strimmer, 2005)."""
    runs, size = residuals.shape
    scale = np.sqrt(np.mean(np.minimum(residuals**2, 25), axis=0)) + 1e-6
    z = (residuals / scale).clip(-5, 5)
    correlation, off = z.T @ z / runs, ~np.eye(size, dtype=bool)
    doubt = ((z**2).T @ z**2 / runs - correlation**2) / runs
    shrinkage = np.clip(
        doubt[off].sum() / (np.sum(correlation[off] ** 2) + 1e-300), size / runs**2, 1
    )
    correlation = (1 - shrinkage) * correlation + shrinkage * np.eye(size)
    mean = residuals.clip(-5, 5).mean(axis=0)
    return Mixture(np.ones(1), mean[None], (correlation * np.outer(scale, scale))[None])


def _with_tails(core: Mixture, normal: Mixture, residuals: Floats) -> Mixture:
    """Add wide components. Each keeps some weight, for what so few runs could not show."""
    size = len(_TAILS)
    covariances = normal.covariances * _TAILS[:, None, None] ** 2
    found = core.joined(
        Mixture(np.ones(size) / size, normal.means.repeat(size, 0), covariances), 0.1
    )
    parts = found.log_parts(residuals) - np.log(found.weights)[:, None]
    densities, weights = np.exp(parts - parts.max(axis=0)), found.weights
    for _ in range(30):
        counts = weights * (densities @ (1 / (weights @ densities))) + 0.2
        weights = counts / counts.sum()
    return Mixture(weights, found.means, found.covariances)
