"""The observations: S of them, each taken for one run of the simulator."""

from collections.abc import Collection, Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Self

import numpy as np

from campaign._plan import space
from campaign._plan.space import Columns, Floats
from campaign._util.errors import CampaignError
from campaign._util.words import suggest
from emulators import Curve, InputError

Steps = Mapping[str, Floats | None]  # by output, a curve's coordinates, or None for a number


@dataclass(frozen=True)
class Series:
    """One output's `values` (S, L), NaN in gaps, and their errors' deviations `noise` (S, L).

    A number has L = 1 and no `coordinates`.
    """

    values: Floats
    noise: Floats
    coordinates: Floats | None = None

    def take(self, rows: Any) -> Self:
        return replace(self, values=self.values[rows], noise=self.noise[rows])


@dataclass(frozen=True)
class Observations:
    """`conditions` (S,) are the inputs that are known for each observation."""

    series: dict[str, Series]
    conditions: Columns

    def __len__(self) -> int:
        return len(next(iter(self.series.values())).values)

    @cached_property
    def values(self) -> Floats:
        """(S, K), with the outputs side by side."""
        return np.hstack([each.values for each in self.series.values()])

    @cached_property
    def noise(self) -> Floats:
        return np.hstack([each.noise for each in self.series.values()])

    @cached_property
    def columns(self) -> dict[str, slice]:
        """Where each output lies in `values`."""
        ends = np.cumsum([0, *(each.values.shape[1] for each in self.series.values())]).tolist()
        return dict(zip(self.series, map(slice, ends, ends[1:]), strict=True))

    def take(self, rows: Any) -> "Observations":
        series = {name: each.take(rows) for name, each in self.series.items()}
        return Observations(series, space.take(self.conditions, rows))

    @cached_property
    def groups(self) -> list["Observations"]:
        """The observations that share their conditions, gaps and errors."""
        rows: dict[tuple[Any, ...], list[int]] = {}
        for row, pattern in enumerate(np.where(np.isnan(self.values), -1, self.noise)):
            known = (column[row] for column in self.conditions.values())
            rows.setdefault((pattern.tobytes(), *known), []).append(row)
        return [self.take(each) for each in rows.values()]

    def at(self, x: Columns, rows: Any = 0) -> Columns:
        """The points `x` under the conditions of one observation, or of one for each point."""
        rows = np.broadcast_to(rows, space.length(x))
        return x | space.take(self.conditions, rows)


def observations(
    observed: Mapping[str, Any], noise: Mapping[str, Any], steps: Steps, inputs: Collection[str]
) -> Observations:
    """Check what the caller gave, and bring it into one shape."""
    for name in observed.keys() - steps.keys() - {*inputs}:
        raise CampaignError(f"There is no output `{name}` to observe. {suggest(name, steps)}")
    names = [name for name in steps if name in observed]
    if not names:
        raise CampaignError(f"Give an observed value of at least one of {', '.join(steps)}.")
    for name in noise.keys() - {*names}:
        raise CampaignError(f"There is noise for `{name}`, which is not observed. Remove it.")
    series = {
        name: _series(name, observed[name], noise.get(name, 0), steps[name]) for name in names
    }
    size = max(len(each.values) for each in series.values())
    conditions = {}
    for name in (name for name in inputs if name in observed and name not in steps):
        if np.shape(observed[name]) not in ((), (1,), (size,)):
            raise CampaignError(f"Give the input `{name}` one value, or one for each observation.")
        conditions[name] = np.broadcast_to(observed[name], size)
    found = Observations({name: _padded(each, size) for name, each in series.items()}, conditions)
    return found.take(~np.isnan(found.values).all(axis=1))


def check_values(
    observed: Mapping[str, Any], noise: Mapping[str, Any], inputs: Collection[str]
) -> None:
    """Refuse what is wrong whatever the outputs turn out to be, so that no run is spent on it."""
    for name in noise.keys() - observed.keys():
        raise CampaignError(f"There is noise for `{name}`, which is not observed. Remove it.")
    for name in observed.keys() - {*inputs}:
        if not isinstance(observed[name], tuple):  # which may be coordinates and values
            _errors(name, noise.get(name, 0), _values(name, observed[name]))


def _values(name: str, given: Any) -> Floats:
    values = _numbers(f"The observed `{name}`", given.values if isinstance(given, Curve) else given)
    if np.isinf(values).any() or np.isnan(values).all():
        raise CampaignError(f"The observed `{name}` needs finite values. Mark a gap with NaN.")
    return values


def _curve(name: str, coordinates: Any, values: Any) -> Curve:
    try:
        return Curve(coordinates, values)
    except InputError as error:
        raise CampaignError(f"The observed `{name}`: {error}") from None


def _series(name: str, given: Any, noise: Any, steps: Floats | None) -> Series:
    if isinstance(given, tuple) and len(given) == 2 and steps is not None and np.ndim(given[0]):
        given = _curve(name, *given)
    if isinstance(given, Curve) and steps is None:
        raise CampaignError(f"`{name}` is no curve. Give a number, or a list of them.")
    values = _values(name, given)
    errors = _errors(name, noise, values)
    if steps is None:
        if values.ndim > 1:
            raise CampaignError(f"`{name}` is no curve. Give a number, or a flat list of them.")
        return Series(values.reshape(-1, 1), errors.reshape(-1, 1))
    at = given.coordinates if isinstance(given, Curve) else steps
    if values.ndim > 2 or values.shape[-1:] != at.shape:
        raise CampaignError(
            f"`{name}` is a curve of {len(at)} steps, but its data have shape {values.shape}. "
            "Mark gaps with NaN, or give (coordinates, values), or a table with --data."
        )
    values, errors = np.atleast_2d(values, errors)
    seen = ~np.isnan(values).all(axis=0)
    at, slack = at[seen], 1e-9 * np.ptp(steps)
    if at[0] < steps[0] - slack or at[-1] > steps[-1] + slack:
        raise CampaignError(
            f"The runs of `{name}` go from {steps[0]:g} to {steps[-1]:g}, but it is observed from "
            f"{at[0]:g} to {at[-1]:g}. Check the units, or leave out the steps beyond."
        )
    return Series(values[:, seen], errors[:, seen], at.clip(steps[0], steps[-1]))


def _errors(name: str, noise: Any, values: Floats) -> Floats:
    """A deviation for each of the `values`. Text such as "5%" is a share of each."""
    is_share = isinstance(noise, str) and noise.strip().endswith("%")
    sizes = _numbers(f"The noise of `{name}`", noise.strip()[:-1] if is_share else noise)
    try:
        sizes = np.broadcast_to(sizes, values.shape) * (abs(values) / 100 if is_share else 1)
    except ValueError:
        raise CampaignError(
            f"The noise of `{name}` has shape {sizes.shape}, and its observation {values.shape}. "
            "Give one deviation, or one for each value."
        ) from None
    sizes = np.where(np.isnan(values), 0, sizes)
    if not (np.isfinite(sizes) & (sizes >= 0)).all():
        raise CampaignError(f"The noise of `{name}` must be a standard deviation, 0 or more.")
    return sizes


def _numbers(what: str, given: Any) -> Floats:
    try:
        return np.array(given, float)
    except (TypeError, ValueError):
        raise CampaignError(f"{what} must be a number or numbers; got {given!r:.60}.") from None


def _padded(series: Series, size: int) -> Series:
    more = ((0, size - len(series.values)), (0, 0))
    values = np.pad(series.values, more, constant_values=np.nan)
    return replace(series, values=values, noise=np.pad(series.noise, more))


def resampled(values: Floats, steps: Floats, at: Floats) -> Floats:
    """Curves (..., K) on `steps`, interpolated at the coordinates `at`."""
    places = np.interp(at, steps, np.arange(len(steps))).round(9)
    low, high = np.floor(places).astype(int), np.ceil(places).astype(int)
    return np.asarray(values[..., low] + (places - low) * (values[..., high] - values[..., low]))
