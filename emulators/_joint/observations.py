"""Observed outputs, ready for the density: a row for each pair of a point and an observation."""

from dataclasses import dataclass, fields, replace
from typing import Any

import numpy as np

from emulators._core.curve import Curve
from emulators._core.errors import InputError
from emulators._core.law import Law
from emulators._core.types import Array
from emulators._joint import normal
from emulators._joint.rules import Rules

# The levels between which a law is taken as uniform, when it is blurred by a measurement's error.
_LEVELS = np.concatenate([[0], np.exp(normal.log_cdf(np.linspace(-5, 5, 81))), [1]])


@dataclass(frozen=True, eq=False)
class SeenNumber:
    """A number under its own law; each field is (P,).

    below, up_to: P(Y < y) and P(Y <= y).
    clarity:      the correlation of the output with what was measured of it.
    """

    present: Array
    log_density: Array
    below: Array
    up_to: Array
    clarity: Array

    def take(self, rows: slice) -> "SeenNumber":
        return SeenNumber(*(getattr(self, field.name)[rows] for field in fields(self)))


@dataclass(frozen=True, eq=False)
class SeenCurve:
    """`values` (P, L) at `steps` (L,) in [0, 1], NaN in gaps, with errors of deviation `noise`."""

    steps: Array
    values: Array
    noise: Array

    @property
    def count(self) -> Array:
        """How many steps each row has."""
        return np.asarray(np.count_nonzero(~np.isnan(self.values), axis=1))

    def take(self, rows: slice) -> "SeenCurve":
        return replace(self, values=self.values[rows])


def seen_number(law: Law, y: Array, noise: float) -> SeenNumber:
    """`y` is (T, S), for the law's T points."""
    present, clarity = ~np.isnan(y), np.ones(y.shape)
    y = np.nan_to_num(y)
    if noise:
        q, log_mass = law.ppf(_LEVELS).reshape(len(y), 1, -1), np.log(np.diff(_LEVELS))
        z = (y[..., None] - q) / noise
        low, high = z[..., 1:], np.maximum(z[..., :-1], z[..., 1:] + 1e-6)
        cells = normal.log_between(low, high) - np.log(np.maximum(high - low, 1e-300) * noise)
        log_density = np.logaddexp.reduce(cells + log_mass, axis=-1)
        below = up_to = np.exp(normal.log_cdf((low + high) / 2) + log_mass).sum(axis=-1)
        spread = np.reshape(law.std(), (-1, 1))
        clarity *= spread / np.hypot(spread, noise)
    else:
        mass, up_to = law.pmf(y), law.cdf(y)
        with np.errstate(divide="ignore"):
            log_density = np.log(mass if law.integer else np.where(mass > 0, mass, law.pdf(y)))
        below = up_to - mass
    return SeenNumber(*(a.ravel() for a in (present, log_density, below, up_to, clarity)))


def on_steps(name: str, observed: Any, coordinates: Array) -> tuple[Array, Array]:
    """A curve's places (L,), counted in steps, and its values (..., L)."""
    if not isinstance(observed, Curve):
        try:
            observed = Curve(coordinates, observed)
        except InputError as error:
            raise InputError(f"{name!r}: {error} Mark a gap with NaN, or give a Curve.") from None
    at, slack = observed.coordinates, 1e-9 * np.ptp(coordinates)
    if at[0] < coordinates[0] - slack or at[-1] > coordinates[-1] + slack:
        raise InputError(
            f"{name!r} was fitted from {coordinates[0]:g} to {coordinates[-1]:g}, but is observed "
            f"from {at[0]:g} to {at[-1]:g}. Leave out the steps beyond."
        )
    return np.interp(at, coordinates, np.arange(len(coordinates))), observed.values


def seen_curve(rules: Rules, places: Array, y: Array, noise: Array) -> tuple[SeenCurve, Array]:
    """The steps of `y` (P, L) that are left to chance, and the log density (P,) of the others."""
    low = np.minimum(
        rules.low[np.floor(places).astype(int)], rules.low[np.ceil(places).astype(int)]
    )
    high = np.maximum(
        rules.high[np.floor(places).astype(int)], rules.high[np.ceil(places).astype(int)]
    )
    noise = np.broadcast_to(noise, places.shape)
    exact, settled = noise == 0, np.broadcast_to(low == high, y.shape)
    sizes = np.where(exact, 1, noise)
    logs = np.where(
        settled & ~exact,
        normal.log_pdf((y - low.clip(-1e300)) * settled / sizes) - np.log(sizes),
        0,
    )
    logs[exact & ((y < low) | (y > high))] = -np.inf
    if rules.final:  # a run that has come to rest tells nothing more by staying there
        resting = (y == rules.atoms[0]) & exact
        settled = settled | (resting & (resting.cumsum(axis=1) > 1))
    y = np.where(settled, np.nan, y)
    used = ~np.isnan(y).all(axis=0)
    steps = places[used] / max(len(rules.low) - 1, 1)
    return SeenCurve(steps, y[:, used], noise[used]), np.nansum(logs, axis=1)
