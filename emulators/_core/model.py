"""What a fitting method returns. Models need NumPy alone, so they are kept apart from fitting."""

import zlib
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, Protocol

import numpy as np

from emulators._core.knots import Knots, stack
from emulators._core.types import Array

DRAWS = 128  # plausible true laws behind a band


def draw_order(key: object) -> list[int]:
    """The draws' indices, in an order of `key`'s own that keeps mirror images side by side.

    Every model makes draw i from the same random numbers. Taken in one order, the errors of
    different outputs would move together.
    """
    rng = np.random.RandomState(zlib.crc32(repr(key).encode()))
    firsts = 2 * rng.permutation(DRAWS // 2) + rng.randint(2, size=DRAWS // 2)
    return [int(index) for first in firsts for index in (first, first ^ 1)]


class Model(Protocol):
    """A frozen dataclass, listed in `_io/parts.py`, that maps features `u` (T, D) to T laws."""

    @property
    def whole(self) -> bool:
        """Whether the output is the rounded value of the knots' law."""

    def knots(self, u: Array) -> Knots:
        """The best estimate of each law."""

    def widened(self, u: Array) -> Knots:
        """The law of a new run, the model's own error included."""

    def drawn(self, u: Array, index: int) -> Knots:
        """Plausible true laws. Each index in range(DRAWS) is one coherent function of `u`."""


def draws(model: Model, u: Array, indices: Sequence[int]) -> Knots:
    """The laws of several draws, one draw after another; in one pass if the model has `draws`."""
    if (together := getattr(model, "draws", None)) is not None:
        found: Knots = together(u, indices)
        return found
    return stack([model.drawn(u, index) for index in indices])


@dataclass(frozen=True, eq=False)
class Fitted:
    """A model, and what `emulator.info` should say of it.

    `held_out` holds the law at each training point as predicted without that point, where the
    method gets it cheaply. `fit` works out `error`, `noise` and `verdict` from it, and
    `validate` uses it when it does not refit.
    """

    model: Model
    info: dict[str, Any]
    held_out: Knots | None = None
