"""What `auto` stores: an average of mixtures, whose parts each have a location, scale and shape."""

from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from emulators._auto.levels import LEVELS, average, level_masses, normal_scores, side_by_side
from emulators._core.knots import Knots
from emulators._core.types import UNBOUNDED, Array, Bounds
from emulators._gp.kernel import bend
from emulators._gp.model import Means, Regression

_STREAMS = 32  # random streams set aside for each part's regressions


@dataclass(frozen=True)
class Draw:
    """Selects a plausible true function by `index`, or the best estimate if that is None.

    `stream` numbers the random stream, so that different regressions err independently.
    """

    index: int | None = None
    stream: int = 0

    def after(self, streams: int) -> "Draw":
        return self if self.index is None else Draw(self.index, self.stream + streams)

    def of(self, regression: Regression, u: Array) -> Array:
        if self.index is None:
            return regression.mean(u)
        return regression.drawn(u, self.index, self.stream)


BEST = Draw()


@dataclass(frozen=True)
class Warp:
    """The scale on which a part is modelled: (y - centre) / width, through asinh if `curved`.

    Centred at one end of the data, asinh is a logarithm. Centred inside, it tames both tails.
    `reach` is the largest size of a warped run.
    """

    centre: float
    width: float
    curved: bool = False
    reach: float = np.inf

    def __call__(self, y: Array) -> Array:
        z = (y - self.centre) / self.width
        return np.arcsinh(z) if self.curved else z

    def inverse(self, z: Array, location: Array) -> Array:
        """Map warped values z (T, K) back to the output, given the best `location` (T,).

        Beyond both the runs and the location, the map continues along its tangent. If it stayed
        exponential, an uncertain tail would dominate the moments.
        """
        if self.curved:
            edge = np.minimum(np.maximum(np.abs(location) + 1, self.reach), 100)[:, None]
            inside = np.minimum(np.maximum(z, -edge), edge)
            rising = np.exp(inside)  # twice as fast as NumPy's sinh
            falling = 1 / rising
            z = 0.5 * (rising - falling + (rising + falling) * (z - inside))
        return self.centre + self.width * z


@dataclass(frozen=True)
class Feature:
    """Turns one regression's value into an input of the next: near [0, 1], and evenly spread."""

    low: float = 0.0
    high: float = 0.0
    rate: float = 1.0

    def append(self, u: Array, value: Array) -> Array:
        if self.high <= self.low:
            return u
        bent = bend((value - self.low) / (self.high - self.low), np.asarray(self.rate))
        return np.concatenate([u, np.minimum(np.maximum(bent, -0.3), 1.3)[:, None]], axis=1)


@dataclass(frozen=True, eq=False)
class Spread:
    """Quantiles about the location: exp(scale) × (base + Σ score × mode).

    The scale sees the inputs and the location; the scores see the scale as well.
    """

    by_location: Feature
    scale: Regression
    scale_limits: Bounds
    by_scale: Feature
    base: Array
    modes: Array
    scores: tuple[Regression, ...]

    @cached_property
    def _best_scores(self) -> Means:
        return Means(self.scores)

    def quantiles(self, log_scale: Array, scores: Array) -> Array:
        """Quantiles from log scales (T,) and scores (T, C), forced not to decrease."""
        shape: Array = scores @ self.modes
        shape += self.base
        middle = len(self.base) // 2
        for half, keep in (shape[:, middle:], np.maximum), (shape[:, middle::-1], np.minimum):
            keep.accumulate(half, axis=1, out=half)
        low, high = self.scale_limits
        shape *= np.exp(np.minimum(np.maximum(log_scale, low), high))[:, None]
        return shape

    def at(self, u: Array, location: Array, draw: Draw) -> Array:
        u = self.by_location.append(u, location)
        log_scale = draw.of(self.scale, u)
        u = self.by_scale.append(u, log_scale)
        if draw.index is None:
            return self.quantiles(log_scale, self._best_scores(u).T)
        scores = [draw.after(1 + k).of(score, u) for k, score in enumerate(self.scores)]
        return self.quantiles(log_scale, np.array(scores).T)


@dataclass(frozen=True, eq=False)
class Part:
    """One component of a mixture. With no `spread` it is an atom, which may vary with `u`."""

    warp: Warp
    location: Regression
    spread: Spread | None = None
    limits: Bounds = UNBOUNDED
    levels: Array = field(default_factory=lambda: LEVELS)

    @cached_property
    def _normal_and_mass(self) -> tuple[Array, Array]:
        return normal_scores(self.levels), level_masses(self.levels)

    def unwarped(self, z: Array, location: Array) -> Array:
        q = self.warp.inverse(z, location)
        return q if self.limits == UNBOUNDED else q.clip(*self.limits)

    def quantiles(self, u: Array, draw: Draw) -> Array:
        """The quantiles (T, K) at `levels`."""
        location = draw.of(self.location, u)
        if self.spread is None:
            return self.unwarped(location[:, None].repeat(len(self.levels), axis=1), location)
        best = self.location.mean(u) if self.warp.curved and draw.index is not None else location
        return self.unwarped(location[:, None] + self.spread.at(u, location, draw.after(1)), best)

    def widened(self, u: Array) -> Array:
        """The quantiles, with the errors of location and scale added to the variance."""
        location, error = self.location.moments(u)
        normal, mass = self._normal_and_mass
        if self.spread is None:
            return self.unwarped(location[:, None] + error[:, None] * normal, location)
        about = self.spread.at(u, location, BEST)
        doubt = self.spread.scale.moments(self.spread.by_location.append(u, location))[1]
        # An uncertain scale fattens the tails, as in Student's law.
        fatter = np.minimum(doubt[:, None] ** 2 * (1 + normal**2), np.log(2 + normal**2))
        sides = (about - about[:, [len(mass) // 2]]) * np.exp(fatter / 2)
        wide = np.sign(normal) * np.hypot(sides, error[:, None] * normal)
        return self.unwarped(wide + (location + (about - wide) @ mass)[:, None], location)


@dataclass(frozen=True, eq=False)
class Mixture:
    """Parts from left to right. Gate j is the logit of part j's share of the mass from j on."""

    parts: tuple[Part, ...]
    gates: tuple[Regression, ...] = ()

    def knots(self, u: Array, draw: Draw = BEST) -> Knots:
        logits = [
            draw.after(_STREAMS * j + _STREAMS - 1).of(g, u) for j, g in enumerate(self.gates)
        ]
        parts = [part.quantiles(u, draw.after(_STREAMS * j)) for j, part in enumerate(self.parts)]
        return side_by_side(parts, logits, self.parts[0].levels)

    def widened(self, u: Array) -> Knots:
        moments = [gate.moments(u) for gate in self.gates]
        logits = [mean / np.sqrt(1 + np.pi / 8 * error**2) for mean, error in moments]
        return side_by_side([part.widened(u) for part in self.parts], logits, self.parts[0].levels)


@dataclass(frozen=True, eq=False)
class Stack:
    """The weighted average of its members' quantile functions."""

    members: tuple[Mixture, ...]
    weights: tuple[float, ...]
    whole: bool

    def knots(self, u: Array) -> Knots:
        return average([member.knots(u) for member in self.members], self.weights)

    def widened(self, u: Array) -> Knots:
        return average([member.widened(u) for member in self.members], self.weights)

    def drawn(self, u: Array, index: int) -> Knots:
        return average([member.knots(u, Draw(index)) for member in self.members], self.weights)
