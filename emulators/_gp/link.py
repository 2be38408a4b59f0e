"""The scale on which a target is regressed."""

from collections.abc import Sequence
from dataclasses import astuple, dataclass

import numpy as np

from emulators._core.types import Array


@dataclass(frozen=True)
class Link:
    """A line, or a logit between two asymptotes; standardised, then skewed by a hyperbola.

    With one asymptote far away the logit is a shifted logarithm, which suits products and ratios.
    The skew, between -1 and 1, turns it towards a power or a double logarithm.
    """

    offset: float
    scale: float
    low: float = 0.0
    high: float = 0.0  # equal to `low` for a line
    skew: float = 0.0
    knee: float = 2.0  # half the width, in standard deviations, over which a skew changes the slope

    def __call__(self, y: Array) -> Array:
        t = self._standard(y)
        return np.asarray(t + self.skew * (np.hypot(t, self.knee) - self.knee))

    def slope(self, y: Array) -> Array:
        t = self._standard(y)
        logit = 1 / (y - self.low) + 1 / (self.high - y) if self.high > self.low else 1.0
        return np.asarray(logit / self.scale * (1 + self.skew * t / np.hypot(t, self.knee)))

    def inverse(self, z: Array) -> Array:
        if self.skew:
            z = _unskewed(z, self.skew, self.knee)
        y = self.offset + self.scale * z
        if self.high > self.low:
            y = _between(y, self.low, self.high)
        return y

    def spread(self, z: Array, deviation: Array) -> Array:
        """The deviation of the target, given that of its linked value `z`."""
        return np.asarray((self.inverse(z + deviation) - self.inverse(z - deviation)) / 2)

    def _standard(self, y: Array) -> Array:
        if self.high > self.low:
            y = np.log((y - self.low) / (self.high - y))
        return (y - self.offset) / self.scale


class Logits:
    """Several links that each have two asymptotes, inverted in one pass."""

    def __init__(self, links: Sequence[Link]) -> None:
        self._fields = tuple(np.array([astuple(link) for link in links]).T[..., None])
        self._skewed = any(link.skew for link in links)

    def inverse(self, z: Array) -> Array:
        """`Link.inverse`, with a row of `z` for each link."""
        offset, scale, low, high, skew, knee = self._fields
        if self._skewed:
            z = _unskewed(z, skew, knee)
        return _between(offset + scale * z, low, high)


def _unskewed(z: Array, skew: Array | float, knee: Array | float) -> Array:
    z, room = z + skew * knee, 1 - skew**2
    return np.asarray((z - skew * np.sqrt(z * z + room * knee**2)) / room)


def _between(logit: Array, low: Array | float, high: Array | float) -> Array:
    return np.asarray(low + (high - low) / (1 + np.exp(np.minimum(-logit, 700))))
