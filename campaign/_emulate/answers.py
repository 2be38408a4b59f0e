"""The numbers that `predict` reports of a law."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from campaign._util.errors import CampaignError
from emulators import Emulator, Law

USUAL_QUANTILES = (0.05, 0.5, 0.95)


@dataclass(frozen=True)
class Questions:
    quantiles: Sequence[float] = USUAL_QUANTILES
    below: Sequence[float] = ()
    above: Sequence[float] = ()

    def __post_init__(self) -> None:
        for level in self.quantiles:
            if not 0 <= level <= 1:
                raise CampaignError(
                    f"A quantile lies between 0 and 1, such as 0.99; got {level:g}."
                )
        if np.isnan([*self.below, *self.above]).any():
            raise CampaignError("A threshold must be a number; got NaN.")

    @property
    def names(self) -> list[str]:
        """`mean`, `std`, `q0.99`, `below:0` and `above:0`, in the order of the answers."""
        kinds = (("q", self.quantiles), ("below:", self.below), ("above:", self.above))
        asked = [
            prefix + repr(float(v)).removesuffix(".0") for prefix, values in kinds for v in values
        ]
        return ["mean", "std", *asked]

    def of(self, law: Law) -> NDArray[np.float64]:
        """The answers at T points, as (T, names)."""
        kinds: Sequence[tuple[Callable[[Any], Any], Sequence[float]]]
        kinds = ((law.ppf, self.quantiles), (law.cdf, self.below), (law.sf, self.above))
        parts = [method(np.array(values, float)) for method, values in kinds if values]
        return np.column_stack([law.mean(), law.std(), *parts])


def middle(emulator: Emulator) -> dict[str, Any]:
    """A point in the middle of the inputs' ranges."""
    point: dict[str, Any] = {}
    for name, kind in emulator.inputs.items():
        centre = (kind.low * kind.high) ** 0.5 if kind.log else (kind.low + kind.high) / 2
        short = float(f"{centre:.3g}")
        if kind.choices:
            point[name] = kind.choices[0]
        elif kind.integer:
            point[name] = round(centre)
        else:
            point[name] = short if kind.low <= short <= kind.high else centre
    return point
