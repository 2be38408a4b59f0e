"""Check one run's curve, in any of the forms that a function or a file gives it."""

from typing import Any

import numpy as np

from campaign._store.curves import Floats


class CurveError(Exception):
    """What is wrong with a curve, and the detail that differs between runs."""


def coordinates_and_values(curve: Any) -> tuple[Any, Any]:
    """Split a pair, a `Curve` or a pandas Series. Values alone have no coordinates."""
    if hasattr(curve, "coordinates") and hasattr(curve, "values"):
        return curve.coordinates, curve.values
    if hasattr(curve, "to_numpy") and hasattr(curve, "index") and curve.ndim == 1:
        return curve.index.to_numpy(), curve.to_numpy()
    if isinstance(curve, tuple) and len(curve) == 2 and hasattr(curve[0], "__len__"):
        return curve[0], curve[1]
    return None, curve


def in_order(coordinates: Floats, values: Floats) -> tuple[Floats, Floats]:
    """The steps with rising coordinates. Of two at one coordinate, the later stays."""
    if coordinates.shape != values.shape:
        detail = f"It has {len(coordinates):,} coordinates and {len(values):,} values."
        raise CurveError("its coordinates and values differ in number", detail)
    changes = np.diff(coordinates)
    if (changes < 0).any() and (changes > 0).any():
        step = int(np.flatnonzero(changes * changes[changes != 0][0] < 0)[0])
        detail = f"It goes from {coordinates[step]:g} to {coordinates[step + 1]:g}."
        raise CurveError("its coordinate turns back", detail)
    last, order = np.append(changes != 0, True), -1 if (changes < 0).any() else 1
    return coordinates[last][::order], values[last][::order]
