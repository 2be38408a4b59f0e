"""The error of a paper method, for `band` and `widen=True`. The paper itself offers none.

At each training point, the held-out prediction misses the observed quantile function by

    rᵢ(p) = (Qᵢ(p) - Q̂₋ᵢ(p)) / σ̂₋ᵢ

A plausible truth at a new point is Q̂ + σ̂ rᵢ, for some i. A new run is a draw from the
prediction plus σ̂ times a normal error with the mean square of r.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from statistics import NormalDist
from typing import Any

import numpy as np

from emulators._core import held_out
from emulators._core.data import Training
from emulators._core.densities import Densities, cell_edges, cell_knots
from emulators._core.knots import Knots, below, moments, quantile
from emulators._core.law import law_of
from emulators._core.model import DRAWS, Fitted
from emulators._core.types import Array
from emulators._paper.expansion import RegressedExpansion
from emulators._paper.kernel_model import KernelRegression
from emulators._paper.perspectives import LEVELS

Predictor = KernelRegression | RegressedExpansion
_CELLS = 1024  # of a widened law
_STRIDE = 79  # prime, and near DRAWS / golden ratio: even the first few draws are a fair sample


@dataclass(frozen=True, eq=False)
class WithOwnError:
    """A predictor, with the rᵢ from lowest to highest: `misses` (at most DRAWS, K).

    Each is averaged over K equal ranges of p. `blur` is their root mean square.
    """

    predictor: Predictor
    misses: Array
    blur: float
    whole: bool

    def knots(self, u: Array) -> Knots:
        return self.predictor.knots(u)

    def drawn(self, u: Array, index: int) -> Knots:
        return self.draws(u, [index])

    def draws(self, u: Array, indices: Sequence[int]) -> Knots:
        knots = self.knots(u)
        chosen = (np.array(indices) * _STRIDE % DRAWS + 0.5) / DRAWS * len(self.misses)
        misses = self._misses_at_levels[chosen.astype(int), None]
        q = quantile(knots, LEVELS[None]) + _deviation(knots) * misses
        return Knots(LEVELS, np.sort(q.reshape(-1, len(LEVELS)), axis=1))

    @cached_property
    def _misses_at_levels(self) -> Array:
        return np.array([np.interp(LEVELS, _midpoints(len(miss)), miss) for miss in self.misses])

    def widened(self, u: Array) -> Knots:
        knots = self.knots(u)
        error = self.blur * _deviation(knots)
        if not error.all():
            return knots
        ends = quantile(knots, np.array([[1e-12, 1 - 1e-12]])) + error * [-7, 7]
        edges = np.linspace(ends[:, 0], ends[:, 1], _CELLS + 1, axis=1)
        steps = error / (edges[:, 1:2] - edges[:, :1])
        # This discrete Gaussian is positive and has the right variance, however narrow it is.
        kernel = np.exp(steps**2 * (np.cos(2 * np.pi * np.fft.rfftfreq(_CELLS)) - 1))
        masses = np.fft.irfft(np.fft.rfft(np.diff(below(knots, edges))) * kernel)
        return cell_knots(edges, masses.clip(0))


def support(data: Training, densities: Densities) -> Array:
    """The edges of the grid's cells; all at one place if the output never varies."""
    edges = cell_edges(densities.grid)
    ends = {float(sample[i]) for sample in data.samples for i in (0, -1)}
    return np.full_like(edges, ends.pop()) if len(ends) == 1 else edges


def with_own_error(
    data: Training, predictor: Predictor, left_out: Knots | None, info: dict[str, Any]
) -> Fitted:
    """Wrap a predictor with its held-out residuals, which give `band` and `widen` their width."""
    if left_out is None:  # one point: only its sampling noise is known
        shifts = np.array([[NormalDist().inv_cdf(p)] for p in _midpoints(DRAWS)])
        misses = shifts / np.sqrt(data.effective[0])
    else:
        misses = _misses(data, left_out).reshape(len(data), -1, 4).mean(axis=2)
    blur = float(np.sqrt((misses**2).mean()))
    order = np.argsort(misses.mean(axis=1).round(9), kind="stable")
    chosen = order[(_midpoints(min(DRAWS, len(order))) * len(order)).astype(int)]
    return Fitted(WithOwnError(predictor, misses[chosen], blur, data.whole), info, left_out)


def _midpoints(count: int) -> Array:
    return (np.arange(count) + 0.5) / count


def _misses(data: Training, left_out: Knots) -> Array:
    law = law_of(left_out, bounds=data.bounds)
    misses = held_out.observed(data)[0] - law.ppf(held_out.LEVELS)
    misses /= held_out.floored(law.std(), 1.0)[:, None]
    few = data.effective < held_out.FEW  # they show where a law lies, but not its shape
    misses[few] = misses[few].mean(axis=1, keepdims=True)
    # A share of the miss is the sample's own noise, which a true law does not have.
    total, noise = (misses**2).mean(), (1 / data.effective).mean()
    return np.asarray(misses * np.sqrt(max(1 - noise / total, 0.1)) if total else misses)


def _deviation(knots: Knots) -> Array:
    return np.asarray(np.sqrt(moments(knots, whole=False)[:, 1:]))
