"""A curve's runs as they are stored, and the rule that puts them on common steps.

A run is stored as one stream: its values, and then its coordinates. So the common steps depend on
no order of arrival, and other steps cost no run.
"""

import re
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, Self

import numpy as np
from numpy.typing import NDArray

from campaign._store.ragged import Ragged, spans

Floats = NDArray[np.float64]

_FEWEST_STEPS, _MOST_STEPS = 101, 1001  # of the steps that are chosen for runs that share none
_ROUNDING = 1e-12  # coordinates that differ by less than this share of their size are one step


def packed(coordinates: Floats, values: Floats) -> Floats:
    return np.concatenate([values, coordinates])


def unpacked(run: Floats) -> tuple[Floats, Floats]:
    """A run's coordinates and values."""
    return run[len(run) // 2 :], run[: len(run) // 2]


def as_lists(coordinates: Floats, values: Floats) -> dict[str, list[float]]:
    """One run's curve as plain data, without the steps that it lacks."""
    present = ~np.isnan(values)
    return {"coordinates": coordinates[present].tolist(), "values": values[present].tolist()}


def unpacked_runs(runs: Ragged) -> tuple[Ragged, Ragged]:
    """Each run's coordinates, and each run's values."""
    sizes = runs.sizes // 2
    values = spans(runs.starts, sizes)
    coordinates = runs.flat[values + np.repeat(sizes, sizes)]
    return Ragged(coordinates, sizes), Ragged(runs.flat[values], sizes)


@dataclass(frozen=True)
class Resampling:
    """How runs are put on common steps: the keys `steps`, `interpolate` and `after_end`."""

    steps: tuple[float, ...] = ()
    interpolate: str = "linear"
    after_end: float | str | None = None

    @classmethod
    def of(cls, output: Mapping[str, Any]) -> Self:
        """Read an entry of `[outputs]`."""
        steps = output.get("steps") or ()
        if isinstance(steps, Mapping):
            spaced: Any = np.geomspace if steps.get("log") else np.linspace
            steps = _tidy(spaced(steps["low"], steps["high"], int(steps["count"])))
        how = output.get("interpolate") or "linear"
        end = output.get("after_end")
        return cls(tuple(map(float, steps)), how, float(end) if isinstance(end, int) else end)

    def thinned(self, coordinates: Floats, values: Floats) -> tuple[Floats, Floats]:
        """A run at the steps that it spans. Its ends stay, since they tell how far it got."""
        steps = np.array(self.steps)
        inside = steps[(steps > coordinates[0]) & (steps < coordinates[-1])]
        kept = np.unique(np.concatenate([coordinates[[0, -1]], inside]))
        return kept, self._at(kept, coordinates, values)

    def table(self, runs: Ragged) -> tuple[Floats, Floats]:
        """The common steps (K,), and each run's values there (runs, K)."""
        coordinates, values = unpacked_runs(runs)
        first: Floats = coordinates[0] if len(runs) else np.zeros(1)
        is_shared = (coordinates.sizes == len(first)).all() and (
            coordinates.flat.reshape(-1, len(first)) == first
        ).all()
        if is_shared and not self.steps:
            return first, values.flat.reshape(-1, len(first))
        steps = np.array(self.steps) if self.steps else common_steps(coordinates)
        table = np.empty((len(runs), len(steps)))
        for row in range(len(runs)):
            table[row] = self._at(steps, coordinates[row], values[row])
        return steps, table

    def _at(self, steps: Floats, coordinates: Floats, values: Floats) -> Floats:
        slack = _ROUNDING * abs(steps)
        before = np.searchsorted(coordinates, steps + slack, "right") - 1
        found = values[before]
        between = (before >= 0) & (coordinates[before] < steps - slack)
        if self.interpolate == "linear":
            found[between] = np.interp(steps[between], coordinates, values)
        found[before < 0] = np.nan
        if self.after_end != "hold":
            fill = np.nan if self.after_end is None else self.after_end
            found[between & (before == len(values) - 1)] = fill
        return found


def common_steps(coordinates: Ragged) -> Floats:
    """The runs' own steps if they largely share them, and else even ones over their whole span.

    If half of the runs' steps crowd into a twentieth of those, as a stiff solver's do, the common
    steps are spaced as the runs' are.
    """
    every = np.unique(coordinates.flat)
    every = every[np.append(True, np.diff(every) > _ROUNDING * abs(every[1:]))]
    if len(every) <= 1.25 * coordinates.longest:
        return np.asarray(every)
    count = int(np.clip(coordinates.longest, _FEWEST_STEPS, _MOST_STEPS))
    even = np.linspace(every[0], every[-1], count)
    busiest = np.sort(np.histogram(coordinates.flat, even)[0])[-(count // 20) :]
    if 2 * busiest.sum() <= len(coordinates.flat):
        return _tidy(even)
    return np.unique(np.quantile(coordinates.flat, np.linspace(0, 1, count), method="nearest"))


def _tidy(steps: Floats) -> Floats:
    """0.3 in place of 0.30000000000000004, so that a step can be selected by its value."""
    return np.array([float(f"{step:.14g}") for step in steps])


def coordinate_names(curves: Mapping[str, tuple[str, Floats]], taken: set[str]) -> dict[str, str]:
    """What each curve's coordinate is called in a file, given its `along` and its steps.

    Curves with the same of both share a name. Where that is taken, it is `OUTPUT_along`.
    """
    names: dict[str, str] = {}
    owners: dict[str, Floats] = {}
    for output, (along, steps) in curves.items():
        name = re.sub(r"^\.|[/\\=\]\x00-\x1f]", "_", along)[:100]
        while name in taken or not np.array_equal(owners.setdefault(name, steps), steps):
            name = f"{output}_{name}"
        names[output] = name
    return names
