"""The distribution of one input, as a map from standard normal scores to its values."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np
from numpy.typing import NDArray
from scipy import stats
from scipy.special import ndtr, ndtri

from emulators import Input

Floats = NDArray[np.float64]

REACH = 4.0  # an unbounded input's range ends at these normal scores, a chance of 3e-5 each
_GRID_REACH = 3.0
_MOST_SCORE = 8.0  # beyond it, a normal chance is lost in rounding
_LOG_RATIO = 30  # a lognormal input with a narrower range is modelled on a linear scale


@dataclass(frozen=True)
class Marginal:
    """A SciPy distribution, truncated to `low` and `high`, and rounded if `integer`.

    With `choices`, it is the distribution of an index into them. `is_uniform` marks an input that
    names no distribution and no weights.
    """

    frozen: Any
    description: str
    low: float = -math.inf
    high: float = math.inf
    log: bool = False
    integer: bool = False
    choices: tuple[str | float, ...] = ()
    is_uniform: bool = False

    @classmethod
    def uniform(cls, kind: Input) -> Self:
        """Equal chances over a range, on a log scale if it has one, or among choices."""
        if kind.choices:
            return cls.among(kind.choices)
        low, high = kind.low - kind.integer / 2, kind.high + kind.integer / 2
        name = "log-uniform" if kind.log else "uniform"
        words = f"{name} from {kind.low:.6g} to {kind.high:.6g}"
        if kind.low == kind.high:
            frozen, words = None, f"fixed at {kind.low:.6g}"
        else:
            frozen = stats.loguniform(low, high) if kind.log else stats.uniform(low, high - low)
        return cls(frozen, words, kind.low, kind.high, kind.log, kind.integer, is_uniform=True)

    @classmethod
    def among(cls, choices: tuple[str | float, ...], weights: list[float] | None = None) -> Self:
        shares = np.array(weights or [1.0] * len(choices))
        shares /= shares.sum()
        frozen = stats.rv_discrete(values=(np.arange(len(choices)), shares))
        if weights:
            words = ", ".join(f"{c} {100 * s:.3g}%" for c, s in zip(choices, shares, strict=True))
        else:
            words = ", ".join(map(str, choices)) + ", equally likely" * (len(choices) > 1)
        return cls(frozen, words, 0, len(choices) - 1, False, True, choices, is_uniform=not weights)

    @classmethod
    def named(
        cls,
        name: str,
        parameters: Mapping[str, float],
        low: float | None = None,
        high: float | None = None,
        log: bool | None = None,
        integer: bool = False,
    ) -> Self:
        """One of the campaign file's distributions. Raise ValueError if it does not exist."""
        low, high = -math.inf if low is None else low, math.inf if high is None else high
        frozen = _frozen(name, parameters, low, high)
        words = [name, *(f"{key} {value:.6g}" for key, value in parameters.items())]
        words += [
            f"{w} {end:.6g}" for w, end in (("from", low), ("to", high)) if abs(end) < math.inf
        ]
        return cls._checked(frozen, ", ".join(words), low, high, log, integer)

    @classmethod
    def of_scipy(cls, frozen: Any) -> Self:
        """A frozen SciPy distribution, or one of its newer classes, such as `Normal`."""
        if hasattr(frozen, "icdf"):
            return cls._checked(_WithClassicNames(frozen), str(frozen))
        if hasattr(table := getattr(frozen, "dist", frozen), "xk") and (table.xk % 1).any():
            values = table.xk + (frozen.support()[0] - table.xk[0])  # a table of values, and `loc`
            return cls.among(tuple(values.tolist()), table.pk.tolist())
        arguments = [*map(repr, getattr(frozen, "args", ()))]
        arguments += [f"{key}={value!r}" for key, value in getattr(frozen, "kwds", {}).items()]
        name = getattr(getattr(frozen, "dist", None), "name", type(frozen).__name__)
        return cls._checked(frozen, f"{name}({', '.join(arguments)})")

    @classmethod
    def _checked(
        cls,
        frozen: Any,
        description: str,
        low: float = -math.inf,
        high: float = math.inf,
        log: bool | None = None,
        integer: bool = False,
    ) -> Self:
        start, end = frozen.support()
        if np.ndim(start) or not start < end:
            raise ValueError(f"{description} is no distribution of one number. Check its values")
        family = getattr(frozen, "dist", frozen)
        integer = integer or isinstance(family, stats.rv_discrete)
        low, high = max(low, float(start)), min(high, float(end))
        if integer:
            low, high = float(np.ceil(low)), float(np.floor(high))
        found = cls(frozen, description, low, high, bool(log), integer)
        if not (low < high and found._truncation[2] > 1e-290):
            raise ValueError(f"{description} leaves nothing between `low` and `high`. Widen them")
        least, most = found.at(np.array([-REACH, REACH]))
        if not math.isfinite(most - least):
            raise ValueError(f"{description} is too wide for floating point. Narrow it")
        if log and least <= 0:
            raise ValueError("`log` needs values above 0. Add a `low`, or drop `log`")
        if log is None and getattr(family, "name", "") in ("lognorm", "loguniform"):
            log = bool(0 < _LOG_RATIO * least < most)
        return cls(frozen, description, low, high, bool(log), integer)

    def rounded(self) -> Self:
        """The same, in whole numbers. Raise ValueError if it cannot be."""
        low, high = float(np.ceil(self.low)), float(np.floor(self.high))
        if low > high or any(float(choice) % 1 for choice in self.choices):
            raise ValueError(f"it is given as {self.description}")
        if self.integer:
            return self
        if self.is_uniform:
            return self.uniform(Input(low, high, self.log, integer=True))
        words = f"{self.description}, rounded"
        return replace(self, description=words, low=low, high=high, integer=True)

    @property
    def varies(self) -> bool:
        return self.low < self.high

    @property
    def input(self) -> Input:
        """The range that a design covers, and that an emulator is fitted on."""
        if self.choices:
            return Input(choices=self.choices)
        low, high = self.at(np.array([-REACH, REACH])).tolist()
        near = 0.1 * (high - low)  # a bound this close is the more natural end
        if low - self.low <= near and (self.low > 0 or not self.log):
            low = self.low
        if self.high - high <= near:
            high = self.high
        return Input(float(low), float(high), self.log, self.integer)

    def at(self, scores: Floats) -> NDArray[Any]:
        """The values that have these normal scores: floats, integers or choices."""
        values = np.full(scores.shape, float(self.low))
        if self.varies:
            scores = scores.clip(-_MOST_SCORE, _MOST_SCORE)
            under, over, mass = self._truncation
            below, above = under + mass * ndtr(scores), over + mass * ndtr(-scores)
            lower = below < above  # each tail keeps its digits when measured from its own end
            values[lower] = self.frozen.ppf(below[lower])
            values[~lower] = self.frozen.isf(above[~lower])
        values = (np.round(values) if self.integer else values).clip(self.low, self.high)
        if self.choices:
            return np.asarray(np.take(self.choices, values.astype(int)))
        return values.astype(np.int64) if self.integer else values

    def levels(self, size: int) -> NDArray[Any]:
        """The values for a grid, evenly spaced in normal scores."""
        return np.unique(self.at(np.linspace(-_GRID_REACH, _GRID_REACH, size) * (size > 1)))

    def scores(self, values: NDArray[Any]) -> Floats:
        """The inverse of `at`. A whole number or a choice has the middle of its scores."""
        if not self.varies:
            return np.zeros(len(values))
        if self.choices:
            places = {choice: place for place, choice in enumerate(self.choices)}
            values = np.array([places.get(value, 0) for value in values.tolist()])
        under, over, mass = self._truncation
        edges = values + np.array([[-0.5], [0.5]]) * self.integer
        below = ((self.frozen.cdf(edges).mean(axis=0) - under) / mass).clip(0, 1)
        above = ((self.frozen.sf(edges).mean(axis=0) - over) / mass).clip(0, 1)
        scores = np.where(under > 0.5, -ndtri(above), ndtri(below))
        scores = np.where((above < 0.5) & (over < 0.5), -ndtri(above), scores)
        return np.asarray(scores.clip(-_MOST_SCORE, _MOST_SCORE))

    @property
    def _truncation(self) -> tuple[float, float, float]:
        """The untruncated chances below `low`, above `high` and between them."""
        edges = np.array([self.low - self.integer / 2, self.high + self.integer / 2])
        below, above = self.frozen.cdf(edges), self.frozen.sf(edges)
        mass = below[1] - below[0] if below[0] < 0.5 else above[0] - above[1]
        return below[0], above[1], mass


class _WithClassicNames:
    def __init__(self, variable: Any) -> None:
        self.cdf, self.sf, self.support = variable.cdf, variable.ccdf, variable.support
        self.ppf, self.isf = variable.icdf, variable.iccdf


def _frozen(name: str, parameters: Mapping[str, float], low: float, high: float) -> Any:
    if name.startswith("scipy."):
        family = getattr(stats, name.removeprefix("scipy."), None)
        if not isinstance(family, stats.rv_continuous | stats.rv_discrete):
            raise ValueError(f"scipy.stats has no distribution `{name[6:]}`. Check its name")
        try:
            return family(**parameters)
        except TypeError:
            wanted = ", ".join(filter(None, [family.shapes, "loc"]))
            raise ValueError(f"the `parameters` of {name} are {wanted} and perhaps scale") from None
    if name == "weibull":
        return stats.weibull_min(parameters["shape"], scale=parameters["scale"])
    if name == "triangular":
        if not (low <= parameters["mode"] <= high and low < high):
            raise ValueError("`mode` must lie between `low` and `high`, which must differ")
        return stats.triang((parameters["mode"] - low) / (high - low), low, high - low)
    return _with_moments(name, parameters["mean"], parameters["std"], low, high)


def _with_moments(name: str, mean: float, std: float, low: float, high: float) -> Any:
    if name == "normal":
        return stats.norm(mean, std)
    if name == "gumbel":
        scale = std * math.sqrt(6) / math.pi
        return stats.gumbel_r(mean - np.euler_gamma * scale, scale)
    if name == "beta":
        if not low < mean < high:
            raise ValueError("`mean` must lie between `low` and `high`")
        most = math.sqrt((mean - low) * (high - mean))
        if std >= most:
            raise ValueError(f"with this mean and these ends, `std` must be below {most:.6g}")
        size, share = (most / std) ** 2 - 1, (mean - low) / (high - low)
        return stats.beta(size * share, size * (1 - share), low, high - low)
    if mean <= 0:
        raise ValueError(f"a {name} input is positive, so `mean` must be above 0")
    if not 1e-100 < std / mean < 1e100:
        raise ValueError("`std` is out of all proportion to `mean`. Check them")
    if name == "gamma":
        return stats.gamma((mean / std) ** 2, scale=std / mean * std)
    variance = math.log1p((std / mean) ** 2)
    return stats.lognorm(math.sqrt(variance), scale=mean * math.exp(-variance / 2))
