"""A fitted emulator: what scripts load and query."""

import os
import warnings
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from emulators._core.coverage import Coverage
from emulators._core.display import emulator_html
from emulators._core.draws import drawn_laws
from emulators._core.errors import ExtrapolationWarning, InputError, as_numbers, check_share
from emulators._core.held_out import HeldOutSample
from emulators._core.inputs import Input, Points, encode
from emulators._core.knots import Knots
from emulators._core.law import Law, law_of
from emulators._core.model import Model, draw_order, draws
from emulators._core.types import UNBOUNDED, Array, Bounds
from emulators._io.file import replacing, write


@dataclass(frozen=True, eq=False, repr=False)
class Emulator:
    """Predicts the distribution of a simulator's output at any inputs.

    Get one from `fit` or `load`; the constructor is not public.

    Attributes
    ----------
    inputs : dict of str to Input
        The inputs in order, with their ranges.
    info : dict
        The method, the size of the data, the held-out `error`, its `noise`, a `verdict` and any
        `cautions`, as plain JSON data.
    bounds : tuple of float
        The known limits of the output; infinite where there is none.

    Examples
    --------
    >>> x = np.linspace(0, 1, 11)
    >>> y = np.random.default_rng(0).normal(10 * x[:, None], 1, size=(11, 200))
    >>> emulator = emulators.fit({"load": x}, y, "kernel")
    >>> emulator.info["points"], emulator.info["runs"]
    (11, 2200)
    """

    inputs: dict[str, Input]
    info: dict[str, Any]
    _model: Model
    bounds: Bounds = UNBOUNDED
    _held_out: HeldOutSample | None = None
    _coverage: Coverage | None = None  # files of the first release have none

    def __repr__(self) -> str:
        info, names = self.info, ", ".join(self.inputs)
        error = "" if info.get("error") is None else f", held-out error {info['error']:.2g}"
        return (
            f"<Emulator: {info.get('output', 'y')} of {names}; {info.get('method')} on "
            f"{info.get('points')} points{error}: {info.get('verdict')}{cautions_note(info)}>"
        )

    def _repr_html_(self) -> str:
        return emulator_html(repr(self), self.inputs, self.info)

    def predict(self, x: Any, *, widen: bool = False) -> Law:
        """Predict the output's distribution.

        A point outside the fitted ranges, or far from every run, gives an `ExtrapolationWarning`.
        So does a fraction for a whole-number input.

        Parameters
        ----------
        x : dict, array_like or DataFrame
            One point as a dict of scalars, or T points as an array (T, d) or named columns.
        widen : bool, default False
            Include the emulator's own error, to get the distribution of a new run.

        Returns
        -------
        Law
            The distribution at the point, or at each of the points.

        Examples
        --------
        >>> x = np.linspace(0, 1, 11)
        >>> y = np.random.default_rng(0).normal(10 * x[:, None], 1, size=(11, 200))
        >>> emulator = emulators.fit({"load": x}, y, "kernel")
        >>> emulator.predict({"load": [0.3, 0.7]}).median().round()
        array([3., 7.])
        """
        points = checked_points(self.inputs, x, self._coverage)
        return self._law(self._widened if widen else self._model.knots, points)

    def band(self, x: Any, statistic: Callable[[Law], Any], level: float = 0.9) -> tuple[Any, Any]:
        """Give an interval for a statistic that reflects the emulator's own error.

        Parameters
        ----------
        x : dict, array_like or DataFrame
            One point as a dict of scalars, or T points as an array (T, d) or named columns.
        statistic : callable
            Takes a `Law` and returns a number or an array, such as ``lambda law: law.ppf(0.99)``.
        level : float, default 0.9
            The probability that the interval holds the true value.

        Returns
        -------
        low, high : float or ndarray
            The ends of the interval, each shaped like the statistic.

        Examples
        --------
        >>> x = np.linspace(0, 1, 11)
        >>> y = np.random.default_rng(0).normal(10 * x[:, None], 1, size=(11, 200))
        >>> emulator = emulators.fit({"load": x}, y, "kernel")
        >>> low, high = emulator.band({"load": 0.5}, lambda law: law.mean())
        >>> bool(low < 5 < high)
        True
        """
        points = checked_points(self.inputs, x, self._coverage)
        band = band_of(self._draws_at(points), statistic, level)
        statistic(self._law(self._model.knots, points))  # it warns if this is past the runs' reach
        return band

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the emulator to one portable file, which `load` reads.

        Parameters
        ----------
        path : str or path
            The file, usually ``NAME.npz``. An existing one is replaced atomically.

        Examples
        --------
        >>> x = np.linspace(0, 1, 11)
        >>> y = np.random.default_rng(0).normal(10 * x[:, None], 1, size=(11, 200))
        >>> emulator = emulators.fit({"load": x}, y, "kernel")
        >>> emulator.save("wear.npz")
        """
        with replacing(Path(path)) as stream:
            write(stream, self)

    def plausible_laws(self, x: Any) -> Iterator[Law]:
        """Draw distributions that could be the true one, given the emulator's own error.

        `band` takes its interval from these. Draw i describes the same possible simulator in
        every call, at any `x`. The draws of different outputs' emulators are independent.

        Parameters
        ----------
        x : dict, array_like or DataFrame
            One point as a dict of scalars, or T points as an array (T, d) or named columns.

        Returns
        -------
        iterator of Law
            The draws, computed one at a time.

        Examples
        --------
        >>> x = np.linspace(0, 1, 11)
        >>> y = np.random.default_rng(0).normal(10 * x[:, None], 1, size=(11, 200))
        >>> emulator = emulators.fit({"load": x}, y, "kernel")
        >>> means = [law.mean() for law in emulator.plausible_laws({"load": 0.5})]
        >>> round(np.median(means))
        5
        """
        return self._draws_at(checked_points(self.inputs, x, self._coverage))

    def outside(self, x: Any) -> tuple[str, ...]:
        """Name the inputs in which some point lies outside the fitted range, or far from every run.

        A whole-number input that is given a fraction counts too.

        Parameters
        ----------
        x : dict, array_like or DataFrame
            One point as a dict of scalars, or T points as an array (T, d) or named columns.

        Returns
        -------
        tuple of str
            The names; empty if a prediction at `x` is no extrapolation.

        Examples
        --------
        >>> x = np.linspace(0, 1, 11)
        >>> y = np.random.default_rng(0).normal(10 * x[:, None], 1, size=(11, 200))
        >>> emulator = emulators.fit({"load": x}, y, "kernel")
        >>> emulator.outside({"load": 1.5})
        ('load',)
        """
        return outside_names(self.inputs, x, self._coverage)

    def held_out(self, x: Any) -> tuple[list[Array], Law, Array] | None:
        """Give the leave-one-out predictions that were stored with the emulator.

        A fit stores them for M of its points, at most 200, ordered from the smallest error to
        the largest. If it stored none, as with a single point, the result is None.

        Parameters
        ----------
        x : dict, array_like or DataFrame
            The points to find them among, usually those that were fitted.

        Returns
        -------
        rows : list of ndarray
            For each stored point, the rows of `x` that equal it; there may be none.
        law : Law
            The M predictions, each made without its point.
        errors : ndarray
            Their Wasserstein errors, (M,).

        Examples
        --------
        >>> x = np.linspace(0, 1, 11)
        >>> y = np.random.default_rng(0).normal(10 * x[:, None], 1, size=(11, 200))
        >>> emulator = emulators.fit({"load": x}, y, "kernel")
        >>> rows, law, errors = emulator.held_out({"load": x})
        >>> float(x[rows[-1][0]]) in (0, 1)  # the worst is at an end of the range
        True
        """
        if (kept := self._held_out) is None:
            return None
        u = encode(self.inputs, x).u
        law = law_of(kept.knots, whole=self._model.whole, bounds=self.bounds)
        return [rows_at(u, row) for row in kept.u], law, kept.errors.copy()

    def _draws_at(self, points: Points) -> Iterator[Law]:
        order = draw_order([self.info.get(key) for key in ("output", "error", "noise")])
        whole = self._model.whole
        return drawn_laws(
            self._draws, points.u, order, single=points.single, whole=whole, bounds=self.bounds
        )

    def _draws(self, u: Array, indices: Sequence[int]) -> Knots:
        knots = draws(self._model, u, indices)
        return self._coverage.drawn(knots, u, indices) if self._coverage else knots

    def _widened(self, u: Array) -> Knots:
        knots = self._model.widened(u)
        return self._coverage.widened(knots, u) if self._coverage else knots

    def _law(self, source: Callable[[Array], Knots], points: Points) -> Law:
        whole, rarest = self._model.whole, self.info.get("rarest_chance", 0.0)
        return Law(
            source, points.u, single=points.single, whole=whole, bounds=self.bounds, rarest=rarest
        )


def cautions_note(info: dict[str, Any]) -> str:
    """What follows the verdict in a one-line summary."""
    count = len(info.get("cautions", ()))
    return f", with {count} caution{'s' * (count > 1)}" if count else ""


def outside_names(inputs: dict[str, Input], x: Any, coverage: Coverage | None) -> tuple[str, ...]:
    points = encode(inputs, x)
    far = coverage.far(inputs, points.u) if coverage else ()
    return tuple(name for name in inputs if name in points.outside + points.fractional + far)


def checked_points(inputs: dict[str, Input], x: Any, coverage: Coverage | None) -> Points:
    """The encoded query, with a warning to the user's line if it lies beyond the runs."""
    points = encode(inputs, x)
    if points.outside:
        ranges = ", ".join(
            f"{name} ({inputs[name].low:g} to {inputs[name].high:g})" for name in points.outside
        )
        message = f"The query lies outside the design in {ranges}; the answer is a guess."
        warnings.warn(message, ExtrapolationWarning, stacklevel=3)
    elif coverage and (far := coverage.far(inputs, points.u)):
        message = (
            f"The query lies far from every good run in {', '.join(far)}; the answer is a guess."
        )
        warnings.warn(message, ExtrapolationWarning, stacklevel=3)
    if points.fractional:
        message = (
            f"The query has a fraction for {', '.join(points.fractional)}, which takes whole "
            "numbers only; the answer describes no possible run."
        )
        warnings.warn(message, ExtrapolationWarning, stacklevel=3)
    return points


def band_of(laws: Iterator[Any], statistic: Callable[[Any], Any], level: float) -> tuple[Any, Any]:
    """The central range of a statistic over plausible laws."""
    if not callable(statistic):
        raise InputError("statistic must be a function, such as lambda law: law.ppf(0.99).")
    check_share("level", level, 0.9)
    found = [statistic(law) for law in laws]
    values = as_numbers("What statistic returns", found)
    low, high = np.quantile(values, [(1 - level) / 2, (1 + level) / 2], axis=0, method="hazen")
    return low, high


def rows_at(u: Array, row: Array) -> Array:
    """The rows of `u` that equal `row`, allowing for another machine's rounding of logarithms."""
    rows = np.arange(len(u))
    for feature, value in enumerate(row):
        rows = rows[abs(u[rows, feature] - value) < 1e-13]
    return rows
