"""The points that a decision may choose from."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np
from numpy.random import Generator
from numpy.typing import NDArray
from scipy.stats import qmc

from campaign._plan import space
from campaign._plan.space import Columns, Floats
from campaign._util.errors import CampaignError
from campaign._util.words import suggest
from emulators import Input

Flags = NDArray[np.bool_]

_PATIENCE = 1 << 18  # points tried before a domain counts as empty


@dataclass(frozen=True)
class Domain:
    """The inputs' ranges, less the points that any of `rules` refuses."""

    inputs: Mapping[str, Input]
    rules: tuple[Callable[[Columns], Flags], ...] = ()

    @classmethod
    def of(cls, inputs: Mapping[str, Input]) -> Self:
        return cls(inputs)

    def within(self, inputs: Mapping[str, Input]) -> Self:
        """The part of this domain that `inputs` also allow."""
        shared = {name: _shared(name, kind, inputs[name]) for name, kind in self.inputs.items()}
        return replace(self, inputs=shared)

    def fixing(self, point: Mapping[str, Any]) -> Self:
        """Hold some inputs at these values, which may be text as on a command line."""
        for name in point.keys() - self.inputs.keys():
            raise CampaignError(f"There is no input `{name}`. {suggest(name, self.inputs)}")
        held = {name: _held(name, self.inputs[name], value) for name, value in point.items()}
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
        """Points of the unit cube, which has an axis for each free input, as named columns."""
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
        while len(found) < size and sobol.num_generated < _PATIENCE:
            unit = sobol.random(sobol.num_generated or 1 << (size - 1).bit_length())[:, :axes]
            unit = (unit * (1 + 2 * overhang) - overhang).clip(0, 1)
            found = np.vstack([found, unit[self.allows(self.at(unit))]])
        if not len(found):
            raise CampaignError(
                f"None of {sobol.num_generated:,} points both meets [design] constraint and lies "
                "where runs succeed. Loosen the constraint, or hold fewer inputs fixed."
            )
        return found[:size]


def _shared(name: str, known: Input, declared: Input) -> Input:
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


def _held(name: str, kind: Input, value: Any) -> Input:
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
        raise CampaignError(f"`{name}` must be {wanted} from {low:g} to {high:g}; got {value!r}.")
    return replace(kind, low=number, high=number)
