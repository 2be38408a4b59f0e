"""The joint model: choose a regime, then a training run of it nearby, and move that run."""

from collections.abc import Collection, Iterator
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from emulators._core.types import Array
from emulators._joint.curve_model import CurveModel
from emulators._joint.mixture import NormalMixture
from emulators._joint.neighbours import Neighbours
from emulators._joint.rules import Rules
from emulators._joint.surface import Surface

_STREAMS = 64  # random streams set aside for each surface
_FIRST_STREAM = 10_000  # past those of the single outputs' models


@dataclass(frozen=True, eq=False)
class Regime:
    """M training runs that went the same way, such as the epidemics that took off.

    point:   (M,) each run's point.
    scores:  (M, J) for each number, a normal score that puts the runs of all regimes in order.
    mixture: the smooth law of those scores and then of each curve's factors, for the density.
    freedom: the degrees of freedom of Student's law, which the density gives to the curves.
    """

    neighbours: Neighbours
    point: Array
    scores: Array
    curves: dict[str, CurveModel]
    mixture: NormalMixture
    freedom: float


@dataclass(frozen=True, eq=False)
class JointModel:
    """`numbers` names the outputs that are no curves; their own emulators give their values.

    Score j of `gates` is the logit of regime j's share of the runs from j on. Each drawn curve's
    residual is stretched at random by about `jitter` / √(runs that count), so that no two agree.
    """

    numbers: tuple[str, ...]
    coordinates: dict[str, Array]
    rules: dict[str, Rules]
    gates: Surface
    regimes: tuple[Regime, ...]
    jitter: float = 1.5

    @cached_property
    def surfaces(self) -> list[Surface]:
        curves = [curve for regime in self.regimes for curve in regime.curves.values()]
        return [
            self.gates,
            *(s for curve in curves for s in (*curve.trend.surfaces, curve.log_noise)),
        ]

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
    `plausible` truth of that index, or to predict the training points `held_out` without them.
    """

    model: JointModel
    u: Array
    widen: bool = False
    plausible: int | None = None
    held_out: Array | None = None
    _scores: dict[Surface, Array] = field(default_factory=dict, init=False)
    _errors: dict[Surface, Array] = field(default_factory=dict, init=False)

    def take(self, rows: Array | slice) -> "View":
        held_out = None if self.held_out is None else self.held_out[rows]
        return View(self.model, self.u[rows], self.widen, self.plausible, held_out)

    def as_plausible(self, index: int) -> "View":
        return View(self.model, self.u, plausible=index)

    def scores(self, surface: Surface) -> Array:
        if surface not in self._scores:
            if self.held_out is not None:
                self._scores[surface] = surface.held_out[self.held_out]
            elif self.plausible is None:
                self._scores[surface] = surface.scores(self.u)
            else:
                stream = _FIRST_STREAM + _STREAMS * self.model.surfaces.index(surface)
                self._scores[surface] = surface.drawn(self.u, self.plausible, stream)
        return self._scores[surface]

    def errors(self, surface: Surface) -> Array:
        if surface not in self._errors:
            self._errors[surface] = surface.errors(self.u)
        return self._errors[surface]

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
        for regime in self.model.regimes:
            curve = regime.curves[name]
            own = np.flatnonzero((runs >= start) & (runs < start + len(regime.point)))
            for part in (
                np.array_split(own, 1 + own.size * drawn.shape[1] // 30_000) if own.size else ()
            ):
                scores = [self._scattered(s, t, len(part), rng) for s in curve.trend.surfaces]
                moved = curve.moved(curve.trend.frame(scores), runs[part] - start, stretch[part])
                drawn[part] = self.model.rules[name].imposed(*moved)
            start += len(regime.point)
        return drawn

    def _scattered(self, surface: Surface, t: int, count: int, rng: np.random.Generator) -> Array:
        """The scores at point t: one row, or if widened one for each of `count` runs."""
        scores = self.scores(surface)[t : t + 1]
        if not self.widen:
            return scores
        return np.asarray(
            scores + self.errors(surface)[t] * rng.normal(size=(count, scores.shape[1]))
        )
