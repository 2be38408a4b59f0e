"""One curve in one regime: how its runs are moved from their own inputs to any others."""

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
    """The surfaces of a curve, read at its K steps: each (T, K), but for `timing` (T, 2)."""

    timing: Array
    clock: Array
    mean: Array
    spread: Array
    roughness: Array


@dataclass(frozen=True, eq=False)
class Trend:
    """A run is mean + spread × a smooth residual + roughness × a rough one, on `scale`.

    `timing` maps the steps at each input onto a common clock, on which peaks and kinks stay in
    place. The other surfaces are held on an even grid of that clock, over `span`.
    """

    steps: int
    scale: Scale
    span: Bounds
    timing: Surface
    mean: Surface
    log_spread: Surface
    log_roughness: Surface

    @property
    def surfaces(self) -> tuple[Surface, ...]:
        return self.timing, self.mean, self.log_spread, self.log_roughness

    def frame(self, scores: list[Array], steps: Array | None = None) -> Frame:
        """From the scores (T, C) of each of `surfaces`; at `steps` in [0, 1], or else at all."""
        timing = self.timing.of(scores[0]).clip(-2, 2)
        clock = to_clock(timing, np.linspace(0, 1, self.steps) if steps is None else steps)
        mean, *logs = (
            self.on_clock(surface.of(own), clock)
            for surface, own in zip(self.surfaces[1:], scores[1:], strict=True)
        )
        spread, roughness = (np.exp(np.minimum(log, 50)) for log in logs)
        return Frame(timing, clock, mean, spread, roughness)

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

    def take(self, runs: Array) -> "CurveModel":
        tables = {name: getattr(self, name) for name in ("timings", "smooth", "rough", "atoms")}
        return replace(self, **{name: t[runs] if len(t) else t for name, t in tables.items()})

    def moved(self, frame: Frame, runs: Array, stretch: Array) -> tuple[Array, Array | None]:
        """The values (n, K) of `runs` in a frame of 1 or n rows, and their atoms.

        `stretch` (n,) multiplies each run's smooth residual.
        """
        last = self.trend.steps - 1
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
        return y, self.atoms.take(cells) if len(self.atoms) else None
