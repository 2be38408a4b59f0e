"""A fitted emulator of whole runs: what scripts load and query."""

import os
import warnings
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from emulators._core.coverage import Coverage
from emulators._core.display import emulator_html
from emulators._core.errors import ExtrapolationWarning, InputError
from emulators._core.inputs import Input, Points, columns, encode
from emulators._core.knots import Knots
from emulators._core.law import Law, law_of
from emulators._core.model import draw_order
from emulators._core.types import Array
from emulators._emulator import (
    Emulator,
    band_of,
    cautions_note,
    checked_points,
    outside_names,
    rows_at,
)
from emulators._io.file import replacing, write
from emulators._joint.law import JointLaw
from emulators._joint.model import JointModel, View

_LEVELS = (1 - np.cos(np.linspace(0, np.pi, 257))) / 2  # of held-out laws


@dataclass(frozen=True, eq=False, repr=False)
class JointEmulator:
    """Predicts whole runs of a simulator, with all of their outputs and curves, at any inputs.

    Get one from `fit_joint` or `load`; the constructor is not public.

    Attributes
    ----------
    inputs : dict of str to Input
        The inputs in order, with their ranges.
    outputs : tuple of str
        The outputs' names.
    emulators : dict of str to Emulator
        The own emulator of each output that is no curve.
    info : dict
        The size of the data, and the held-out `error`, its `noise` and a `verdict`, as plain JSON
        data. Those three are the worst of the ones under `outputs`, for each output by itself, and
        under `together`, for their dependence and the shapes of curves.

    Examples
    --------
    >>> x, t = np.linspace(0, 1, 8), np.linspace(0, 1, 5)
    >>> rate = np.random.default_rng(0).normal(10 + 10 * x[:, None], 1, size=(8, 30))
    >>> joint = emulators.fit_joint({"load": x}, {"wear": emulators.Curve(t, rate[..., None] * t)})
    >>> joint.outputs, joint.info["runs"]
    (('wear',), 240)
    """

    inputs: dict[str, Input]
    outputs: tuple[str, ...]
    emulators: dict[str, Emulator]
    info: dict[str, Any]
    _model: JointModel
    _coverage: Coverage | None = None

    def __repr__(self) -> str:
        info = self.info
        error = "" if info.get("error") is None else f", held-out error {info['error']:.2g}"
        return (
            f"<JointEmulator: {', '.join(self.outputs)} of {', '.join(self.inputs)}; on "
            f"{info.get('points')} points{error}: {info.get('verdict')}{cautions_note(info)}>"
        )

    def _repr_html_(self) -> str:
        return emulator_html(repr(self), self.inputs, self.info)

    @property
    def coordinates(self) -> dict[str, Array]:
        """The coordinates of each output that is a curve."""
        return {name: steps.copy() for name, steps in self._model.coordinates.items()}

    def predict(self, x: Any, *, widen: bool = False) -> JointLaw:
        """Predict the distribution of whole runs.

        A point outside the fitted ranges, or far from every run, gives an `ExtrapolationWarning`.

        Parameters
        ----------
        x : dict, array_like or DataFrame
            One point as a dict of scalars, or T points as an array (T, d) or named columns.
        widen : bool, default False
            Include the emulator's own error, to get the distribution of a new run.

        Returns
        -------
        JointLaw
            The distribution at the point, or at each of the points.
        """
        points = checked_points(self.inputs, x, self._coverage)
        named, blur = self._columns(x), None
        laws = self._own(lambda emulator: emulator.predict(named, widen=widen))
        if widen and laws:
            plain = self._own(lambda emulator: emulator.predict(named))
            ratios = np.array([(laws[n].var() + 1e-300) / (plain[n].var() + 1e-300) for n in laws])
            blur = np.sqrt(ratios.T.clip(1, 1e4) - 1)
        return self._law(self._view(points, widen), named, laws, points, blur)

    def band(
        self, x: Any, statistic: Callable[[JointLaw], Any], level: float = 0.9
    ) -> tuple[Any, Any]:
        """Give an interval for a statistic that reflects the emulator's own error.

        Parameters
        ----------
        x : dict, array_like or DataFrame
            One point as a dict of scalars, or T points as an array (T, d) or named columns.
        statistic : callable
            Takes a `JointLaw` and returns a number or an array, such as
            ``lambda law: law.of("peak > 60 and day <= 8").mean()``.
        level : float, default 0.9
            The probability that the interval holds the true value.

        Returns
        -------
        low, high : float or ndarray
            The ends of the interval, each shaped like the statistic.
        """
        return band_of(
            self._plausible_at(x, checked_points(self.inputs, x, self._coverage)), statistic, level
        )

    def plausible_laws(self, x: Any) -> Iterator[JointLaw]:
        """Draw distributions that could be the true one, given the emulator's own error.

        `band` takes its interval from these. Draw i describes the same possible simulator in
        every call, at any `x`. The errors of different outputs are independent.

        Parameters
        ----------
        x : dict, array_like or DataFrame
            One point as a dict of scalars, or T points as an array (T, d) or named columns.

        Returns
        -------
        iterator of JointLaw
            The draws, computed one at a time.
        """
        return self._plausible_at(x, checked_points(self.inputs, x, self._coverage))

    def outside(self, x: Any) -> tuple[str, ...]:
        """Name the inputs in which some point lies outside the fitted range, or far from every run.

        Parameters
        ----------
        x : dict, array_like or DataFrame
            One point as a dict of scalars, or T points as an array (T, d) or named columns.

        Returns
        -------
        tuple of str
            The names; empty if a prediction at `x` is no extrapolation.
        """
        return outside_names(self.inputs, x, self._coverage)

    def held_out(self, x: Any) -> JointLaw:
        """Predict fitted points as if their own runs had been left out, to compare with those runs.

        A number's emulator stores that prediction for at most 200 points. At others its ordinary
        one stands in.

        Parameters
        ----------
        x : dict, array_like or DataFrame
            One or more of the points that were fitted.

        Returns
        -------
        JointLaw
            The distribution at each.
        """
        points, named = encode(self.inputs, x), self._columns(x)
        found = [rows_at(self._model.u, row) for row in points.u]
        if missing := [i for i, rows in enumerate(found) if not len(rows)]:
            raise InputError(f"Row {missing[0]} of x was not fitted, so it cannot be held out.")
        view = View(self._model, points.u, held_out=np.array([rows[0] for rows in found]))
        return self._law(view, named, self._own(lambda e: _held_out_law(e, named)), points)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the emulator to one portable file, which `load` reads.

        Parameters
        ----------
        path : str or path
            The file, usually ``NAME.npz``. An existing one is replaced atomically.
        """
        with replacing(Path(path)) as stream:
            write(stream, self)

    def _plausible_at(self, x: Any, points: Points) -> Iterator[JointLaw]:
        named = self._columns(x)
        draws = self._own(lambda emulator: list(emulator.plausible_laws(named)))
        orders = [draw_order(name) for name in draws]
        best = self._view(points, False)
        for i, index in enumerate(draw_order(self.outputs)):
            laws = {name: draws[name][order[i]] for name, order in zip(draws, orders, strict=True)}
            yield self._law(replace(best, plausible=index), named, laws, points)

    def _view(self, points: Points, widen: bool) -> View:
        doubt = self._coverage.doubt(points.u) if self._coverage else None
        return View(self._model, points.u, widen, doubt=doubt)

    def _columns(self, x: Any) -> dict[str, Array]:
        return {name: column.copy() for name, column in columns(x, list(self.inputs))[0].items()}

    def _own(self, ask: Callable[[Emulator], Any]) -> dict[str, Any]:
        """Ask each number's emulator. An extrapolation is warned of once, not by each."""
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", ExtrapolationWarning)
            return {name: ask(emulator) for name, emulator in self.emulators.items()}

    def _law(
        self,
        view: View,
        x: dict[str, Array],
        laws: dict[str, Law],
        points: Points,
        blur: Array | None = None,
    ) -> JointLaw:
        texts = {name for name, kind in self.inputs.items() if str in map(type, kind.choices)}
        numeric = {name: column.astype(float) for name, column in x.items() if name not in texts}
        return JointLaw(view, self.outputs, numeric, laws, single=points.single, blur=blur)


def _held_out_law(emulator: Emulator, x: dict[str, Array]) -> Law:
    law = emulator.predict(x)
    q = law.ppf(_LEVELS)
    if stored := emulator.held_out(x):
        for rows, own in zip(stored[0], stored[1].ppf(_LEVELS), strict=True):
            q[rows] = own
    return law_of(Knots(_LEVELS, q), whole=law.integer)
