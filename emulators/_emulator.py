"""A fitted emulator: what scripts load and query."""

import os
import warnings
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from emulators._core.errors import ExtrapolationWarning, InputError, as_numbers, check_share
from emulators._core.held_out import HeldOutSample
from emulators._core.inputs import Input, Points, encode
from emulators._core.knots import Knots
from emulators._core.law import Law, law_of
from emulators._core.model import DRAWS, Model
from emulators._core.types import UNBOUNDED, Array, Bounds
from emulators._io.file import read, replacing, write

_FORMAT_1_KEYS = ("inputs", "info", "model", "bounds", "held_out")  # the last is optional


@dataclass(frozen=True, eq=False, repr=False)
class Emulator:
    """Predicts the law of a simulator's output. Made by `fit` and `load`.

    `inputs` has the inputs in order, with their ranges. `info` has the method, the size of the
    data and the measured error. `bounds` are the known limits of the output.
    """

    inputs: dict[str, Input]
    info: dict[str, Any]
    _model: Model
    bounds: Bounds = UNBOUNDED
    _held_out: HeldOutSample | None = None

    def __repr__(self) -> str:
        info, names = self.info, ", ".join(self.inputs)
        error = "" if info.get("error") is None else f", held-out error {info['error']:.2g}"
        return (
            f"<Emulator: {info.get('output', 'y')} of {names}; {info.get('method')} on "
            f"{info.get('points')} points{error}: {info.get('verdict')}>"
        )

    def predict(self, x: Any, *, widen: bool = False) -> Law:
        """The law at one point (a dict of scalars), or at T points (an array or named columns).

        With `widen`, it is the law of a new run, the emulator's own error included.
        """
        return self._law(self._model.widened if widen else self._model.knots, self._points(x))

    def band(self, x: Any, statistic: Callable[[Law], Any], level: float = 0.9) -> tuple[Any, Any]:
        """The range that holds the true value of `statistic(law)` with probability `level`."""
        if not callable(statistic):
            raise InputError("statistic must be a function, such as lambda law: law.ppf(0.99).")
        check_share("level", level, 0.9)
        found = [statistic(law) for law in self._draws_at(self._points(x))]
        values = as_numbers("What statistic returns", found)
        low, high = np.quantile(values, [(1 - level) / 2, (1 + level) / 2], axis=0, method="hazen")
        return low, high

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write one portable file. A reader sees the old file or the new one, never a part."""
        with replacing(Path(path)) as stream:
            write(stream, self)

    def plausible_laws(self, x: Any) -> Iterator[Law]:
        """Plausible true laws; the i-th comes from the same plausible simulator at any `x`."""
        return self._draws_at(self._points(x))

    def outside(self, x: Any) -> tuple[str, ...]:
        """The names of the inputs in which `x` leaves the fitted ranges."""
        return encode(self.inputs, x).outside

    def held_out(self, x: Any) -> tuple[list[Array], Law, Array] | None:
        """The stored held-out predictions: the rows of `x` at each, their laws and errors."""
        if (kept := self._held_out) is None:
            return None
        u = encode(self.inputs, x).u
        law = law_of(kept.knots, whole=self._model.whole, bounds=self.bounds)
        return [_rows_at(u, row) for row in kept.u], law, kept.errors.copy()

    def _draws_at(self, points: Points) -> Iterator[Law]:
        return (self._law(partial(self._model.drawn, index=i), points) for i in range(DRAWS))

    def _law(self, source: Callable[[Array], Knots], points: Points) -> Law:
        whole = self._model.whole
        return Law(source, points.u, single=points.single, whole=whole, bounds=self.bounds)

    def _points(self, x: Any) -> Points:
        points = encode(self.inputs, x)
        if points.outside:
            ranges = ", ".join(
                f"{name} ({self.inputs[name].low:g} to {self.inputs[name].high:g})"
                for name in points.outside
            )
            message = f"The query lies outside the design in {ranges}; the answer is a guess."
            warnings.warn(message, ExtrapolationWarning, stacklevel=3)
        return points


def _rows_at(u: Array, row: Array) -> Array:
    """The rows of `u` that equal `row`, allowing for another machine's rounding of logarithms."""
    rows = np.arange(len(u))
    for feature, value in enumerate(row):
        rows = rows[abs(u[rows, feature] - value) < 1e-13]
    return rows


def load(path: str | os.PathLike[str]) -> Emulator:
    """Read a file that `Emulator.save` wrote. It runs no code from the file."""
    with open(path, "rb") as stream:
        try:
            content = read(stream)
        except InputError as error:
            raise InputError(f"Cannot load {path}: {error}") from error.__cause__
    if isinstance(content, dict) and content.keys() >= {*_FORMAT_1_KEYS[:-1]}:
        fields: list[Any] = [content.get(key) for key in _FORMAT_1_KEYS]
        content = Emulator(*fields)  # format 1 stored a bare dict
    if not isinstance(content, Emulator):
        raise InputError(f"Cannot load {path}: it holds no emulator.")
    return content
