"""Turn a run's observed values into a few numbers whose noise is nearly normal."""

from dataclasses import dataclass
from typing import Self

import numpy as np
from numpy.random import Generator
from numpy.typing import NDArray

from campaign._decide.calibration.observed import Observations
from campaign._decide.calibration.regression import regress
from campaign._plan.space import Floats

_MOST_SUMMARIES = 24
_POWERS = (0.5, 0.0)
_TRIED_STEPS = 3  # of a curve, on which its power is chosen
_UNSEEN = 1e8  # the variance that stands for a gap


@dataclass(frozen=True)
class Warp:
    """Box and Cox's power of |y| + `shift`, with the sign of y. Both fields are by column."""

    power: Floats
    shift: Floats

    def __call__(self, y: Floats) -> Floats:
        logs, power = np.log1p(abs(y) / self.shift), np.maximum(self.power, 1e-9)
        return np.where(
            self.power == 1, y / self.shift, np.sign(y) * np.expm1(power * logs) / power
        )

    def slope(self, y: Floats) -> Floats:
        return np.asarray((1 + abs(y) / self.shift) ** (self.power - 1) / self.shift)

    def inverse(self, z: Floats) -> Floats:
        power = np.maximum(self.power, 1e-9)
        logs = np.minimum(np.log1p(power * abs(z)) / power, 200)
        return np.asarray(np.sign(z) * np.expm1(logs) * self.shift)


@dataclass(frozen=True)
class Summaries:
    """Warp the K values, standardise those that vary, and project them on `axes` (K, J).

    Where there are many, the axes are their principal components. `standard` (n, K) has the runs.
    """

    warp: Warp
    centre: Floats
    scale: Floats
    axes: Floats
    standard: Floats
    runs: Floats
    is_reduced: bool

    @classmethod
    def of(
        cls,
        runs: Floats,
        observed: Observations,
        basis: Floats,
        groups: NDArray[np.intp],
        rng: Generator,
    ) -> Self:
        varies, noise = np.ptp(runs, axis=0) > 0, observed.noise.max(axis=0)
        # Spread over its own unit, a count has a density that equals its chance.
        smooth = runs + _is_whole(runs) * varies * (noise == 0) * (rng.random(runs.shape) - 0.5)
        power, shift = np.ones((2, runs.shape[1]))
        for columns in observed.columns.values():
            own = abs(runs[:, columns])
            least = own[own > 0].min() if own.any() else 1
            shift[columns] = np.maximum(10 * noise[columns], least)
            if runs[:, columns].min() >= 0 or runs[:, columns].max() <= 0:
                tried = np.flatnonzero(varies[columns]) + columns.start
                tried = [
                    part[len(part) // 2]
                    for part in np.array_split(tried, _TRIED_STEPS)
                    if len(part)
                ]
                power[columns] = _best_power(smooth[:, tried], shift[tried], basis, groups)
        warp = Warp(power, shift)
        warped = warp(smooth)
        centre = warped.mean(axis=0)
        scale = np.where(varies, np.hypot(warped.std(axis=0), noise * warp.slope(runs.mean(0))), 1)
        standard, axes = (warped - centre) / scale * varies, np.eye(len(scale))[:, varies]
        most = min(_MOST_SUMMARIES, max(len(runs) // 5, 3))
        if is_reduced := axes.shape[1] > most:
            _, sizes, directions = np.linalg.svd(standard, full_matrices=False)
            axes = directions[sizes > 1e-5 * sizes[0]][: most * 2 // 3].T
        return cls(warp, centre, scale, axes, standard, runs, is_reduced)

    @property
    def of_runs(self) -> Floats:
        return self.standard @ self.axes

    @property
    def log_slopes(self) -> Floats:
        """(n,): what turns a density of the summaries into one of the runs, if not `is_reduced`."""
        return np.asarray(np.log(self.warp.slope(self.runs) / self.scale) @ self.axes.sum(axis=1))

    def of_observed(self, values: Floats, noise: Floats) -> tuple[Floats, Floats]:
        """The summaries (S, J), and the covariance (J, J) that errors and gaps add to them."""
        seen, values = ~np.isnan(values[0]), np.nan_to_num(values)
        z = (self.warp(values) - self.centre) / self.scale * seen
        variances = (noise * self.warp.slope(values).mean(axis=0) / self.scale) ** 2
        if seen.all() or not self.is_reduced:
            return z @ self.axes, self.axes.T * np.where(seen, variances, _UNSEEN) @ self.axes
        # Gaps are filled in as the runs' own steps would predict them, with that guess's error.
        known, scores = self.standard[:, seen], self.of_runs
        ridge = len(known) * np.diag(variances[seen] + 1e-6)
        gain = np.linalg.solve(known.T @ known + ridge, known.T @ scores)
        errors = scores - known @ gain
        covariance = errors.T @ errors / len(known) + gain.T * variances[seen] @ gain
        return z[:, seen] @ gain, covariance

    def as_runs(self, summaries: Floats, rng: Generator) -> Floats:
        """Whole runs (T, K). What the summaries leave out comes from the simulator's own."""
        donors = self.standard[rng.integers(len(self.standard), size=len(summaries))]
        standard = donors + (summaries - donors @ self.axes) @ self.axes.T
        runs = self.warp.inverse(self.centre + self.scale * standard)
        runs = np.where(self.runs.min(axis=0) == 0, runs.clip(0), runs)
        runs = np.where(np.ptp(self.runs, axis=0) > 0, runs, self.runs[0])
        return np.where(_is_whole(self.runs), runs.round(), runs)


def _is_whole(runs: Floats) -> NDArray[np.bool_]:
    return np.asarray((runs == runs.round()).all(axis=0))


def _best_power(y: Floats, shift: Floats, basis: Floats, groups: NDArray[np.intp]) -> float:
    """The power under which a regression with even noise predicts held-out runs best."""

    def score(power: float) -> float:
        warp = Warp(np.full(len(shift), power), shift)
        errors = [z - regress(basis, groups, z).held_out(z) for z in warp(y).T]
        spreads = np.mean(np.abs(errors), axis=1) + 1e-300
        return float(np.mean(np.log(warp.slope(y)).mean(axis=0) - np.log(spreads)))

    if not y.size or (abs(y).max(axis=0) + shift < 2 * (abs(y).min(axis=0) + shift)).all():
        return 1.0  # over so short a range, every power is nearly a line
    best, most = 1.0, score(1.0) + 0.02
    for power in _POWERS:
        if (found := score(power)) < most:
            break
        best, most = power, found
    return best
