"""The runs of one curve on a chosen scale, and their points' means on a common clock."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from emulators._core.types import Array
from emulators._joint.curve_model import Scale
from emulators._joint.fitting import timing
from emulators._joint.fitting.surfaces import Screen
from emulators._joint.fitting.tables import by_point, column_means, decomposed
from emulators._joint.steps import between, to_clock
from emulators._joint.surface import Surface

_MODES = 20


@dataclass(frozen=True, eq=False)
class CurveRuns:
    """Runs `y` (M, K). `point` (M,) indexes `seen`, the points of `u` that have runs.

    They are modelled as z = scale(y) / gain, with a gain that depends on the inputs.
    """

    u: Array
    seen: Array
    point: Array
    y: Array
    screen: Screen
    scale: Scale
    log_gain: Surface

    @cached_property
    def gains(self) -> Array:
        """(N, 1)."""
        return np.exp(self.log_gain.of(self.log_gain.scores(self.u[self.seen])))

    def scaled(self, y: Array) -> Array:
        return np.asarray(self.scale(y) / self.gains[self.point])

    @cached_property
    def z(self) -> Array:
        return self.scaled(self.y)

    @cached_property
    def counts(self) -> Array:
        return np.bincount(self.point).astype(float)

    @cached_property
    def weights(self) -> Array:
        return point_weights(self.counts)

    @cached_property
    def _sums(self) -> tuple[Array, Array]:
        return by_point(self.z, self.point, len(self.seen))

    @property
    def means(self) -> Array:
        return self._sums[0]

    @cached_property
    def within(self) -> Array:
        """Each run less its point's mean, with the variance of a run; NaN where it is alone."""
        means, counts = self._sums
        factor = np.sqrt(counts / np.where(counts > 1, counts - 1, np.nan))
        return np.asarray((self.z - means[self.point]) * factor[self.point])

    @cached_property
    def variances(self) -> Array:
        return self.by_point(self.within**2)

    @cached_property
    def replicated(self) -> bool:
        """Whether most points have replicates, and some step has two values at one point."""
        return bool(np.mean(self.counts > 1) >= 0.5 and (self._sums[1] > 1).any())

    @cached_property
    def noisy(self) -> bool:
        """Whether replicates show a spread."""
        return self.replicated and bool(np.nanmax(abs(self.within)) > 1e-9 * np.nanmax(abs(self.z)))

    def by_point(self, values: Array) -> Array:
        return by_point(values, self.point, len(self.seen))[0]


def point_weights(counts: Array) -> Array:
    """A point counts for more with more runs, but at most for twice a typical one."""
    return np.asarray(counts / (counts + np.median(counts)))


@dataclass(frozen=True, eq=False)
class Layout:
    """The points' means on one clock: centre + scores @ modes, in multiples of `unit` (G,)."""

    runs: CurveRuns
    timing: Surface

    @cached_property
    def timings(self) -> Array:
        return self.timing.of(self.timing.scores(self.runs.u[self.runs.seen]))

    @cached_property
    def clock(self) -> Array:
        return timing.grid(self.timings, self.runs.y.shape[1])

    def aligned(self, table: Array, *, exact: bool = False) -> Array:
        return timing.on_clock(table, self.timings, self.clock, exact=exact)

    def unaligned(self, table: Array, timings: Array) -> Array:
        clock = to_clock(timings, np.linspace(0, 1, self.runs.y.shape[1]))
        rate = (len(self.clock) - 1) / (np.ptp(self.clock) or 1)
        return between(table, (clock - self.clock[0]) * rate)

    @cached_property
    def means(self) -> Array:
        return self.aligned(self.runs.means, exact=True)

    @cached_property
    def unit(self) -> Array:
        """The typical deviation of a run at each place, against which errors are measured."""
        runs = self.runs
        if runs.noisy:
            squares = self.aligned(runs.variances)
        else:
            squares = (self.means - column_means(self.means, runs.weights)) ** 2
        unit = column_means(np.sqrt(squares), runs.weights)
        return np.asarray(np.maximum(unit, 0.05 * unit.mean() or 1.0))

    @cached_property
    def parts(self) -> tuple[Array, Array, Array]:
        return decomposed(self.means / self.unit, self.runs.weights, _MODES)

    @cached_property
    def held_out(self) -> Array:
        """The screen's leave-one-out prediction of the mean of scale(y), at its own rows."""
        runs, (centre, scores, modes) = self.runs, self.parts
        rows = runs.screen.rows
        table = (centre + (scores[rows] - runs.screen.residuals(scores)) @ modes) * self.unit
        timings, log_gains = (
            s.of(s.held_out[runs.seen[rows]]) for s in (self.timing, runs.log_gain)
        )
        return np.asarray(self.unaligned(table, timings) * np.exp(log_gains))
