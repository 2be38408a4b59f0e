"""The points that a decision may choose from: within the ranges, allowed, and likely to run."""

import warnings
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np
from numpy.random import Generator
from numpy.typing import NDArray
from scipy.stats import qmc

import emulators
from campaign._plan import space
from campaign._plan.plan import Ints
from campaign._plan.space import Columns, Floats
from campaign._util.errors import CampaignError
from campaign._util.words import suggest
from emulators import Input

Flags = NDArray[np.bool_]

UNBOUNDED = 1e300  # stands for infinity as the end of a range, which must be finite

_MOST_TRIES = 1 << 18  # points tried before a domain counts as empty
_MOST_FITTED = 400  # points in the emulator of success
_LEAST_SUCCESS = 0.8  # a point's chance of success, as a share of that at the better points


@dataclass(frozen=True)
class Domain:
    """The points within the inputs' ranges that pass every one of `rules`."""

    inputs: Mapping[str, Input]
    rules: tuple[Callable[[Columns], Flags], ...] = ()

    def within(self, inputs: Mapping[str, Input]) -> Self:
        """The part of this domain that `inputs` also allow."""
        shared = {
            name: _intersection(name, kind, inputs[name]) for name, kind in self.inputs.items()
        }
        return replace(self, inputs=shared)

    def fixing(self, point: Mapping[str, Any]) -> Self:
        """Hold some inputs at these values, which may be text as on a command line."""
        if not isinstance(point, Mapping):
            raise CampaignError(f'at= takes a dict, such as {{"depth": 3}}; got {point!r:.60}.')
        for name in point.keys() - self.inputs.keys():
            raise CampaignError(f"There is no input `{name}`. {suggest(name, self.inputs)}")
        held = {name: _fixed(name, self.inputs[name], value) for name, value in point.items()}
        return replace(self, inputs={**self.inputs, **held})

    def obeying(self, rule: Callable[[Columns], Flags]) -> Self:
        return replace(self, rules=(*self.rules, rule))

    @property
    def free(self) -> list[str]:
        """The inputs that can vary."""
        return [
            name
            for name, kind in self.inputs.items()
            if (len(kind.choices) > 1 if kind.choices else kind.low != kind.high)
        ]

    def at(self, unit: Floats) -> Columns:
        """Convert points of the unit cube, with an axis for each free input, to named columns."""
        whole = np.zeros((len(unit), len(self.inputs)))
        whole[:, np.isin(list(self.inputs), self.free)] = unit.clip(0, 1)
        return space.from_unit(self.inputs, whole)

    def allows(self, x: Columns) -> Flags:
        allowed = np.ones(space.length(x), bool)
        for name, kind in self.inputs.items():
            if kind.choices:
                allowed &= np.isin(x[name], np.array(kind.choices))
            else:
                allowed &= (x[name] >= kind.low) & (x[name] <= kind.high)
        for rule in self.rules:
            if allowed.any():
                allowed[allowed] = rule(space.take(x, allowed))
        return allowed

    def sample(self, size: int, rng: Generator, overhang: float = 0.0) -> Floats:
        """Up to `size` allowed points of the unit cube, evenly spread.

        With an `overhang`, they are drawn from a larger cube, so that some land on the faces.
        """
        axes = len(self.free)
        sobol, found = qmc.Sobol(max(axes, 1), rng=rng), np.empty((0, axes))
        while len(found) < size and sobol.num_generated < _MOST_TRIES:
            unit = sobol.random(sobol.num_generated or 1 << (size - 1).bit_length())[:, :axes]
            unit = (unit * (1 + 2 * overhang) - overhang).clip(0, 1)
            found = np.vstack([found, unit[self.allows(self.at(unit))]])
        if not len(found):
            raise CampaignError(
                f"None of {sobol.num_generated:,} points both meets [design] constraint and lies "
                "where runs succeed. Loosen the constraint, or hold fewer inputs fixed."
            )
        return found[:size]


def _intersection(name: str, known: Input, declared: Input) -> Input:
    if known.choices or declared.choices:
        choices = [c for c in declared.choices if c in known.choices]
        if choices:
            return Input(choices=tuple(choices))
    else:
        low, high = max(known.low, declared.low), min(known.high, declared.high)
        if low <= high:
            return replace(declared, low=low, high=high)
    raise CampaignError(
        f"The emulator knows none of the values that [inputs] now gives `{name}`. "
        "Use `campaign run` first."
    )


def _fixed(name: str, kind: Input, value: Any) -> Input:
    try:
        number = float(value)
    except (TypeError, ValueError):
        number = np.nan
    if kind.choices:
        if not (same := [choice for choice in kind.choices if choice in (value, number)]):
            raise CampaignError(f"`{name}` must be one of {list(kind.choices)}; got {value!r}.")
        return Input(choices=tuple(same))
    low, high = kind.low, kind.high
    if not low <= number <= high or (kind.integer and not number.is_integer()):
        wanted = "a whole number" if kind.integer else "a number"
        if high < UNBOUNDED:
            wanted += f" from {low:g} to {high:g}" if low > -UNBOUNDED else f" up to {high:g}"
        elif low > -UNBOUNDED:
            wanted += f" of {low:g} or more"
        raise CampaignError(f"`{name}` must be {wanted}; got {value!r}.")
    return replace(kind, low=number, high=number)


def avoiding_failures(
    domain: Domain, inputs: dict[str, Input], x: Columns, done: Ints, failed: Ints
) -> Domain:
    """Return the domain without the regions where runs fail more often than elsewhere.

    Success is itself a random output, 0 or 1, and gets an emulator. Failures that do not depend on
    the inputs exclude nothing.
    """
    tried = (done + failed > 0) & Domain(inputs).allows(x)  # the ranges may since have shrunk
    success = done[tried] / (done + failed)[tried]
    if not len(success) or success.min() >= _LEAST_SUCCESS * success.max():
        return domain
    points = np.random.default_rng(0).permutation(np.flatnonzero(tried))[:_MOST_FITTED]
    x = space.take(x, points)
    outcomes = [np.repeat([1.0, 0.0], [done[point], failed[point]]) for point in points]
    with warnings.catch_warnings(action="ignore", category=emulators.CautionWarning):
        emulator = emulators.fit(x, outcomes, inputs=inputs, bounds=(0, 1))

    def chance(where: Columns) -> Floats:
        return np.asarray(emulator.predict(where, widen=True).mean())

    least = _LEAST_SUCCESS * np.quantile(chance(x)[done[points] > 0], 0.75)
    return domain.obeying(lambda where: chance(where) >= least)
