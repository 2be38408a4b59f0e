"""The predicted distribution of a curve, step by step."""

from collections.abc import Callable, Iterable
from functools import cached_property
from itertools import islice
from typing import Any

import numpy as np

from emulators._core.display import html_table
from emulators._core.errors import InputError, as_numbers
from emulators._core.types import Array

_SHOWN_STEPS = 7


class CurveLaw:
    """A curve's distribution at each of its K steps. It comes from ``law["ill"]`` or `JointLaw.of`.

    Each answer is that of a `Law` with a last axis added: (T, K), or (K,) at a single point.
    It is NaN at a step where an expression is undefined in some run.

    Attributes
    ----------
    coordinates : ndarray, shape (K,)
        Where the steps lie.
    """

    def __init__(
        self,
        coordinates: Array,
        runs: Callable[[], Iterable[Array]],
        random: Callable[[Any, Any], Array],
        *,
        single: bool,
    ) -> None:
        # `runs` gives the runs (n, K) that stand for the law at each point in turn.
        self.coordinates, self._runs, self._random, self._single = (
            coordinates.copy(),
            runs,
            random,
            single,
        )

    def __repr__(self) -> str:
        steps = self.coordinates
        return f"<CurveLaw: {len(steps):,} steps from {steps[0]:g} to {steps[-1]:g}>"

    def _repr_html_(self) -> str:
        steps = np.unique(np.linspace(0, len(self.coordinates) - 1, _SHOWN_STEPS).astype(int))
        rows = [
            (self.coordinates[step], runs[:, step].mean(), runs[:, step].std())
            for runs in islice(self._runs(), 1)  # other points would only take time
            for step in steps
        ]
        title = repr(self).strip("<>") + "; at the first point" * (not self._single)
        return html_table([title], [("coordinate", "mean", "std"), *rows])

    def to_dataframe(self, quantiles: Any = (0.05, 0.5, 0.95)) -> Any:
        """Summarise the law in a table. This alone needs pandas.

        Parameters
        ----------
        quantiles : sequence of float, default (0.05, 0.5, 0.95)
            The levels of the quantiles to give.

        Returns
        -------
        pandas.DataFrame
            A row for each point and step, with the mean, the standard deviation and the quantiles.
        """
        import pandas

        levels = as_numbers("quantiles", quantiles).ravel().tolist()
        columns = {"mean": self.mean(), "std": self.std()}
        columns |= zip((f"q{p}" for p in levels), np.moveaxis(self.ppf(levels), -2, 0), strict=True)
        point, step = np.indices(np.atleast_2d(columns["mean"]).shape)
        columns = {"point": point, "coordinate": self.coordinates[step], **columns}
        return pandas.DataFrame({name: values.ravel() for name, values in columns.items()})

    def mean(self) -> Any:
        """The mean curve.

        Returns
        -------
        ndarray, shape (T, K)
            The mean at each step.
        """
        return self._moments[..., 0, :].copy()

    def var(self) -> Any:
        """The variance between runs.

        Returns
        -------
        ndarray, shape (T, K)
            The variance at each step.
        """
        return self._moments[..., 1, :].copy()

    def std(self) -> Any:
        """The standard deviation between runs.

        Returns
        -------
        ndarray, shape (T, K)
            The deviation at each step.
        """
        return np.sqrt(self.var())

    def median(self) -> Any:
        """The median, step by step.

        Returns
        -------
        ndarray, shape (T, K)
            The median at each step.
        """
        return self.ppf(0.5)

    def ppf(self, level: Any) -> Any:
        """Quantiles, step by step.

        Parameters
        ----------
        level : float or array_like, shape (L,)
            The share of the runs that lie at or below the quantile.

        Returns
        -------
        ndarray, shape (T, K) or (T, L, K)
            NaN for a level outside [0, 1].
        """
        level = as_numbers("level", level)
        valid = (level >= 0) & (level <= 1)

        def quantiles(runs: Array) -> Array:
            ranks = np.maximum(np.ceil(np.where(valid, level, 0) * len(runs)) - 1, 0).astype(int)
            return np.where(valid[..., None] & _defined(runs), np.sort(runs, axis=0)[ranks], np.nan)

        return self._each(quantiles)

    def interval(self, confidence: Any) -> tuple[Any, Any]:
        """The central range at each step. Fewer runs than that stay inside it at every step.

        Parameters
        ----------
        confidence : float
            The share of the runs that it holds, such as 0.9.

        Returns
        -------
        low, high : ndarray, shape (T, K)
            Its ends.
        """
        confidence = as_numbers("confidence", confidence)
        if ((confidence < 0) | (confidence > 1)).any():
            raise InputError(f"confidence must lie between 0 and 1; got {confidence}.")
        ends = self.ppf([(1 - confidence) / 2, (1 + confidence) / 2])
        low, high = ends if self._single else ends.swapaxes(0, 1)
        return low, high

    def cdf(self, y: Any) -> Any:
        """The chance of lying at or below a value, step by step.

        Parameters
        ----------
        y : float or array_like, shape (K,)
            One value, or one for each step.

        Returns
        -------
        ndarray, shape (T, K)
            P(Y <= y).
        """
        y = as_numbers("y", y)
        if y.shape not in ((), self.coordinates.shape):
            raise InputError(
                f"y must be a number, or {len(self.coordinates)} of them; got {y.shape}."
            )
        return self._each(
            lambda runs: np.where(_defined(runs) & ~np.isnan(y), (runs <= y).mean(axis=0), np.nan)
        )

    def sf(self, y: Any) -> Any:
        """The chance of exceeding a value, step by step.

        Parameters
        ----------
        y : float or array_like, shape (K,)
            One value, or one for each step.

        Returns
        -------
        ndarray, shape (T, K)
            P(Y > y).
        """
        return 1 - self.cdf(y)

    def rvs(self, size: int | tuple[int, ...] | None = None, random_state: Any = None) -> Any:
        """Draw independent whole curves.

        Parameters
        ----------
        size : int or tuple of int, optional
            How many at each point. By default one, with no axis of its own.
        random_state : int or numpy.random.Generator, optional
            A seed or a generator.

        Returns
        -------
        ndarray, shape (T, size, K)
            The curves.
        """
        return self._random(size, random_state)

    @cached_property
    def _moments(self) -> Array:
        # From the first run, so that runs which agree give their value exactly.
        return self._each(
            lambda y: np.array([y[0] + (y - y[0]).mean(axis=0), (y - y[0]).var(axis=0)])
        )

    @cached_property
    def _kept(self) -> list[Array]:
        return list(self._runs())

    def _each(self, answer: Callable[[Array], Array]) -> Array:
        if self._single:
            return answer(self._kept[0])
        answers = [answer(runs) for runs in self._runs()]
        return np.array(answers) if answers else answer(self.coordinates[None])[None][:0]


def _defined(runs: Array) -> Array:
    """Whether every run has a value, at each step."""
    return np.asarray(~np.isnan(runs).any(axis=0))
