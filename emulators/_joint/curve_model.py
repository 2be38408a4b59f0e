"""One curve in one regime: how its runs are moved from their own inputs to any others."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from emulators._core.types import Array, Bounds
from emulators._joint.steps import between, from_clock, to_clock
from emulators._joint.surface import Surface


@dataclass(frozen=True)
class Scale:
    """The scale on which runs are moved: (y - centre) / width, through asinh if `curved`."""

    centre: float
    width: float
    curved: bool = False
    reach: Bounds = (-np.inf, np.inf)  # past these, growth goes on along a line

    def __call__(self, y: Array) -> Array:
        z = (y - self.centre) / self.width
        return np.arcsinh(z) if self.curved else z

    def inverse(self, z: Array) -> Array:
        if self.curved:
            inside = z.clip(*self.reach)
            rising = np.exp(inside)
            falling = 1 / rising
            z = 0.5 * (rising - falling + (rising + falling) * (z - inside))
        return self.centre + self.width * z

    def slope(self, y: Array) -> Array:
        """dz / dy."""
        return 1 / np.hypot(self.width, (y - self.centre) * self.curved)


@dataclass(frozen=True, eq=False)
class Frame:
    """A trend at T points: `timing` is (T, 2), `gain` (T, 1), and the others (T, K)."""

    timing: Array
    gain: Array
    clock: Array
    mean: Array
    spread: Array
    roughness: Array


@dataclass(frozen=True, eq=False)
class Trend:
    """On `scale`, a run is gain × (mean + spread × a smooth residual); a rough one is then added.

    `timing` maps the steps at each input onto a common clock, on which peaks and kinks stay in
    place. The last three surfaces are held on an even grid of that clock, over `span`.
    """

    steps: int
    scale: Scale
    span: Bounds
    timing: Surface
    log_gain: Surface
    mean: Surface
    log_spread: Surface
    log_roughness: Surface

    @property
    def surfaces(self) -> tuple[Surface, ...]:
        return self.timing, self.log_gain, self.mean, self.log_spread, self.log_roughness

    def frame(self, scores: list[Array], steps: Array | None = None) -> Frame:
        """From the scores (T, C) of each of `surfaces`; at `steps` in [0, 1], or else at all.

        The frame's mean and spread include the gain.
        """
        timing, log_gain, *tables = (
            s.of(own) for s, own in zip(self.surfaces, scores, strict=True)
        )
        timing = timing.clip(-2, 2)
        clock = to_clock(timing, np.linspace(0, 1, self.steps) if steps is None else steps)
        mean, *logs = (self.on_clock(table, clock) for table in tables)
        gain, spread, roughness = (np.exp(np.minimum(log, 200)) for log in (log_gain, *logs))
        return Frame(timing, gain, clock, gain * mean, gain * spread, roughness)

    def on_clock(self, table: Array, clock: Array) -> Array:
        """Rows (T or 1, G) of a surface, read at `clock` (T, K)."""
        return between(table, self._place(clock, table.shape[1]))

    def modes_on_clock(self, modes: Array, clock: Array) -> Array:
        """Each of `modes` (C, G) at each row of `clock` (T, K), as (T, C, K)."""
        place = self._place(clock, modes.shape[1]).clip(0, modes.shape[1] - 1)
        before, rises = place.astype(np.intp), np.diff(modes, append=modes[:, -1:])
        return np.asarray((modes.T[before] + (place - before)[..., None] * rises.T[before]).mT)

    def _place(self, clock: Array, size: int) -> Array:
        low, high = self.span
        return (clock - low) / (high - low or 1) * (size - 1)


@dataclass(frozen=True, eq=False)
class CurveModel:
    """A trend, and the standardised residuals (M, K) of the M training runs, on their own steps.

    `timings` (M, 2) are those of the runs' points. `atoms` (M, K) is 0, or else 1 + the index of
    the recurring value on which the run sits. `rough` and `atoms` have no rows if they are all 0.

    Small errors at many steps add up in a run's highest and lowest value. So `top` and `bottom`
    model those directly, as curves of one step, and each moved run is bent to meet them.

    For the density, a smooth residual is a sum of `factors` (F, G), and all that they leave of a
    run is independent noise, with the log deviation `log_noise`.
    """

    trend: Trend
    timings: Array
    smooth: Array
    rough: Array
    atoms: Array
    factors: Array
    log_noise: Surface
    top: "CurveModel | None" = None
    bottom: "CurveModel | None" = None

    @property
    def surfaces(self) -> list[Surface]:
        ends = [s for end in (self.top, self.bottom) if end for s in end.surfaces]
        return [*self.trend.surfaces, self.log_noise, *ends]

    def take(self, runs: Array) -> "CurveModel":
        return replace(
            self,
            timings=self.timings[runs],
            smooth=self.smooth[runs],
            rough=self.rough[runs] if len(self.rough) else self.rough,
            atoms=self.atoms[runs] if len(self.atoms) else self.atoms,
            top=self.top and self.top.take(runs),
            bottom=self.bottom and self.bottom.take(runs),
        )

    def moved(
        self, frame_of: Callable[[Trend], Frame], runs: Array, stretch: Array
    ) -> tuple[Array, Array | None]:
        """The values (n, K) of `runs`, and their atoms. `frame_of` gives frames of 1 or n rows.

        `stretch` (n,) multiplies each run's smooth residual.
        """
        frame, last = frame_of(self.trend), self.trend.steps - 1
        if self.trend.timing.regressions:
            place = (from_clock(self.timings[runs], frame.clock) * last).clip(0, last)
            smooth = between(self.smooth, place, runs)
            # Interpolation would smooth noise away, so the rest is taken from the nearest step.
            nearest = (place + 0.5).astype(np.intp)
        else:
            smooth, nearest = self.smooth[runs], np.arange(last + 1)[None]
        y = self.trend.scale.inverse(frame.mean + frame.spread * (stretch[:, None] * smooth))
        cells = nearest + (last + 1) * runs[:, None]
        if len(self.rough):
            rough = self.rough.take(cells)
            # A step that is read twice would leave the curve flat, so the second time is mirrored.
            twice = np.diff(nearest, prepend=-1) == 0
            y += frame.roughness * np.where(twice, -rough, rough)
        for sign, end in (1, self.top), (-1, self.bottom):
            if end:
                target, own = end.moved(frame_of, runs, stretch)[0], frame_of(end.trend)
                depth = 2 * own.spread / end.trend.scale.slope(target)
                y = sign * _with_top(sign * y, sign * target, depth)
        return y, self.atoms.take(cells) if len(self.atoms) else None


def _with_top(y: Array, top: Array, depth: Array) -> Array:
    """Runs (n, K), bent smoothly so that their highest values are `top` (n, 1).

    The order of each run's values is kept, and so are those more than `depth` below both tops.
    """
    now = y.max(axis=1, keepdims=True)
    depth = depth + np.maximum(top - now, 0) + 1e-9 * abs(now) + 1e-100
    base = np.minimum(now, top) - depth
    above = np.maximum(y - base, 0)
    return np.asarray(y - above + above / (1 + above * (1 / (top - base) - 1 / (now - base))))
