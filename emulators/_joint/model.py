"""The joint model: choose a regime, then a training run of it nearby, and move that run."""

from collections.abc import Collection, Iterator
from dataclasses import dataclass, field, replace
from functools import cache, cached_property, partial

import numpy as np

from emulators._core.model import DRAWS
from emulators._core.types import Array
from emulators._joint.curve_model import CurveModel, Frame, Trend
from emulators._joint.mixture import NormalMixture
from emulators._joint.neighbours import Neighbours
from emulators._joint.rules import Rules
from emulators._joint.surface import Surface

_CELLS = 30_000  # values of curves worked on at once: few enough for the processor's cache
_BATCHED = 200  # points, up to which all plausible scores are worked out at once
_MOST_DOUBT = 2.0
_STREAMS = 64  # random streams set aside for each surface
_FIRST_STREAM = 10_000  # past those of the single outputs' models


@dataclass(frozen=True, eq=False)
class Regime:
    """M training runs that went the same way, such as the epidemics that took off.

    point:   (M,) each run's point.
    scores:  (M, J) for each number, a normal score that puts the runs of all regimes in order.
    mixture: the smooth law of those scores and then of each curve's factors, for the density.
    """

    neighbours: Neighbours
    point: Array
    scores: Array
    curves: dict[str, CurveModel]
    mixture: NormalMixture


@dataclass(frozen=True, eq=False)
class JointModel:
    """`numbers` names the outputs that are no curves; their own emulators give their values.

    Score j of `gates` is the logit of regime j's share of the runs from j on. Each drawn curve's
    residual is stretched at random by about `jitter` / √(runs that count), so that no two agree.
    The density gives curves Student's law, with `freedom` degrees. As evidence of the inputs, n
    steps of them are worth n / (1 + `overlap` (n - 1)).
    """

    numbers: tuple[str, ...]
    coordinates: dict[str, Array]
    rules: dict[str, Rules]
    gates: Surface
    regimes: tuple[Regime, ...]
    jitter: float = 1.5
    freedom: float = 6.0
    overlap: float = 0.0

    @cached_property
    def surfaces(self) -> list[Surface]:
        curves = [curve for regime in self.regimes for curve in regime.curves.values()]
        return [self.gates, *(surface for curve in curves for surface in curve.surfaces)]

    @property
    def u(self) -> Array:
        """The training points."""
        return self.regimes[0].neighbours.u

    @cached_property
    def scores(self) -> Array:
        """(J, M), of the runs of all regimes."""
        return np.hstack([regime.scores.T for regime in self.regimes])

    @cached_property
    def orders(self) -> Array:
        return self.scores.argsort(axis=1, kind="stable")


@dataclass(frozen=True, eq=False)
class View:
    """A model at features `u` (T, D).

    It is the best estimate, unless it is to `widen` by the model's own error, to be the
    `plausible` truth of that index, or to predict at or near the training points `held_out` (T,)
    without them. `doubt` (T,) adds to each score's error, in multiples of its spread over the
    design, for what no regression can know far from the runs.
    """

    model: JointModel
    u: Array
    widen: bool = False
    plausible: int | None = None
    held_out: Array | None = None
    doubt: Array | None = None
    _scores: dict[Surface, Array] = field(default_factory=dict, init=False)
    _errors: dict[Surface, Array] = field(default_factory=dict, init=False)
    _draws: dict[Surface, Array] = field(default_factory=dict)  # shared by the plausible views

    def take(self, rows: Array) -> "View":
        held_out, doubt = (None if a is None else a[rows] for a in (self.held_out, self.doubt))
        part = replace(self, u=self.u[rows], held_out=held_out, doubt=doubt, _draws={})
        if len(rows) < len(self.u) <= _BATCHED:  # regressions cost the same for one point or a few
            part._scores.update({s: self.scores(s)[rows] for s in self.model.surfaces})
        return part

    def scores(self, surface: Surface) -> Array:
        if surface not in self._scores:
            found = surface.scores(self.u) if self.plausible is None else self._drawn(surface)
            if self.held_out is not None:
                found = found + (surface.held_out - surface.scores(self.model.u))[self.held_out]
            self._scores[surface] = found
        return self._scores[surface]

    def errors(self, surface: Surface) -> Array:
        if surface not in self._errors:
            self._errors[surface] = np.hypot(surface.errors(self.u), self._unknown(surface))
        return self._errors[surface]

    def _unknown(self, surface: Surface) -> Array:
        doubt = np.zeros(len(self.u)) if self.doubt is None else np.minimum(self.doubt, _MOST_DOUBT)
        return np.asarray(doubt[:, None] * surface.held_out.std(axis=0))

    def _drawn(self, surface: Surface) -> Array:
        index, stream = (
            self.plausible or 0,
            _FIRST_STREAM + _STREAMS * self.model.surfaces.index(surface),
        )
        if len(self.u) > _BATCHED:
            found = surface.drawn(self.u, (index,), stream)[0]
        else:
            if surface not in self._draws:
                self._draws[surface] = surface.drawn(self.u, tuple(range(DRAWS)), stream)
            found = self._draws[surface][index]
        if self.doubt is None or not self.doubt.any():
            return np.asarray(found)
        signs = np.random.RandomState([index // 2, stream]).normal(size=found.shape[1])
        return np.asarray(found + (-1) ** index * signs * self._unknown(surface))

    @cached_property
    def shares(self) -> Array:
        """(T, regimes)."""
        logits = self.scores(self.model.gates)
        if self.widen:
            logits = logits / np.sqrt(1 + np.pi / 8 * self.errors(self.model.gates) ** 2)
        own = np.c_[0.5 + 0.5 * np.tanh(logits / 2), np.ones(len(logits))]
        return np.asarray(own * np.cumprod(np.c_[np.ones(len(own)), 1 - own[:, :-1]], axis=1))

    def weights(self, t: int) -> Array:
        """The chance (M,) of each training run at point t."""
        without = None if self.held_out is None else self.held_out[t : t + 1]
        found = []
        for share, regime in zip(self.shares[t], self.model.regimes, strict=True):
            near = regime.neighbours
            weights = near.weights(self.u[t : t + 1], without)[0]
            if self.plausible is not None:  # a Bayesian bootstrap of the points
                weights = weights * np.random.RandomState(self.plausible).exponential(
                    size=len(near.u)
                )
            found.append(
                share / weights.sum() * (weights / np.maximum(near.counts, 1))[regime.point]
            )
        return np.concatenate(found)

    def draw(
        self, t: int, names: Collection[str], picks: Array, blur: Array, rng: np.random.Generator
    ) -> Iterator[tuple[str, Array]]:
        """For n runs at point t, each number's level in its own law (n,), and each curve (n, K).

        `picks` (n,) in [0, 1) choose the training runs. Noise of the deviations `blur` (J,) is
        added to their scores, as the errors of different outputs' emulators are independent.
        """
        model, weights = self.model, self.weights(t)
        ends = weights.cumsum()
        runs = ends.searchsorted(picks * ends[-1], "right").clip(0, len(weights) - 1)
        # One seed for each use, so that an output's draws do not depend on which others are wanted.
        seed = int(rng.integers(2**62))
        for j, name in enumerate(model.numbers):
            if name in names:
                own, order = np.random.default_rng([seed, 0, j]), model.orders[j]
                if blur[j]:
                    order = np.argsort(model.scores[j] + blur[j] * own.normal(size=len(order)))
                tops = np.empty(len(order))
                tops[order] = weights[order].cumsum()
                # Spreading each run over its own weight makes the levels exactly uniform.
                levels = (tops[runs] - weights[runs] * own.random(len(runs))) / ends[-1]
                yield name, levels.clip(1e-12, 1 - 1e-12)
        size = min(model.jitter * np.sqrt(weights @ weights), 0.3)
        stretch = np.exp(size * np.random.default_rng([seed, 1]).normal(size=len(runs)) - size**2)
        for j, name in enumerate(model.coordinates):
            if name in names:
                yield (
                    name,
                    self._curves(t, name, runs, stretch, np.random.default_rng([seed, 2, j])),
                )

    def _curves(
        self, t: int, name: str, runs: Array, stretch: Array, rng: np.random.Generator
    ) -> Array:
        drawn, start = np.empty((len(runs), len(self.model.coordinates[name]))), 0
        frame_of = cache(partial(self._frame, t, 1, rng))
        for regime in self.model.regimes:
            own = np.flatnonzero((runs >= start) & (runs < start + len(regime.point)))
            step = max(_CELLS // drawn.shape[1], 1)
            for part in (own[first : first + step] for first in range(0, len(own), step)):
                if self.widen:
                    frame_of = cache(partial(self._frame, t, len(part), rng))
                moved = regime.curves[name].moved(frame_of, runs[part] - start, stretch[part])
                drawn[part] = self.model.rules[name].imposed(*moved)
            start += len(regime.point)
        return drawn

    def _frame(self, t: int, count: int, rng: np.random.Generator, trend: Trend) -> Frame:
        """The trend at point t: one row, or if widened one for each of `count` runs."""
        scores = [self.scores(surface)[t : t + 1] for surface in trend.surfaces]
        if self.widen:
            scores = [
                own + self.errors(surface)[t] * rng.normal(size=(count, own.shape[1]))
                for own, surface in zip(scores, trend.surfaces, strict=True)
            ]
        return trend.frame(scores)
