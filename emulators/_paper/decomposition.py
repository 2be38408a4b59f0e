"""Functional decompositions by name, to a given rank or tolerance."""

import os
import warnings
from bisect import bisect_left
from collections.abc import Callable
from concurrent.futures import Executor
from dataclasses import dataclass
from functools import cache, partial
from typing import Any

import numpy as np

from emulators._core.densities import Densities
from emulators._core.errors import (
    InputError,
    ResolutionWarning,
    check_choice,
    check_count,
    check_share,
)
from emulators._core.types import Array
from emulators._io.work import Work, one_thread
from emulators._paper import aqm, cpca, magic_points
from emulators._paper.expansion import Expansion, clip_and_renormalise, worst_error
from emulators._paper.perspectives import DISTANCES, tail_weights
from emulators._paper.programs import convex_coefficients

DEFAULT_RANK = 10
_MOST_FOR_AQM = 50  # in search of a tolerance: each rank tried is a new start, at a cubic cost
_DISTANCES = {
    "cpca": ("l2", "tail"),
    "mmp": DISTANCES,
    "aqm": ("l2", "tail"),
    "log-fpca": ("l2", "tail"),
    "magic-points": ("l2",),
    "random": ("l2", "tail"),
}


@dataclass(frozen=True)
class Options:
    """How to decompose; `decompose` explains the fields."""

    method: str
    rank: int | None = None
    tolerance: float | None = None
    distance: str = "l2"
    start: str = "uniform"
    sweeps: int = 20
    seed: int = 0

    def __post_init__(self) -> None:
        check_choice("method", self.method, _DISTANCES)
        check_choice(f"The distance of {self.method}", self.distance, _DISTANCES[self.method])
        check_choice("start", self.start, ("uniform", "mmp"))
        check_count("sweeps", self.sweeps)
        check_count("seed", self.seed, least=0)
        if self.rank is not None:
            check_count("rank", self.rank)
        if self.tolerance is not None:
            check_share("tolerance", self.tolerance, 0.05)


@dataclass(frozen=True, eq=False)
class Decomposition:
    """N densities as ``mean + coefficients @ basis``, as `decompose` returns them.

    Attributes
    ----------
    method : str
        The method's name.
    grid : ndarray
        The G values of the output.
    basis : ndarray
        The q functions, (q, G): densities for mmp, aqm and random; orthonormal for cpca.
    coefficients : ndarray
        Each density's coefficients, (N, q).
    mean : ndarray
        (G,). Zero except for cpca, and for log-fpca, which expands log(f + a small floor).
    approximations : ndarray
        (N, G), as the method's formula gives them, before any clipping.
    error : float
        The largest ‖fᵢ - f̂ᵢ‖ / ‖fᵢ‖ in L2, which `tolerance` bounds.
    selected : ndarray or None
        The densities that a greedy or random method picked, in order.
    """

    method: str
    grid: Array
    basis: Array
    coefficients: Array
    mean: Array
    approximations: Array
    error: float
    selected: Array | None

    @property
    def rank(self) -> int:
        """The size of the basis.

        Returns
        -------
        int
            The number of basis functions, q.
        """
        return len(self.basis)

    def reconstruct(self) -> Densities:
        """Turn the approximations into true densities.

        Returns
        -------
        Densities
            The approximations, with negative values clipped, then normalised.

        Examples
        --------
        >>> x = np.linspace(0, 1, 11)
        >>> y = np.random.default_rng(0).normal(10 * x[:, None], 1, size=(11, 200))
        >>> found = emulators.decompose(emulators.densities(y), "mmp", rank=4)
        >>> len(found.reconstruct())
        11
        """
        return Densities(self.grid, clip_and_renormalise(self.approximations))

    def project(self, densities: Densities, *, executor: Executor | None = None) -> Array:
        """Express other densities in this basis, which must be of mmp, aqm or random.

        Parameters
        ----------
        densities : Densities
            M densities on the same grid.
        executor : concurrent.futures.Executor, optional
            Runs the work in parallel. The result is the same without it.

        Returns
        -------
        ndarray
            The convex coefficients, (M, q), that are best in L2.

        Examples
        --------
        >>> x = np.linspace(0, 1, 11)
        >>> y = np.random.default_rng(0).normal(10 * x[:, None], 1, size=(11, 200))
        >>> found = emulators.decompose(emulators.densities(y), "mmp", rank=4)
        >>> found.project(emulators.densities(y[:2], grid=found.grid)).sum(axis=1)
        array([1., 1.])
        """
        check_choice("To project, the method", self.method, ("mmp", "aqm", "random"))
        if not np.array_equal(_checked(densities).grid, self.grid):
            raise InputError("The densities must share the basis's grid: pass grid= to densities.")
        with one_thread():
            omega = np.full(self.grid.size, densities.step**2)
            return convex_coefficients(densities.values, self.basis, omega, Work(executor))


def decompose(
    densities: Densities,
    method: str = "cpca",
    rank: int | None = None,
    *,
    executor: Executor | None = None,
    cache: str | os.PathLike[str] | None = None,
    tolerance: float | None = None,
    distance: str = "l2",
    start: str = "uniform",
    sweeps: int = 20,
    seed: int = 0,
) -> Decomposition:
    """Approximate densities as combinations of a few basis functions.

    Parameters
    ----------
    densities : Densities
        The N densities.
    method : str, default "cpca"
        "cpca", "mmp" or "aqm"; or a baseline, "log-fpca", "magic-points" or "random".
    rank : int, optional
        The number of functions: 10 by default, and at most N.
    executor : concurrent.futures.Executor, optional
        Runs the work in parallel. The result is the same without it.
    cache : str or path, optional
        A folder that keeps the result of each stage for later calls.
    tolerance : float, optional
        Use the lowest rank whose `error` is within this share. The search ends at `rank` if that
        is given, and else at 50 for aqm. A miss gives a `ResolutionWarning`.
    distance : str, default "l2"
        "l2", or "tail" for a norm that weights the tails. mmp can also pick its functions by
        "hellinger" or "wasserstein".
    start : {"uniform", "mmp"}, default "uniform"
        The first basis of aqm.
    sweeps : int, default 20
        The number of alternating minimisations of aqm.
    seed : int, default 0
        The seed of the random basis.

    Returns
    -------
    Decomposition
        The basis, the coefficients and the error.

    Raises
    ------
    InputError
        If the data or an option is invalid.

    Examples
    --------
    >>> x = np.linspace(0, 1, 11)
    >>> y = np.random.default_rng(0).normal(10 * x[:, None], 1, size=(11, 200))
    >>> found = emulators.decompose(emulators.densities(y), "mmp", rank=4)
    >>> found.coefficients.shape
    (11, 4)
    """
    options = Options(method, rank, tolerance, distance, start, sweeps, seed)
    step = _checked(densities).step
    masses = densities.values * step
    with one_thread():
        found = expand(masses, options, Work.of(executor, cache))
        basis, rows = found.basis, found.basis.combine(found.psi)
        error = worst_error(masses, found)
    for note in tolerance_warnings(options, len(basis.w), error):
        warnings.warn(note, ResolutionWarning, stacklevel=2)
    # From masses back to the unit of the output.
    mean = np.zeros(masses.shape[1]) if basis.mean is None else basis.mean
    mean = mean - np.log(step) if basis.floor else mean / step
    unit = {"cpca": step**-0.5, "log-fpca": step**-0.5, "magic-points": 1}.get(method, 1 / step)
    psi = found.psi / (unit if basis.floor else unit * step)
    return Decomposition(
        method, densities.grid, basis.w * unit, psi, mean, rows / step, error, found.picked
    )


def expand(masses: Array, options: Options, work: Work) -> Expansion:
    def compute() -> Expansion:
        build = cache(partial(_at_rank, masses, options, work))
        most = min(masses.shape)
        if (tolerance := options.tolerance) is None:
            return build(min(options.rank or DEFAULT_RANK, most))
        most = min(options.rank or (_MOST_FOR_AQM if options.method == "aqm" else most), most)
        if options.method == "mmp":  # its bases are nested, so it stops by itself
            return build(most)
        return build(_least_rank(lambda rank: worst_error(masses, build(rank)) <= tolerance, most))

    return work.cached("decomposition", 2, (masses, options), compute)


def tolerance_warnings(options: Options, rank: int, error: float) -> list[str]:
    """What to tell the user if the tolerance was not reached."""
    if options.tolerance is None or error <= options.tolerance:
        return []
    return [
        f"The tolerance of {options.tolerance:g} was not reached: at rank {rank}, the worst error "
        f"is {error:.2g}. Loosen it, or give a higher rank= to search up to."
    ]


def _at_rank(masses: Array, options: Options, work: Work, rank: int) -> Expansion:
    omega = tail_weights(masses) if options.distance == "tail" else np.ones(masses.shape[1])
    match options.method:
        case "cpca" | "log-fpca":
            return cpca.cpca(masses, rank, omega, log=options.method == "log-fpca")
        case "magic-points":
            return magic_points.magic_points(masses, rank)
        case "random":
            return magic_points.random_basis(masses, rank, omega, options.seed, work)
        case "aqm" if options.start == "uniform":
            return aqm.aqm(masses, aqm.uniform_start(masses, rank), omega, options.sweeps, work)
        case "mmp":
            return magic_points.mmp(masses, rank, omega, options.distance, work, options.tolerance)
    greedy = magic_points.mmp(masses, rank, omega, options.distance, work)
    return aqm.aqm(masses, greedy, omega, options.sweeps, work)


def _least_rank(enough: Callable[[int], bool], most: int) -> int:
    """The lowest rank that is enough, by doubling and then bisection; `most` if none is."""
    low, high = 0, 1
    while not enough(high):
        if high == most:
            return most
        low, high = high, min(2 * high, most)
    return bisect_left(range(high), True, low + 1, key=enough)


def _checked(densities: Any) -> Densities:
    if not isinstance(densities, Densities):
        raise InputError(
            f"Expected emulators.Densities; got {type(densities).__name__}. "
            "emulators.densities(y) makes them from samples."
        )
    return densities
