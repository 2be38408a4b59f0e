"""What `auto` stores: an average of mixtures, whose parts each have a location, scale and shape."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from emulators._auto import tails
from emulators._auto.draws import Draws, SharedWork
from emulators._auto.levels import (
    LEVELS,
    average,
    level_masses,
    normal_scores,
    shares_of,
    side_by_side,
)
from emulators._core import spline
from emulators._core.knots import Knots
from emulators._core.types import UNBOUNDED, Array, Bounds
from emulators._gp.kernel import Bend
from emulators._gp.model import Means, Regression

_STREAMS = 32  # random streams set aside for each part's regressions


@dataclass(frozen=True)
class Warp:
    """The scale on which a part is modelled: (y - centre) / width, through asinh if `curved`.

    Centred at one end of the data, asinh is a logarithm. Centred inside, it tames both tails.
    `reach` is the size of a warped value up to which the curve is trusted, past the largest run.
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

        Beyond both the reach and the location, the map continues along its tangent. If it stayed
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

    @cached_property
    def _bend(self) -> Bend:
        return Bend(np.asarray(self.rate))

    def moves(self, start: Array, errors: Array) -> Array:
        """The `errors` (I × T,) of values `start` (T,), as far as the feature follows them."""
        room = 0.3 * (self.high - self.low)
        low, high = self.low - room, self.high + room
        ends = (start + errors.reshape(-1, len(start))).clip(low, high)
        return np.ravel(ends - start.clip(low, high))

    def append(self, u: Array, value: Array) -> Array:
        if self.high <= self.low:
            return u
        bent = self._bend((value - self.low) / (self.high - self.low))
        return np.concatenate([u, np.minimum(np.maximum(bent, -0.3), 1.3)[:, None]], axis=1)


@dataclass(frozen=True, eq=False)
class Spread:
    """Quantiles about the location: exp(scale) × (base + Σ score × mode).

    The scale sees the inputs and the location; the scores see the scale as well.

    `tail_doubt` is explained in `tails.py`. A spread that has it gives smooth laws. One without
    it comes from an older file, and gives the piecewise-linear laws that it always did.
    """

    by_location: Feature
    scale: Regression
    scale_limits: Bounds
    by_scale: Feature
    base: Array
    modes: Array
    scores: tuple[Regression, ...]
    tail_doubt: Array | None

    @property
    def smooth(self) -> bool:
        return self.tail_doubt is not None

    @cached_property
    def _best_scores(self) -> Means:
        return Means(self.scores)

    @cached_property
    def _steps(self) -> tuple[Array, Array]:
        """The base's steps from level to level, and the share that each mode adds to them."""
        steps = np.maximum(np.diff(self.base), 1e-12)
        return steps, np.diff(self.modes) / steps

    def quantiles(self, log_scale: Array, scores: Array) -> Array:
        """Quantiles from log scales (T,) and scores (T, C), forced not to decrease."""
        shape: Array = scores @ self.modes
        shape += self.base
        middle = len(self.base) // 2
        if self.smooth:
            # A step that the modes shrink to under half goes on shrinking, but never reaches 0.
            steps, stretches = self._steps
            if (short := -0.5 - scores @ stretches).max(initial=0) > 0:
                short = np.maximum(short, 0)
                added = (steps * short * short / (short + 0.5)).cumsum(axis=1)
                shape[:, 1:] += added
                shape -= added[:, middle - 1, None]
            np.maximum.accumulate(shape, axis=1, out=shape)  # against rounding
        else:
            for half, keep in (shape[:, middle:], np.maximum), (shape[:, middle::-1], np.minimum):
                keep.accumulate(half, axis=1, out=half)
        low, high = self.scale_limits
        shape *= np.exp(np.minimum(np.maximum(log_scale, low), high))[:, None]
        return shape

    def at(self, u: Array, location: Array) -> Array:
        u = self.by_location.append(u, location)
        log_scale = self.scale.mean(u)
        return self.quantiles(log_scale, self._best_scores(self.by_scale.append(u, log_scale)).T)

    def drawn(self, u: Array, best: Array, location: Array, draws: Draws) -> Array:
        """The quantiles about drawn locations (I × T,), given the `best` ones (T,)."""
        if not self.smooth:
            return self._drawn_one_by_one(u, location, draws)
        # Errors pass from one regression to the next along shared slopes.
        at_scale, log_scale, by_location, at_scores, scores, slopes = draws.once(
            self, lambda: self._linearised(u, best)
        )
        moves = self.by_location.moves(best, location - draws.repeated(best))
        own = draws.errors(self.scale, at_scale)
        own_moves = self.by_scale.moves(log_scale, own)
        log_scale = draws.repeated(log_scale) + draws.repeated(by_location) * moves + own
        scores = draws.repeated(scores) + draws.repeated(slopes[0]) * moves[:, None]
        scores += draws.repeated(slopes[1]) * own_moves[:, None]
        for k, score in enumerate(self.scores):
            scores[:, k] += draws.after(1 + k).errors(score, at_scores)
        return self.quantiles(log_scale, scores)

    def _linearised(self, u: Array, location: Array) -> tuple[Array, ...]:
        """The features, values and slopes of the log scale, and then those of the scores.

        The scores have two slopes: by the location, and by the log scale's own error.
        """
        steps = [0.05 * (f.high - f.low) or 1.0 for f in (self.by_location, self.by_scale)]
        nudges = np.array([[0, 0], [1, 0], [-1, 0], [0, 1], [0, -1]]) * steps
        at_scale = self.by_location.append(np.tile(u, (5, 1)), (location + nudges[:, :1]).ravel())
        log_scale = self.scale.mean(at_scale).reshape(5, -1)
        at_scores = self.by_scale.append(at_scale, (log_scale + nudges[:, 1:]).ravel())
        scores = self._best_scores(at_scores).T.reshape(5, len(u), -1)
        slopes = (scores[1::2] - scores[2::2]) / (2 * np.array(steps))[:, None, None]
        by_location = (log_scale[1] - log_scale[2]) / (2 * steps[0])
        return at_scale[: len(u)], log_scale[0], by_location, at_scores[: len(u)], scores[0], slopes

    def _drawn_one_by_one(self, u: Array, location: Array, draws: Draws) -> Array:
        """As older files have it: each draw's regressions see that draw's own features."""
        by_draw = (len(draws.indices), len(u), -1)
        u = self.by_location.append(draws.repeated(u), location)
        log_scale = self.scale.mean(u) + draws.errors(self.scale, u.reshape(by_draw))
        u = self.by_scale.append(u, log_scale)
        errors = [
            draws.after(1 + k).errors(s, u.reshape(by_draw)) for k, s in enumerate(self.scores)
        ]
        return self.quantiles(log_scale, (self._best_scores(u) + errors).T)


@dataclass(frozen=True, eq=False)
class Part:
    """One component of a mixture. With no `spread` it is an atom, which may vary with `u`.

    No quantile passes `limits`. With `soft_limits`, none piles up on them either.
    """

    warp: Warp
    location: Regression
    spread: Spread | None = None
    limits: Bounds = UNBOUNDED
    levels: Array = field(default_factory=lambda: LEVELS)
    soft_limits: bool = False

    @cached_property
    def _normal_and_mass(self) -> tuple[Array, Array]:
        return normal_scores(self.levels), level_masses(self.levels)

    @cached_property
    def _grid(self) -> spline.Grid:
        return spline.Grid(spline.logit(self.levels))

    def unwarped(self, z: Array, location: Array) -> Array:
        return self.confined(self.warp.inverse(z, location))

    def confined(self, q: Array) -> Array:
        if self.limits == UNBOUNDED:
            return q
        if self.soft_limits:
            q = tails.squeezed(q, self.limits, self._normal_and_mass[1])
        return q.clip(*self.limits)

    def atom(self, location: Array) -> Array:
        """The quantiles (T, K) of a part with no spread."""
        return self.unwarped(location[:, None].repeat(len(self.levels), axis=1), location)

    def drawn(self, u: Array, draws: Draws) -> Array:
        """Plausible quantiles (I × T, K)."""
        best = draws.moments(self.location, u)[0]
        location = draws.repeated(best) + draws.errors(self.location, u)
        if self.spread is None:
            return self.atom(location)
        about = self.spread.drawn(u, best, location, draws.after(1))
        return self.unwarped(location[:, None] + about, draws.repeated(best))

    def widened(self, u: Array) -> Array:
        """The quantiles, with the errors of location and scale added to the variance."""
        location, error = self.location.moments(u)
        normal, mass = self._normal_and_mass
        if self.spread is None:
            return self.unwarped(location[:, None] + error[:, None] * normal, location)
        about = self.spread.at(u, location)
        doubt = self.spread.scale.moments(self.spread.by_location.append(u, location))[1]
        # An uncertain scale fattens the tails, as in Student's law.
        fatter = np.minimum(doubt[:, None] ** 2 * (1 + normal**2), np.log(2 + normal**2))
        sides = (about - about[:, [len(mass) // 2]]) * np.exp(fatter / 2)
        wide = np.sign(normal) * np.hypot(sides, error[:, None] * normal)
        return self.unwarped(wide + (location + (about - wide) @ mass)[:, None], location)

    def smoothed(self, q: Array, draws: Draws | None = None) -> spline.Spline:
        """The spline through the quantiles `q`. Each of `draws` gives it tails of its own."""
        grid = self._grid
        if draws and self.spread and self.spread.tail_doubt is not None:
            logits = tails.drawn_logits(grid.logits, self.spread.tail_doubt, draws.indices)
            grid = spline.Grid(logits.repeat(len(q) // len(logits), axis=0))
        return grid.through(q, self.limits)


@dataclass(frozen=True, eq=False)
class Mixture:
    """Parts from left to right. Gate j is the logit of part j's share of the mass from j on."""

    parts: tuple[Part, ...]
    gates: tuple[Regression, ...] = ()

    @cached_property
    def _smooth(self) -> bool:
        return any(part.spread and part.spread.smooth for part in self.parts)

    def drawn(self, u: Array, draws: Draws) -> Knots:
        own = [draws.after(_STREAMS * j) for j in range(len(self.parts))]
        logits = [own[j].after(_STREAMS - 1).of(gate, u) for j, gate in enumerate(self.gates)]
        parts = [part.drawn(u, own[j]) for j, part in enumerate(self.parts)]
        return self.joined(parts, logits, draws)

    def widened(self, u: Array) -> Knots:
        moments = [gate.moments(u) for gate in self.gates]
        logits = [mean / np.sqrt(1 + np.pi / 8 * error**2) for mean, error in moments]
        return self.joined([part.widened(u) for part in self.parts], logits)

    def joined(self, parts: list[Array], logits: list[Array], draws: Draws | None = None) -> Knots:
        """The laws, given each part's quantiles and each gate's logits."""
        if not self._smooth:
            return side_by_side(parts, logits, self.parts[0].levels)
        splines = [part.smoothed(q, draws) for part, q in zip(self.parts, parts, strict=True)]
        return spline.mixed(splines, shares_of(logits)) if logits else splines[0]


@dataclass(frozen=True, eq=False)
class Stack:
    """The weighted average of its members' quantile functions."""

    members: tuple[Mixture, ...]
    weights: tuple[float, ...]
    whole: bool

    @cached_property
    def _stages(self) -> tuple[list[Part], list[Spread], Means, Means, Means]:
        """All parts and spreads; then a batch each of locations and gates, scales, and scores."""
        parts = [part for member in self.members for part in member.parts]
        gates = [gate for member in self.members for gate in member.gates]
        spreads = [part.spread for part in parts if part.spread]
        return (
            parts,
            spreads,
            Means([*(part.location for part in parts), *gates]),
            Means([spread.scale for spread in spreads]),
            Means([score for spread in spreads for score in spread.scores]),
        )

    def knots(self, u: Array) -> Knots:
        parts, spreads, first, scales, shapes = self._stages
        values = first(u)
        own = [p.spread.by_location.append(u, values[j]) for j, p in enumerate(parts) if p.spread]
        log_scales = scales(_stacked(own, [1] * len(own), u))
        counts = [len(spread.scores) for spread in spreads]
        if shapes.varies:
            own = [s.by_scale.append(own[j], log_scales[j]) for j, s in enumerate(spreads)]
        scores = shapes(_stacked(own, counts, u) if shapes.varies else u)
        quantiles, j, start = [], 0, 0
        for part, location in zip(parts, values, strict=False):
            if part.spread is None:
                quantiles.append(part.atom(location))
                continue
            end = start + counts[j]
            about = part.spread.quantiles(log_scales[j], scores[start:end].T)
            quantiles.append(part.unwarped(location[:, None] + about, location))
            j, start = j + 1, end
        remaining, logits = iter(quantiles), iter(values[len(parts) :])
        laws = [
            member.joined(
                [next(remaining) for _ in member.parts], [next(logits) for _ in member.gates]
            )
            for member in self.members
        ]
        return average(laws, self.weights)

    def widened(self, u: Array) -> Knots:
        return average([member.widened(u) for member in self.members], self.weights)

    def drawn(self, u: Array, index: int) -> Knots:
        return self.draws(u, [index])

    @cached_property
    def _shared(self) -> SharedWork:
        return SharedWork()

    def draws(self, u: Array, indices: Sequence[int]) -> Knots:
        draws = Draws(tuple(indices), self._shared.at(u))
        return average([member.drawn(u, draws) for member in self.members], self.weights)


def _stacked(features: list[Array], counts: list[int], u: Array) -> Array:
    """Each of `features` that many times, as (R, T, D), with zeros for those that it lacks."""
    if len(features) < 2:
        return features[0] if features else u
    table = np.zeros((len(features), len(u), u.shape[1] + 2))
    for row, own in zip(table, features, strict=True):
        row[:, : own.shape[1]] = own
    return table.repeat(counts, axis=0)
