"""The scale on which a target is regressed."""

from dataclasses import dataclass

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
            z, room = z + self.skew * self.knee, 1 - self.skew**2
            z = (z - self.skew * np.sqrt(z * z + room * self.knee**2)) / room
        y = self.offset + self.scale * z
        if self.high > self.low:
            y = self.low + (self.high - self.low) / (1 + np.exp(np.minimum(-y, 700)))
        return y

    def spread(self, z: Array, deviation: Array) -> Array:
        """The deviation of the target, given that of its linked value `z`."""
        return np.asarray((self.inverse(z + deviation) - self.inverse(z - deviation)) / 2)

    def _standard(self, y: Array) -> Array:
        if self.high > self.low:
            y = np.log((y - self.low) / (self.high - y))
        return (y - self.offset) / self.scale
