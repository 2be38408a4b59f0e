"""Regress the location and the scale in turn, since each sets the noise of the other."""

from dataclasses import dataclass

import numpy as np

from emulators._auto.model import Feature
from emulators._auto.samples import Samples
from emulators._core.types import Array
from emulators._gp.fitting import BENT, LINEAR, THOROUGH, RegressionFit, regress
from emulators._gp.kernel import ROUGH, SMOOTH
from emulators._gp.likelihood import Form

_ENOUGH = 4.0  # degrees of freedom from which a point's log spread is close to normal
POOLING = 30.0  # degrees of freedom that a pooled variance counts for, beside a point's own
_SCALE_FORMS = (
    Form(ROUGH, bent=True),
    Form(SMOOTH, bent=True, additive=True),
    LINEAR,
    Form(ROUGH, bent=True, linked=2, ridges=1),
)


@dataclass(frozen=True, eq=False)
class Features:
    """The inputs of a regression at the training points.

    `seen` comes from fits to all points; in `moved`, each row comes from fits without its point.
    """

    seen: Array
    moved: Array

    def extended(self, fit: RegressionFit) -> tuple[Feature, "Features"]:
        """Append the value of `fit` as a feature, warped so that its median maps to 0.5."""
        low, median, high = np.quantile(fit.smoothed, [0, 0.5, 1]).tolist()
        if not fit.model.processes or high <= low:
            return Feature(), self
        middle = min(max((median - low) / (high - low), 0.02), 0.9)
        feature = Feature(low, high, (1 - 2 * middle) / middle**2 or 1e-9)
        seen = feature.append(self.seen, fit.smoothed)
        return feature, Features(seen, feature.append(self.moved, fit.held_out))


@dataclass(frozen=True, eq=False)
class Scale:
    """The fit of log (E|residual|^power)^(1/power), and the residuals in that unit.

    The power is 1 or 2, whichever gives the steadier estimate.
    """

    fit: RegressionFit
    residuals: Array
    power: int


def fit_moments(samples: Samples) -> tuple[RegressionFit, Scale]:
    """The location, which is the mean, and the scale."""
    counts = samples.counts
    mean = samples.mean(samples.values)
    within = samples.total((samples.values - mean[samples.point]) ** 2) * samples.worth
    freedom = np.maximum(counts - 1, 0) * samples.worth
    replicated = bool((freedom > 0).sum() >= min(5, (counts > 0).sum() / 2))
    sparse = bool(np.mean(freedom[counts > 0] < _ENOUGH) > 0.2)

    def fit_location(
        variance: Array | float, pooling: float, forms: tuple[Form, ...]
    ) -> RegressionFit:
        blend = (pooling * variance + within) / (pooling + freedom)
        noise = np.where(counts > 0, blend / np.maximum(samples.effective, 1e-9), np.inf)
        return regress(samples.u, mean, noise, forms=forms, nugget=replicated)

    own = within[within > 0] / freedom[within > 0]
    guess = np.median(own) if replicated and len(own) else 0.1 * samples.values.var()
    location = fit_location(guess, 20 / max(np.median(freedom[counts > 0]), 1), BENT)
    scale = None
    for forms in [BENT, THOROUGH] if sparse else [THOROUGH]:
        scale = _fit_scale(samples, location, scale, BENT)
        variance = np.exp(2 * scale.fit.smoothed) * np.mean(scale.residuals**2)
        location = fit_location(variance, POOLING, forms)
    return location, _fit_scale(samples, location, scale, _SCALE_FORMS)


def _fit_scale(
    samples: Samples, location: RegressionFit, previous: Scale | None, forms: tuple[Form, ...]
) -> Scale:
    point = samples.point
    features = Features(samples.u, samples.u).extended(location)[1]
    # Fitting the location uses up as many degrees of freedom at a point as its leverage there.
    kept = np.maximum(1 - location.leverage / np.maximum(samples.effective, 1), 0)
    raw = (samples.values - location.smoothed[point]) / np.sqrt(np.maximum(kept, 1e-6))[point]
    freedom = kept * samples.effective
    current = previous.fit.smoothed if previous else _first_guess(samples, raw, freedom)
    power, unit = _best_power(raw / np.exp(current)[point])
    size = np.abs(raw) ** power
    observed = samples.mean(size)
    own = samples.mean((size / np.maximum(observed, 1e-300)[point] - 1) ** 2) / power**2
    unit = (POOLING * unit + freedom * own) / (POOLING + freedom)
    # A location that passes through every run leaves no freedom, yet the scale needs some points.
    informs = freedom > 1e-3 if freedom.max() > 1e-3 else samples.counts > 0
    noise = np.where(informs, unit / np.maximum(freedom, 1e-3), np.inf)

    direct = freedom >= _ENOUGH
    floor = 1e-4 * np.quantile(observed[observed > 0], 0.02) if observed.any() else 1e-24
    bias = np.minimum(noise, 1) * power / 2
    logs = np.log(np.maximum(observed, floor)) / power + bias

    def step(current: Array, start: RegressionFit | None) -> RegressionFit:
        """With few replicates the log is skewed, so take a scoring step on a gamma likelihood."""
        excess = observed / np.exp(power * current) - 1
        damping = np.maximum(1, excess / 4)
        target = np.where(direct, logs, current + excess / damping / power)
        variance = noise * np.where(direct, 1 + bias * power, 1 / damping)
        return regress(
            features.seen, target, variance, forms=forms, moved=features.moved, start=start
        )

    fit = step(current, None)
    if not direct[samples.counts > 0].all():
        fit = step(fit.smoothed, fit)
    return Scale(fit, raw / np.exp(fit.smoothed)[point], power)


def _first_guess(samples: Samples, raw: Array, freedom: Array) -> Array:
    """Each point's own log scale, shrunk towards the common one where it has few runs."""
    own = samples.mean(np.abs(raw))
    typical = np.average(own, weights=freedom + 1e-12) + 1e-12
    trust = np.where(freedom >= _ENOUGH, freedom / (freedom + 4), 0)
    return np.asarray(np.log(typical) + trust * np.log(np.maximum(own / typical, 1e-9)))


def _best_power(standard: Array) -> tuple[int, Array]:
    """The better power, and the variance that one sample gives to the log scale with it."""
    sizes = {power: np.abs(standard) ** power for power in (1, 2)}
    unit = {power: size.var() / (power * size.mean() + 1e-30) ** 2 for power, size in sizes.items()}
    power = 1 if unit[1] < unit[2] else 2
    return power, np.maximum(unit[power], 0.05)
