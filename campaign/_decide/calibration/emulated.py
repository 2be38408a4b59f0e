"""The likelihood that fitted emulators give."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.random import Generator
from scipy.special import logsumexp, ndtr

from campaign._decide.calibration.observed import Observations, resampled
from campaign._plan import space
from campaign._plan.space import Columns, Floats
from emulators import Curve, Emulator, JointEmulator, Law

_RUNS_AT_A_POINT = 10
_RULED_OUT = -1e5  # below the log density of any data that are possible
_EDGES = ndtr(np.linspace(-4.5, 4.5, 46))  # of the levels that stand for a narrow law
_OFFSETS = np.linspace(-4, 4, 33)  # in deviations, that stand for a narrow error


@dataclass(frozen=True)
class EmulatedLikelihood:
    """The `joint` law of some outputs. Those with `separate` emulators are taken as independent."""

    observed: Observations
    joint: JointEmulator | None
    separate: Mapping[str, Emulator]

    @property
    def is_slow(self) -> bool:
        return any(each.coordinates is not None for each in self.observed.series.values())

    def log_density(self, x: Columns, group: Observations) -> Floats:
        total = np.zeros(space.length(x))
        values: dict[str, Any] = {}
        noise = {}
        for name, each in group.series.items():
            if np.isnan(each.values).all():
                continue
            if name in self.separate:
                law = self.separate[name].predict(x, widen=True)
                total += sum(_log_density(law, y, each.noise[0, 0]) for y in each.values[:, 0])
            else:
                at, noise[name] = each.coordinates, each.noise[0]
                values[name] = each.values[:, 0] if at is None else Curve(at, each.values)
        if self.joint is not None and values:
            total += (
                self.joint.predict(x, widen=True).logpdf(values, noise, tempered=True).sum(axis=1)
            )
        if (ruled_out := np.isneginf(total)).any():  # even so, nearer is better
            gaps, sizes = self.gaps(space.take(x, ruled_out), group)
            total[ruled_out] = _RULED_OUT - np.sum((gaps / sizes) ** 2, axis=1) / 2
        return total

    def gaps(self, x: Columns, group: Observations) -> tuple[Floats, Floats]:
        """Of the outputs that are numbers."""
        own = {**(self.joint.emulators if self.joint else {}), **self.separate}
        gaps, sizes = [], []
        for name, each in group.series.items():
            if name in own and not np.isnan(y := each.values.mean()):
                law = own[name].predict(x, widen=True)
                gaps.append(y - law.mean())
                sizes.append(np.hypot(law.std(), each.noise[0, 0]) + 1e-6 * abs(gaps[-1]) + 1e-100)
        shape = len(gaps), space.length(x)
        return np.reshape(gaps, shape).T, np.reshape(sizes, shape).T

    def draw(self, x: Columns, rng: Generator) -> Floats:
        # A point costs far more than a run does, so every tenth stands in for the others.
        x, runs = space.take(x, slice(None, None, _RUNS_AT_A_POINT)), {}
        if self.joint is not None:
            runs = self.joint.predict(x, widen=True).rvs(_RUNS_AT_A_POINT, random_state=rng)
        for name, emulator in self.separate.items():
            runs[name] = emulator.predict(x, widen=True).rvs(_RUNS_AT_A_POINT, random_state=rng)
        names = self.observed.series
        return np.hstack([self._as_observed(name, np.concatenate(runs[name])) for name in names])

    def error_share(self, x: Columns) -> float:
        x, shares = space.take(x, slice(4 if self.is_slow else 32)), []
        for name, each in self.observed.series.items():
            plain, widened = (self._variance(name, x, widen) for widen in (False, True))
            total = (widened + each.noise.mean(axis=0) ** 2).sum()
            shares.append((widened - plain).sum() / total if total else 0)
        return float(np.clip(np.mean(shares), 0, 1))

    def _variance(self, name: str, x: Columns, widen: bool) -> Floats:
        if self.joint is None or name in self.separate:
            return self._as_observed(name, self.separate[name].predict(x, widen=widen).var())
        return self._as_observed(name, self.joint.predict(x, widen=widen)[name].var())

    def _as_observed(self, name: str, values: Floats) -> Floats:
        at = self.observed.series[name].coordinates
        if at is None or self.joint is None:
            return values[:, None]
        return resampled(values, self.joint.coordinates[name], at)


def _log_density(law: Law, y: float, noise: float) -> Floats:
    """(T,). With an error, it sums over whichever is the narrower: the law, or the error."""
    with np.errstate(divide="ignore"):
        if not noise:
            mass = law.pmf(y)
            return np.asarray(np.log(mass if law.integer else np.where(mass > 0, mass, law.pdf(y))))
        z = (y - law.ppf((_EDGES[1:] + _EDGES[:-1]) / 2)) / noise
        by_law = logsumexp(-(z**2) / 2, b=np.diff(_EDGES), axis=1)
        middles = (_OFFSETS[1:] + _OFFSETS[:-1]) / 2
        by_error = np.log(
            np.diff(law.cdf(y + noise * _OFFSETS)).clip(0) @ np.exp(-(middles**2) / 2)
        )
    return np.asarray(np.where(law.std() < 2 * noise, by_law, by_error) - np.log(noise))
