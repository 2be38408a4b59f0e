"""Densities on a shared grid: the objects that the paper works with."""

from dataclasses import dataclass

import numpy as np

from emulators._core.errors import InputError, as_numbers
from emulators._core.knots import Knots
from emulators._core.law import Law, law_of
from emulators._core.types import Array


@dataclass(frozen=True, eq=False)
class Densities:
    """N probability densities on one shared grid.

    Parameters
    ----------
    grid : array_like
        G evenly spaced values of the output. Each is the centre of a cell.
    values : array_like
        The densities, (N, G). Each row is scaled so that its sum times `step` is 1.
    bandwidths : ndarray, optional
        The bandwidth of each, (N,), if they are kernel estimates.

    Examples
    --------
    >>> emulators.Densities([1, 3], [1, 1]).values
    array([[0.25, 0.25]])
    """

    grid: Array
    values: Array
    bandwidths: Array | None = None

    def __post_init__(self) -> None:
        object.__setattr__(self, "grid", checked_grid(self.grid))
        values = np.atleast_2d(as_numbers("values", self.values))
        if values.ndim != 2 or values.shape[1] != self.grid.size or not values.size:
            raise InputError(
                f"values must have shape (densities, {self.grid.size}), like the grid; "
                f"got {values.shape}."
            )
        mass = values.sum(axis=1, keepdims=True) * self.step
        valid = np.isfinite(mass[:, 0]) & (mass[:, 0] > 0) & (values.min(axis=1) >= 0)
        if not valid.all():
            raise InputError(
                "Each density must be finite, non-negative and not all zero; "
                f"row {np.argmin(valid)} is not."
            )
        # Rows that are already normal keep their bits, so a copy equals its original.
        object.__setattr__(self, "values", values / np.where(abs(mass - 1) < 1e-12, 1, mass))

    def __len__(self) -> int:
        return len(self.values)

    @property
    def step(self) -> float:
        """The spacing of the grid.

        Returns
        -------
        float
            The width of one cell.
        """
        return float(self.grid[-1] - self.grid[0]) / (self.grid.size - 1)

    def law(self) -> Law:
        """Turn the densities into a `Law`, for quantiles, moments and probabilities.

        Returns
        -------
        Law
            N distributions, each uniform within every cell.

        Examples
        --------
        >>> emulators.Densities([1, 3], [1, 1]).law().mean()
        array([2.])
        """
        return law_of(cell_knots(cell_edges(self.grid), self.values))


def checked_grid(grid: object) -> Array:
    points = as_numbers("grid", grid)
    if points.ndim != 1 or points.size < 2 or not np.isfinite(points).all():
        raise InputError(f"grid must be a flat array of 2 or more numbers; got {points.shape}.")
    steps = np.diff(points)
    if steps.min() <= 0 or np.ptp(steps) > 0.01 * steps.mean():
        raise InputError("grid must rise in even steps; interpolate onto numpy.linspace first.")
    return points


def cell_edges(grid: Array) -> Array:
    half = (grid[-1] - grid[0]) / (grid.size - 1) / 2
    return np.linspace(grid[0] - half, grid[-1] + half, grid.size + 1)


def cell_knots(edges: Array, masses: Array) -> Knots:
    """The laws that spread `masses` (T, G), of any total, evenly within their cells."""
    p = np.zeros((len(masses), edges.shape[-1]))
    np.cumsum(masses, axis=1, out=p[:, 1:])
    p /= p[:, -1:].copy()
    return Knots(p, edges)
