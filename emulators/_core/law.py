"""The predicted distribution of the output, at one point or at many."""

import warnings
from collections.abc import Callable
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np

from emulators._core.display import html_table
from emulators._core.errors import ExtrapolationWarning, InputError, as_numbers
from emulators._core.expectation import expectation, moments
from emulators._core.knots import (
    Knots,
    above,
    below,
    between,
    density,
    quantile,
    rounded,
    upper_quantile,
)
from emulators._core.types import UNBOUNDED, Array, Bounds

CHUNK = 512  # laws whose knots are in memory at once
_USUAL_LEVELS, _SHOWN = (0.05, 0.5, 0.95), 10
_KEPT = 2048  # up to this many laws keep their knots between questions
_NUDGE = 1e-9  # keeps ppf(cdf(k)) at k when rounding errors push a quantile past k + 1/2


class Law:
    """The distribution of an output at T points, with the methods of a frozen SciPy distribution.

    A scalar argument gives (T,). A 1-D argument of length K applies to every point and gives (T,
    K). A (T, K) argument is taken row by row. The law of a single point has no T axis, and
    ``law[i]`` is the law at point i.

    A chance or a level below one in all the fitted runs rests on the tail's assumed shape. A call
    that asks only for such answers gives an `ExtrapolationWarning`; a (T, K) argument never does.
    A chance of exactly 0 or 1 is such an answer too, unless the declared bounds make it certain.

    Laws come from `Emulator.predict`; the constructor is not public.

    Examples
    --------
    >>> law = emulators.Densities([1, 3], [1, 1]).law()[0]  # uniform from 0 to 4
    >>> float(law.mean()), law.ppf([0.25, 0.75])
    (2.0, array([1., 3.]))
    """

    def __init__(
        self,
        source: Callable[[Array], Knots],
        rows: Array,
        *,
        single: bool = False,
        whole: bool = False,
        bounds: Bounds = UNBOUNDED,
        rarest: float = 0.0,
    ) -> None:
        """`source` gives the knots of any chunk of `rows`; `whole` rounds the output.

        `rarest` is the least chance that the runs can show.
        """
        self._rarest = rarest
        self._source, self._rows = source, rows
        self._single, self._whole = single, whole
        self._bounds = (np.ceil(bounds[0]), np.floor(bounds[1])) if whole else bounds
        self._kept: dict[int, Knots] = {}

    def __repr__(self) -> str:
        if self._single:
            low, high = self.interval(0.9)
            summary = f"mean {self.mean():.6g}, std {self.std():.4g}"
            return f"<Law: {summary}, 90% of runs in {low:.6g} to {high:.6g}>"
        count = len(self._rows)
        means = ", ".join(f"{mean:.6g}" for mean in self[:3].mean()) + ", …" * (count > 3)
        return f"<Law at {count:,} point{'s' * (count != 1)}: mean [{means}]>"

    def _repr_html_(self) -> str:
        columns = (self if self._single else self[:_SHOWN])._summary(_USUAL_LEVELS)
        title = "Law" if self._single else f"Law at {len(self._rows):,} points"
        title += f"; the first {_SHOWN}" * (len(self._rows) > _SHOWN)
        return html_table([title], [columns, *zip(*columns.values(), strict=True)])

    def to_dataframe(self, quantiles: Any = _USUAL_LEVELS) -> Any:
        """Summarise the law in a table. This alone needs pandas.

        Parameters
        ----------
        quantiles : sequence of float, default (0.05, 0.5, 0.95)
            The levels of the quantiles to give.

        Returns
        -------
        pandas.DataFrame
            A row for each point, with the mean, the standard deviation and the quantiles.

        Examples
        --------
        >>> emulators.Densities([1, 3], [1, 1]).law().to_dataframe([0.75]).columns.tolist()
        ['mean', 'std', 'q0.75']
        """
        import pandas

        return pandas.DataFrame(self._summary(as_numbers("quantiles", quantiles).ravel().tolist()))

    def _summary(self, levels: Any) -> dict[str, Array]:
        columns = {"mean": self.mean(), "std": self.std(), **{f"q{p}": self.ppf(p) for p in levels}}
        return {name: np.atleast_1d(values) for name, values in columns.items()}

    def __getitem__(self, index: Any) -> "Law":
        """The law at one of the points, or at a slice or selection of them."""
        if self._single:
            raise TypeError("The law of a single point cannot be indexed.")
        single = isinstance(index, int | np.integer)
        if isinstance(index, tuple) or not (
            single or isinstance(index, slice) or np.ndim(index) == 1
        ):
            raise IndexError("A law has one axis, its points: give a number, a slice or a list.")
        rows = self._rows[[index] if single else index]
        return Law(
            self._source,
            rows,
            single=single,
            whole=self._whole,
            bounds=self._bounds,
            rarest=self._rarest,
        )

    @property
    def integer(self) -> bool:
        """Whether the output takes whole numbers only.

        Returns
        -------
        bool
            True if every run that was fitted is a whole number.
        """
        return self._whole

    def pdf(self, y: Any) -> Any:
        """The probability density, which leaves out atoms.

        For whole-number outputs, it is the probability of the nearest whole number.

        Parameters
        ----------
        y : array_like
            Values of the output.

        Returns
        -------
        float or ndarray
            The density at each value.

        Examples
        --------
        >>> law = emulators.Densities([1, 3], [1, 1]).law()[0]  # uniform from 0 to 4
        >>> float(law.pdf(1))
        0.25
        """
        if self._whole:
            return self.pmf(rounded(as_numbers("y", y)))
        return self._answer(density, y)

    def pmf(self, y: Any) -> Any:
        """The probability of exactly `y`.

        Parameters
        ----------
        y : array_like
            Values of the output.

        Returns
        -------
        float or ndarray
            P(Y = y), which is zero except at an atom or for whole-number outputs.

        Examples
        --------
        >>> law = emulators.Densities([1, 3], [1, 1]).law()[0]  # uniform from 0 to 4
        >>> float(law.pmf(1))
        0.0
        """
        return self._answer(self._mass, y)

    def cdf(self, y: Any) -> Any:
        """The cumulative distribution function.

        Parameters
        ----------
        y : array_like
            Values of the output.

        Returns
        -------
        float or ndarray
            P(Y <= y).

        Examples
        --------
        >>> law = emulators.Densities([1, 3], [1, 1]).law()[0]  # uniform from 0 to 4
        >>> float(law.cdf(1))
        0.25
        """
        return self._checked(self._answer(below, self._cut(y)), y)

    def sf(self, y: Any) -> Any:
        """The survival function, which is more accurate than ``1 - cdf`` in the upper tail.

        Parameters
        ----------
        y : array_like
            Values of the output.

        Returns
        -------
        float or ndarray
            P(Y > y).

        Examples
        --------
        >>> law = emulators.Densities([1, 3], [1, 1]).law()[0]  # uniform from 0 to 4
        >>> float(law.sf(1))
        0.75
        """
        return self._checked(self._answer(above, self._cut(y)), y)

    def logpdf(self, y: Any) -> Any:
        """The logarithm of `pdf`.

        Parameters
        ----------
        y : array_like
            Values of the output.

        Returns
        -------
        float or ndarray
            The log density; -inf outside the `support`.

        Examples
        --------
        >>> law = emulators.Densities([1, 3], [1, 1]).law()[0]  # uniform from 0 to 4
        >>> float(law.logpdf(1))
        -1.386...
        """
        return _log(self.pdf(y))

    def logpmf(self, y: Any) -> Any:
        """The logarithm of `pmf`.

        Parameters
        ----------
        y : array_like
            Values of the output.

        Returns
        -------
        float or ndarray
            log P(Y = y); -inf where that chance is 0.

        Examples
        --------
        >>> law = emulators.Densities([1, 3], [1, 1]).law()[0]  # uniform from 0 to 4
        >>> float(law.logpmf(1))
        -inf
        """
        return _log(self.pmf(y))

    def logcdf(self, y: Any) -> Any:
        """The logarithm of `cdf`, which keeps its digits in both tails.

        Parameters
        ----------
        y : array_like
            Values of the output.

        Returns
        -------
        float or ndarray
            log P(Y <= y).

        Examples
        --------
        >>> law = emulators.Densities([1, 3], [1, 1]).law()[0]  # uniform from 0 to 4
        >>> float(law.logcdf(1))
        -1.386...
        """
        lower, upper = (self._answer(side, self._cut(y)) for side in (below, above))
        return _log_chance(self._checked(lower, y), upper)

    def logsf(self, y: Any) -> Any:
        """The logarithm of `sf`, which keeps its digits in both tails.

        Parameters
        ----------
        y : array_like
            Values of the output.

        Returns
        -------
        float or ndarray
            log P(Y > y).

        Examples
        --------
        >>> law = emulators.Densities([1, 3], [1, 1]).law()[0]  # uniform from 0 to 4
        >>> float(law.logsf(3))
        -1.386...
        """
        lower, upper = (self._answer(side, self._cut(y)) for side in (below, above))
        return _log_chance(self._checked(upper, y), lower)

    def ppf(self, level: Any) -> Any:
        """The quantile function.

        Parameters
        ----------
        level : array_like
            Probabilities.

        Returns
        -------
        float or ndarray
            The least y with ``cdf(y) >= level``; NaN for a level outside [0, 1].

        Examples
        --------
        >>> law = emulators.Densities([1, 3], [1, 1]).law()[0]  # uniform from 0 to 4
        >>> float(law.ppf(0.75))
        3.0
        """
        return self._answer(self._quantile, self._checked(as_numbers("level", level)))

    def isf(self, level: Any) -> Any:
        """The inverse of the survival function.

        Parameters
        ----------
        level : array_like
            Probabilities.

        Returns
        -------
        float or ndarray
            The value that is exceeded with probability `level`.

        Examples
        --------
        >>> law = emulators.Densities([1, 3], [1, 1]).law()[0]  # uniform from 0 to 4
        >>> float(law.isf(0.25))
        3.0
        """
        return self._answer(self._upper_quantile, self._checked(as_numbers("level", level)))

    def median(self) -> Any:
        """The median.

        Returns
        -------
        float or ndarray
            The median at each point.

        Examples
        --------
        >>> law = emulators.Densities([1, 3], [1, 1]).law()[0]  # uniform from 0 to 4
        >>> float(law.median())
        2.0
        """
        return self.ppf(0.5)

    def interval(self, confidence: Any) -> tuple[Any, Any]:
        """The central range that holds a given share of the runs.

        Parameters
        ----------
        confidence : array_like
            The share, between 0 and 1.

        Returns
        -------
        low, high : float or ndarray
            The ends of the range.

        Examples
        --------
        >>> law = emulators.Densities([1, 3], [1, 1]).law()[0]  # uniform from 0 to 4
        >>> np.array(law.interval(0.5))
        array([1., 3.])
        """
        confidence = as_numbers("confidence", confidence)
        if ((confidence < 0) | (confidence > 1)).any():
            raise InputError(f"confidence must lie between 0 and 1; got {confidence}.")
        return self.ppf((1 - confidence) / 2), self.ppf((1 + confidence) / 2)

    def support(self) -> tuple[Any, Any]:
        """The least and the greatest value that the law allows.

        Both are finite. An open tail of `auto` ends where its chance underflows, far past any run.

        Returns
        -------
        low, high : float or ndarray
            The ends at each point, which are ``ppf(0)`` and ``ppf(1)``.

        Examples
        --------
        >>> law = emulators.Densities([1, 3], [1, 1]).law()[0]  # uniform from 0 to 4
        >>> np.array(law.support())
        array([0., 4.])
        """
        return self.ppf(0), self.ppf(1)

    def expect(
        self,
        func: Callable[[Any], Any] | None = None,
        lb: Any = None,
        ub: Any = None,
        conditional: bool = False,
    ) -> Any:
        """The mean of a function of the output, atoms included.

        Parameters
        ----------
        func : callable, optional
            Takes an array of values, or else one value. By default, the output itself. For a
            function with a jump, such as an indicator, `lb` and `ub` are more accurate.
        lb, ub : float or array_like, optional
            Count only the values from `lb` to `ub`, both included: one limit, or one per point.
        conditional : bool, default False
            Divide by the chance of that range. The result is NaN where that chance is 0.

        Returns
        -------
        float or ndarray
            The mean at each point.

        Examples
        --------
        >>> law = emulators.Densities([1, 3], [1, 1]).law()[0]  # uniform from 0 to 4
        >>> round(float(law.expect(lb=3, conditional=True)), 6)
        3.5
        """
        if func is not None and not callable(func):
            raise InputError(f"func must be a function, such as lambda y: y**2; got {func!r}.")
        count = len(self._rows)
        lows = _per_point("lb", -np.inf if lb is None else lb, count)
        highs = _per_point("ub", np.inf if ub is None else ub, count)
        table = np.empty((count, 2))
        for start in range(0, count, CHUNK):
            knots = self._chunk(start)
            for i in range(start, min(start + CHUNK, count)):
                one = knots.take(slice(i - start, i - start + 1))
                table[i] = expectation(one, self._whole, func or np.asarray, lows[i], highs[i])
        total, chance = table[0] if self._single else table.T
        with np.errstate(invalid="ignore"):
            return total / chance if conditional else total

    def mean(self) -> Any:
        """The mean.

        Returns
        -------
        float or ndarray
            The mean at each point.

        Examples
        --------
        >>> law = emulators.Densities([1, 3], [1, 1]).law()[0]  # uniform from 0 to 4
        >>> float(law.mean())
        2.0
        """
        return self._moments[0 if self._single else slice(None), 0].copy()

    def var(self) -> Any:
        """The variance.

        Returns
        -------
        float or ndarray
            The variance at each point.

        Examples
        --------
        >>> law = emulators.Densities([1, 3], [1, 1]).law()[0]  # uniform from 0 to 4
        >>> float(law.var())
        1.333...
        """
        return self._moments[0 if self._single else slice(None), 1].copy()

    def std(self) -> Any:
        """The standard deviation.

        Returns
        -------
        float or ndarray
            The standard deviation at each point.

        Examples
        --------
        >>> law = emulators.Densities([1, 3], [1, 1]).law()[0]  # uniform from 0 to 4
        >>> float(law.std())
        1.154...
        """
        return np.sqrt(self.var())

    def rvs(self, size: int | tuple[int, ...] | None = None, random_state: Any = None) -> Any:
        """Draw independent runs.

        Parameters
        ----------
        size : int or tuple of int, optional
            The number of runs at each point, or their shape. By default, one.
        random_state : int, Generator or RandomState, optional
            A seed, or the source of random numbers.

        Returns
        -------
        float or ndarray
            The runs, ``(T, *size)``.

        Examples
        --------
        >>> law = emulators.Densities([1, 3], [1, 1]).law()[0]  # uniform from 0 to 4
        >>> law.rvs(100, random_state=0).shape
        (100,)
        """
        rng = random_state
        if not isinstance(rng, np.random.RandomState):
            rng = np.random.default_rng(rng)
        shape = () if size is None else tuple(np.atleast_1d(size).tolist())
        if not all(isinstance(n, int) and n >= 0 for n in shape):
            raise InputError(f"size must be a whole number of at least 0; got {size!r}.")
        runs = self.ppf(rng.random((len(self._rows), int(np.prod(shape)))))
        return runs.reshape(shape if self._single else (len(self._rows), *shape))[()]

    def _checked(self, chances: Any, y: Any = None) -> Any:
        """`chances`, with a warning to the user's line if all of them lie past the runs' reach.

        They are those of the values `y`, or else levels.
        """
        first = chances.item(0) if chances.size else 0.5
        if not min(first, 1 - first) < self._rarest or np.ndim(chances if y is None else y) > 1:
            return chances
        largest = np.minimum(chances, 1 - chances).max()
        if 0 < largest < self._rarest:
            advice = "It rests on the shape of the tail: go by its band."
        elif largest == 0 and y is not None and self._rarest and self._is_inside(y):
            advice = "A chance of 0 or 1 is no proof; if a limit is known, declare it as a bound."
        else:
            return chances
        message = (
            f"This answer lies past the reach of the runs, which show no chance under "
            f"{self._rarest:.1g}. {advice}"
        )
        warnings.warn(message, ExtrapolationWarning, stacklevel=3)
        return chances

    def _is_inside(self, y: Any) -> bool:
        """Whether the declared bounds leave the chance of passing some of `y` open."""
        values = as_numbers("y", self._cut(y))
        return bool(((values > self._bounds[0]) & (values < self._bounds[1])).any())

    def _less(self, y: Any) -> Any:
        """P(Y < y)."""
        if self._whole:
            return self.cdf(np.ceil(as_numbers("y", y)) - 1)
        return self._answer(_strictly_below, y)

    def _unrounded(self) -> "Law":
        return Law(self._source, self._rows, single=self._single, bounds=self._bounds)

    def _cut(self, y: Any) -> Any:
        return np.floor(as_numbers("y", y)) + 0.5 if self._whole else y

    def _quantile(self, knots: Knots, level: Array) -> Array:
        return self._rounded(quantile(knots, _valid_levels(level)), level, 0)

    def _upper_quantile(self, knots: Knots, level: Array) -> Array:
        return self._rounded(upper_quantile(knots, _valid_levels(level)), level, 1)

    def _rounded(self, q: Array, level: Array, lowest: int) -> Array:
        return rounded(q + np.where(level == lowest, _NUDGE, -_NUDGE)) if self._whole else q

    def _mass(self, knots: Knots, y: Array) -> Array:
        if not self._whole:
            return np.asarray(below(knots, y) - below(knots, y, strict=True))
        return np.where(y == np.floor(y), between(knots, y - 0.5, y + 0.5), 0)

    @cached_property
    def _moments(self) -> Array:
        table = np.empty((len(self._rows), 2))
        for start in range(0, len(table), CHUNK):
            table[start : start + CHUNK] = moments(self._chunk(start), self._whole)
        return table

    def _answer(self, question: Callable[[Knots, Array], Array], argument: Any) -> Any:
        """Apply `question` to each chunk of laws, broadcasting as the class describes."""
        values = as_numbers("The argument", argument)
        count = len(self._rows)
        if self._single or values.ndim < 2:
            table = values.reshape(1, -1)
            shape = values.shape if self._single else (count, *values.shape)
        elif values.ndim == 2 and len(values) in (1, count):
            table, shape = values, (count, values.shape[1])
        else:
            raise InputError(
                f"The argument must be a number, a 1-D array or have shape ({count}, K), "
                f"one row per point; got shape {values.shape}."
            )
        answers = np.empty((count, table.shape[1]))
        for start in range(0, count, CHUNK):
            part = table if len(table) == 1 else table[start : start + CHUNK]
            answers[start : start + CHUNK] = question(self._chunk(start), part)
        np.copyto(answers, np.nan, where=np.isnan(table))
        return answers.reshape(shape)[()]

    def _chunk(self, start: int) -> Knots:
        if start in self._kept:
            return self._kept[start]
        knots = self._source(self._rows[start : start + CHUNK])
        if self._bounds != UNBOUNDED:
            knots = replace(knots, q=knots.q.clip(*self._bounds))
        if len(self._rows) <= _KEPT:
            self._kept[start] = knots
        return knots


def _valid_levels(level: Array) -> Array:
    """`level`, with NaN where it is no probability."""
    if level.size == 1 and 0 <= level.item() <= 1:
        return level
    return np.where((level >= 0) & (level <= 1), level, np.nan)


def _strictly_below(knots: Knots, y: Array) -> Array:
    return below(knots, y, strict=True)


def _log(values: Any) -> Any:
    with np.errstate(divide="ignore"):
        return np.log(values)


def _log_chance(chance: Any, opposite: Any) -> Any:
    return np.where(chance > 0.5, np.log1p(-np.minimum(opposite, 0.5)), _log(chance))[()]


def _per_point(name: str, limit: Any, count: int) -> Array:
    values = as_numbers(name, limit)
    if values.shape not in ((), (1,), (count,)) or np.isnan(values).any():
        raise InputError(f"{name} must be one number, or {count}: one per point; got {limit!r}.")
    return np.broadcast_to(values, count)


def law_of(knots: Knots, *, whole: bool = False, bounds: Bounds = UNBOUNDED) -> Law:
    """The laws of knots that are already in memory."""
    count = max(len(np.atleast_2d(knots.p)), len(np.atleast_2d(knots.q)))
    return Law(knots.take, np.arange(count), whole=whole, bounds=bounds)
