"""Regress the location and the scale together, since each sets the noise of the other."""

from dataclasses import dataclass

import numpy as np

from emulators._auto.model import Feature
from emulators._auto.samples import Samples
from emulators._auto.tune import T
from emulators._gp import fitting
from emulators._gp.fitting import BENT, Regressed, constant, regress
from emulators._types import Array

_ENOUGH = 4.0  # degrees of freedom from which a point's log spread is close to normal
_POOLING = 30.0  # degrees of freedom that the smooth scale counts for, beside a point's own


@dataclass(frozen=True, eq=False)
class Moments:
    """The fits, the features of the scale (as seen, and with each point left out) and residuals."""

    location: Regressed
    by_location: Feature
    scale: Regressed
    features: Array
    moved: Array
    residuals: Array
    power: int


def feature(fit: Regressed) -> Feature:
    if not fit.model.processes:
        return Feature(0.0, 0.0)
    return Feature(float(fit.smoothed.min()), float(fit.smoothed.max()))


def fit_moments(samples: Samples) -> Moments:
    """The scale is the mean absolute or root mean square residual, whichever is steadier."""
    u, counts, point = samples.u, samples.counts, samples.point
    mean = samples.mean(samples.values)
    within = samples.total((samples.values - mean[point]) ** 2)
    freedom = np.maximum(counts - 1, 0)
    replicated = bool((freedom > 0).sum() >= min(5, (counts > 0).sum() / 2))
    sparse = np.mean(freedom[counts > 0] < _ENOUGH) > 0.2

    def mean_noise(variance: Array, pooling: float) -> Array:
        blend = (pooling * variance + within * samples.worth) / (pooling + freedom * samples.worth)
        return np.where(counts > 0, blend / np.maximum(samples.effective, 1e-9), np.inf)

    own = (within / np.maximum(freedom, 1))[within > 0]
    guess = np.full(len(u), np.median(own) if replicated and len(own) else 0.1 * mean.var())
    location = regress(
        u, mean, mean_noise(guess, 2.0 if sparse else 0.1), forms=BENT, nugget=replicated
    )
    scale = None
    for last in [False, False, True] if sparse else [True]:
        by_location = feature(location)
        features = by_location.append(u, location.smoothed)
        moved = by_location.append(u, location.held_out)
        scale, residuals, power = _fit_scale(samples, location, features, moved, scale, last)
        variance = np.exp(2 * scale.smoothed) * np.mean(residuals**2)
        forms = fitting.THOROUGH if last else BENT
        location = regress(u, mean, mean_noise(variance, _POOLING), forms=forms, nugget=replicated)
    by_location = feature(location)
    features = by_location.append(u, location.smoothed)
    moved = by_location.append(u, location.held_out)
    scale, residuals, power = _fit_scale(
        samples, location, features, moved, scale, True, final=True
    )
    return Moments(location, by_location, scale, features, moved, residuals, power)


def _fit_scale(
    samples: Samples,
    location: Regressed,
    features: Array,
    moved: Array,
    previous: Regressed | None,
    last: bool,
    final: bool = False,
) -> tuple[Regressed, Array, int]:
    """One round of the log scale's fit; the standardised residuals; and the power of the scale."""
    counts, point = samples.counts, samples.point
    # Fitting the location uses up as many degrees of freedom at a point as its leverage there.
    kept = np.maximum(1 - location.leverage / np.maximum(samples.effective, 1), 0)
    raw = (samples.values - location.smoothed[point]) / np.sqrt(np.maximum(kept, 1e-6))[point]
    freedom = kept * samples.effective
    if previous is None:
        typical = np.average(samples.mean(np.abs(raw)), weights=freedom + 1e-12) + 1e-12
        own = np.where(freedom >= _ENOUGH, samples.mean(np.abs(raw)), typical)
        current = np.log(np.maximum(own, 1e-9 * typical))
    else:
        current = previous.smoothed
    standard = raw / np.exp(current)[point]
    relative = {
        k: np.var(abs(standard) ** k) / (np.mean(abs(standard) ** k) * k + 1e-30) ** 2
        for k in (1, 2)
    }
    power = 1 if relative[1] < relative[2] else 2
    size = np.abs(raw) ** power
    observed = samples.mean(size)
    own = samples.mean((size / np.maximum(observed, 1e-300)[point] - 1) ** 2) / power**2
    unit = (_POOLING * max(relative[power], 0.05) + freedom * own) / (_POOLING + freedom)
    noise = np.where(freedom > 1e-3, unit / np.maximum(freedom, 1e-3), np.inf)

    # With few replicates the log is biased, so take a scoring step on the gamma likelihood.
    direct = freedom >= _ENOUGH
    floor = 0.25 * np.quantile(observed[observed > 0], 0.02) if observed.any() else 1e-24
    logs = np.log(np.maximum(observed, 1e-4 * floor)) / power + np.minimum(noise, 1) * power / 2
    forms = T["scale_forms"] if final else BENT
    fit = previous
    for step in range(1 if direct[counts > 0].all() else 2):
        excess = observed / np.exp(power * current) - 1
        damping = np.maximum(1, excess / 4)
        target = np.where(direct, logs, current + excess / damping / power)
        variance = np.where(direct, noise, noise / damping)
        fit = regress(
            features, target, variance, forms=forms, moved=moved, start=fit if step else None
        )
        current = fit.smoothed
    assert fit is not None
    return fit, raw / np.exp(current)[point], power
