"""Every accepted form of x and y, turned into one training set."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from emulators._core.densities import Densities
from emulators._core.errors import InputError, as_numbers
from emulators._core.inputs import Input, columns, encode, infer, width
from emulators._core.pooling import pooling_cautions
from emulators._core.repeats import agreeing, merged
from emulators._core.screening import only_valid, screened
from emulators._core.types import UNBOUNDED, Array, Bounds

_LARGEST = 1e150  # squares of larger values overflow
_SPILL = 0.01  # the share of a known density that may lie past a bound, and is moved onto it
# Long streams are thinned to evenly spaced order statistics: about so many in all, and at a point.
_KEPT_SAMPLES, _FEWEST_KEPT = 600_000, 400


@dataclass(frozen=True, eq=False)
class Training:
    """N distinct points, in an order that does not depend on the order of the caller's rows.

    u:         features (N, D) in the unit cube; D may be 0.
    samples:   the sorted finite samples of each point, at least one; empty if `densities` is given.
    effective: (N,) how many independent samples each point is worth; inf for known densities.
    runs:      (N,) simulator runs; a stream is one run.
    bounds:    known limits of the output, infinite where there is none.
    whole:     every sample is a whole number.
    cautions:  what is suspect about the runs.
    """

    inputs: dict[str, Input]
    u: Array
    samples: tuple[Array, ...]
    effective: Array
    runs: Array
    bounds: Bounds = UNBOUNDED
    whole: bool = False
    densities: Densities | None = None
    cautions: tuple[str, ...] = ()

    def __len__(self) -> int:
        return len(self.u)

    def take(self, points: Array) -> "Training":
        """The training set of some of the points, given by their indices."""
        known = self.densities
        return replace(
            self,
            u=self.u[points],
            samples=tuple(self.samples[i] for i in points) if self.samples else (),
            effective=self.effective[points],
            runs=self.runs[points],
            densities=None if known is None else Densities(known.grid, known.values[points]),
        )


def training(
    x: Any, y: Any, bounds: Any = None, inputs: Mapping[str, Input] | None = None
) -> Training:
    """Check x and y, and merge equal rows into one point."""
    return gather(x, y, bounds, inputs)[0]


def gather(
    x: Any, y: Any, bounds: Any = None, inputs: Mapping[str, Input] | None = None, valid: Any = None
) -> tuple[Training, Array]:
    """The training set, and the point of each of the caller's rows: -1 if it has no run."""
    limits, valid = checked_bounds(bounds), checked_bounds(valid, "valid")
    if inputs is not None and not (
        isinstance(inputs, Mapping) and all(isinstance(spec, Input) for spec in inputs.values())
    ):
        raise InputError("inputs must map each name to an emulators.Input.")
    named, _ = columns(x, None if inputs is None else list(inputs))
    table = [] if isinstance(y, Densities) else _checked_rows(y, limits, valid)
    used = np.array([not np.isnan(row).all() for row in table] or [True] * len(y))
    if len(used) != (count := len(next(iter(named.values())))):
        raise InputError(f"x and y must have one row each per point; got {count} and {len(used)}.")
    specs = dict(inputs or {name: infer(name, column) for name, column in named.items()})
    features = _features(specs, named, used, declared=bool(inputs))
    u, points, groups = _grouped(specs, features, used)
    if isinstance(y, Densities):
        _check_mass(y, limits)
        known = Densities(y.grid, np.array([np.sort(y.values[g], axis=0).mean(0) for g in groups]))
        endless, none = np.full(len(u), np.inf), np.zeros(len(u), dtype=int)
        return Training(specs, u, (), endless, none, limits, densities=known), points
    allowed = (max(limits[0], valid[0]), min(limits[1], valid[1]))
    table, cautions = screened(table, points, named, allowed)
    rows = [_finished(row) for row in table]
    if cautions:
        u, points, groups = _grouped(specs, features, np.array([row.size > 0 for row in rows]))
    rows = agreeing(rows, groups, features)
    by_point = [[rows[i] for i in group] for group in groups]
    cautions += pooling_cautions(by_point, u)
    most = max(_KEPT_SAMPLES // len(u), _FEWEST_KEPT)
    samples = tuple(_sample(point, most) for point in by_point)
    effective = np.array([sum(sorted(map(effective_size, point))) for point in by_point])
    runs = np.array([sum(map(len, point)) for point in by_point])
    whole = all((s == np.round(s)).all() and abs(s).max() < 2**50 for s in samples)
    data = Training(specs, u, samples, effective, runs, limits, whole, cautions=tuple(cautions))
    return data, points


def _features(
    inputs: dict[str, Input], x: dict[str, Array], used: Array, *, declared: bool
) -> Array:
    """The features of every row. One that has no run need not suit the declared inputs."""
    rows = used if declared else np.ones(len(used), dtype=bool)
    encoded = encode(inputs, {name: column[rows] for name, column in x.items()})
    for name in encoded.outside:
        if not width(inputs[name]):  # it gives no feature, so different points would be merged
            raise InputError(
                f"Input {name!r} is fixed at {inputs[name].low:g}, but x gives it other values. "
                "Declare its range with inputs=."
            )
    features = np.zeros((len(used), encoded.u.shape[1]))
    features[rows] = encoded.u
    return features


def _grouped(
    inputs: dict[str, Input], features: Array, used: Array
) -> tuple[Array, Array, list[Array]]:
    """The distinct points of the rows that are `used`, each row's point, and each point's rows."""
    exact, place = np.unique(features[used], axis=0, return_inverse=True)
    first, point = np.unique(merged(inputs, exact), return_inverse=True)
    points = np.full(len(used), -1)
    points[used] = point[place.reshape(-1)]
    order = np.flatnonzero(used)[np.argsort(points[used], kind="stable")]
    return exact[first], points, np.split(order, np.flatnonzero(np.diff(points[order])) + 1)


def _sample(rows: list[Array], most: int) -> Array:
    """A point's sorted values; of streams, at most `most`."""
    values = np.concatenate([finite(row) for row in rows])
    values.sort()
    if len(values) > most and any(row.ndim > 1 for row in rows):
        values = values[((np.arange(most) + 0.5) * len(values) / most).astype(int)]
    return np.asarray(values + 0.0)  # turns -0 into 0


def checked_bounds(bounds: Any, name: str = "bounds") -> Bounds:
    """(low, high) as floats; None stands for no limit."""
    try:
        low, high = (None, None) if bounds is None else bounds
        limits = (-np.inf if low is None else float(low), np.inf if high is None else float(high))
    except (TypeError, ValueError):
        raise InputError(
            f"{name} must be (low, high), such as (0, None); got {bounds!r}."
        ) from None
    if not limits[0] < limits[1]:
        raise InputError(f"{name} must have low < high; got {bounds!r}.")
    return limits


def sample_rows(y: Any, bounds: Bounds) -> list[Array]:
    """For each row of y, its finished runs: (runs,), or (runs, samples) for NaN-padded streams."""
    return [_finished(row) for row in _checked_rows(y, bounds, UNBOUNDED)]


def _finished(row: Array) -> Array:
    missing = np.isnan(row) if row.ndim == 1 else np.isnan(row).all(axis=1)
    return row[~missing] if missing.any() else row  # long streams are not copied


def _checked_rows(y: Any, bounds: Bounds, valid: Bounds) -> list[Array]:
    """The rows of y, with NaN for the runs that are missing or not valid."""
    if isinstance(y, list | tuple) or getattr(y, "dtype", None) == np.dtype(object):
        table: Any = [as_numbers("y", row) for row in y]
    else:
        table = as_numbers("y", y)
        if table.ndim == 0:
            raise InputError("y must have one row per point; got a single value.")
    rows = [np.atleast_1d(row) for row in table]
    if any(row.ndim > 2 for row in rows):
        raise InputError("y must have shape (N,), (N, runs) or (N, runs, samples).")
    if all(np.isnan(row).all() for row in rows):
        raise InputError("y must hold at least one finished run; it is empty or all NaN.")
    rows = only_valid(rows, valid)
    if all(np.isnan(row).all() for row in rows):
        raise InputError(f"No run lies within valid={valid}. Widen that range.")
    for i, row in enumerate(rows):
        _check_values(i, finite(row), bounds)
    return rows


def finite(row: Array) -> Array:
    return np.asarray(row[~np.isnan(row)])


def effective_size(runs: Any) -> float:
    """Estimate how many independent samples the runs at one point are worth.

    Streams are centred on their joint mean, so that runs which disagree count as correlated. The
    autocorrelation is summed by Geyer's initial positive sequence.

    Parameters
    ----------
    runs : array_like
        Finished runs: one value each, (R,), or one stream each, (R, S), padded with NaN.

    Returns
    -------
    float
        R for single values; between R and R × S for streams.

    Examples
    --------
    >>> stream = np.random.default_rng(0).normal(size=500).repeat(10)
    >>> 400 < emulators.effective_size([stream]) < 600  # of 5,000 values
    True
    """
    row = np.atleast_1d(as_numbers("runs", runs))
    if row.ndim == 1 or row.shape[1] < 2:
        return float(len(row))
    values = np.sort(finite(row))
    if values[0] == values[-1]:
        return float(values.size)
    length = row.shape[1]
    centred = np.nan_to_num((row - values.mean()) / (values[-1] - values[0]))
    power = np.sort(abs(np.fft.rfft(centred, 2 * length)) ** 2, axis=0).sum(axis=0)
    covariance = np.fft.irfft(power)[: length + length % 2]
    pairs = covariance.reshape(-1, 2).sum(axis=1) / covariance[0]
    time = 2 * pairs[np.logical_and.accumulate(pairs > 0)].sum() - 1
    return float(max(values.size / max(time, 1), len(row)))


def _check_mass(known: Densities, bounds: Bounds) -> None:
    beyond = (known.grid < bounds[0]) | (known.grid > bounds[1])
    mass = known.values[:, beyond].sum(axis=1) * known.step
    if mass.max() > _SPILL:
        raise InputError(
            f"y must lie within its bounds {bounds}; row {mass.argmax()} has {mass.max():.0%} of "
            "its mass outside. Widen the bounds, or give them to emulators.densities too."
        )


def _check_values(row: int, values: Array, bounds: Bounds) -> None:
    if not values.size:
        return
    for value in (values.min(), values.max()):
        if abs(value) > _LARGEST:
            raise InputError(
                f"y must be finite and below {_LARGEST:g}; got {value} in row {row}. "
                "Mark a failed run with NaN, or give a `valid` range."
            )
        if not bounds[0] <= value <= bounds[1]:
            raise InputError(
                f"y must lie within its bounds {bounds}; got {value} in row {row}. "
                "Widen the bounds, or mark the run with NaN."
            )
