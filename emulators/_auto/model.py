"""What `auto` stores: an average of mixtures, whose parts each have a location, scale and shape."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from emulators._auto.levels import LEVELS, MASS, MIDDLE, NORMAL
from emulators._gp.model import Regression
from emulators._knots import Knots, quantile
from emulators._types import UNBOUNDED, Array, Bounds

# Gives the value of a regression at some features. The number tells regressions apart, so that
# a draw can perturb them independently.
Reader = Callable[[Regression, Array, int], Array]
_STREAMS = 32  # set aside for each part
_NEGLIGIBLE = 16.0  # a mass whose logit is beyond this is taken as 0 or 1


def best(regression: Regression, u: Array, stream: int) -> Array:
    return regression.mean(u)


@dataclass(frozen=True)
class Warp:
    """The scale on which a part is modelled: (y - centre) / width, through asinh if `curved`.

    Centred at one end of the data, asinh is a logarithm. Centred inside, it tames both tails.
    """

    centre: float
    width: float
    curved: bool = False

    def __call__(self, y: Array) -> Array:
        z = (y - self.centre) / self.width
        return np.arcsinh(z) if self.curved else z

    def inverse(self, z: Array) -> Array:
        return self.centre + self.width * (np.sinh(z.clip(-100, 100)) if self.curved else z)


@dataclass(frozen=True)
class Feature:
    """Turns one regression's value into an input of the next, near [0, 1]."""

    low: float
    high: float

    def append(self, u: Array, value: Array) -> Array:
        if self.high <= self.low:
            return u
        scaled = np.minimum(np.maximum((value - self.low) / (self.high - self.low), -0.3), 1.3)
        return np.concatenate([u, scaled[:, None]], axis=1)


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

    def quantiles(self, log_scale: Array, scores: Array) -> Array:
        shape = self.base + scores @ self.modes
        if len(self.modes):
            shape = rising(shape)
        return np.asarray(np.exp(log_scale.clip(*self.scale_limits))[:, None] * shape)

    def at(self, u: Array, location: Array, read: Reader, stream: int) -> Array:
        u = self.by_location.append(u, location)
        log_scale = read(self.scale, u, stream)
        u = self.by_scale.append(u, log_scale)
        scores = np.empty((len(u), len(self.scores)))
        for k, score in enumerate(self.scores):
            scores[:, k] = read(score, u, stream + 1 + k)
        return self.quantiles(log_scale, scores)


@dataclass(frozen=True, eq=False)
class Part:
    """A law in one piece. With no `spread` it is an atom, which may move with the inputs."""

    warp: Warp
    location: Regression
    spread: Spread | None = None
    limits: Bounds = UNBOUNDED

    def unwarped(self, z: Array) -> Array:
        q = self.warp.inverse(z)
        return q if self.limits == UNBOUNDED else q.clip(*self.limits)

    def quantiles(self, u: Array, read: Reader, stream: int) -> Array:
        """(T, K) at LEVELS."""
        location = read(self.location, u, stream)
        if self.spread is None:
            return self.unwarped(location[:, None].repeat(len(LEVELS), axis=1))
        return self.unwarped(location[:, None] + self.spread.at(u, location, read, stream + 1))

    def widened(self, u: Array) -> Array:
        """The quantiles, with the errors of location and scale added to the variance."""
        location, error = self.location.moments(u)
        if self.spread is None:
            return self.unwarped(location[:, None] + error[:, None] * NORMAL)
        about = self.spread.at(u, location, best, 0)
        doubt = self.spread.scale.moments(self.spread.by_location.append(u, location))[1]
        # An uncertain scale fattens the tails, as in Student's law.
        fatter = np.exp(
            np.minimum(doubt[:, None] ** 2 * (1 + NORMAL**2) / 2, 0.5 * np.log(2 + NORMAL**2))
        )
        wide = np.sign(NORMAL) * np.hypot(
            (about - about[:, [MIDDLE]]) * fatter, error[:, None] * NORMAL
        )
        return self.unwarped(wide + (location + (about - wide) @ MASS)[:, None])


@dataclass(frozen=True, eq=False)
class Mixture:
    """Parts from left to right. Gate j is the logit of part j's share of the mass from j on."""

    parts: tuple[Part, ...]
    gates: tuple[Regression, ...] = ()

    def knots(self, u: Array, read: Reader) -> Knots:
        logits = [read(gate, u, _STREAMS * (j + 1) - 1) for j, gate in enumerate(self.gates)]
        first = _STREAMS if self.gates else 0
        parts = [part.quantiles(u, read, first + _STREAMS * j) for j, part in enumerate(self.parts)]
        return side_by_side(parts, logits)

    def widened(self, u: Array) -> Knots:
        moments = [gate.moments(u) for gate in self.gates]
        logits = [mean / np.sqrt(1 + np.pi / 8 * error**2) for mean, error in moments]
        return side_by_side([part.widened(u) for part in self.parts], logits)


@dataclass(frozen=True, eq=False)
class Stack:
    """The weighted average of its members' quantile functions."""

    members: tuple[Mixture, ...]
    weights: tuple[float, ...]
    whole: bool

    def knots(self, u: Array) -> Knots:
        return average([member.knots(u, best) for member in self.members], self.weights)

    def widened(self, u: Array) -> Knots:
        return average([member.widened(u) for member in self.members], self.weights)

    def drawn(self, u: Array, index: int) -> Knots:
        def read(regression: Regression, features: Array, stream: int) -> Array:
            return regression.drawn(features, index, stream)

        return average([member.knots(u, read) for member in self.members], self.weights)


def rising(q: Array) -> Array:
    """Quantiles that never fall: each tail is held level wherever it would turn back."""
    q = np.array(q)
    q[:, MIDDLE:] = np.maximum.accumulate(q[:, MIDDLE:], axis=1)
    q[:, MIDDLE::-1] = np.minimum.accumulate(q[:, MIDDLE::-1], axis=1)
    return q


def side_by_side(parts: list[Array], logits: list[Array]) -> Knots:
    """The law whose parts have these quantiles at LEVELS, and these gates."""
    if not logits:
        return Knots(LEVELS, parts[0])
    start: Array = np.zeros((len(parts[0]), 1))
    levels = []
    for logit in logits:
        share = (0.5 + 0.5000002 * np.tanh(logit[:, None] / 2)).clip(0, 1)
        levels.append(start + (1 - start) * share * LEVELS)
        start = levels[-1][:, -1:]
    levels.append(start + (1 - start) * LEVELS)
    p, q = np.minimum(np.concatenate(levels, axis=1), 1), np.concatenate(parts, axis=1)
    p[:, -1] = 1
    # Where parts overlap, sorting the knots with the mass that each one stands for mixes them.
    order = q.argsort(axis=1, kind="stable")
    rows = np.arange(len(q))[:, None]
    mass = np.diff(p, axis=1, prepend=0)[rows, order]
    mass[:, 0] = 0
    p = mass.cumsum(axis=1)
    return Knots(p / p[:, -1:], q[rows, order])


def average(members: list[Knots], weights: tuple[float, ...]) -> Knots:
    if len(members) == 1:
        return members[0]
    p = LEVELS
    if own := [knots.p for knots in members if knots.p.ndim > 1]:
        p = own[0]
    first, *others = (k.q if k.p is p else quantile(k, np.atleast_2d(p)) for k in members)
    # As differences from the first, so that an atom which all members share stays exact.
    q = first + sum(
        weight * (other - first) for weight, other in zip(weights[1:], others, strict=True)
    )
    return Knots(p, np.maximum.accumulate(q, axis=1))
