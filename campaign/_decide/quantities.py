"""Quantities, such as `gain:q0.99`: single numbers that describe an output's law. Also limits.

`predict`, the HTTP API, `sensitivity`, `optimize` and `refine` all parse and evaluate them here.
"""

import math
import re
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from itertools import groupby
from typing import Any, Self

import numpy as np

from campaign._plan.space import Floats
from campaign._util.errors import CampaignError
from campaign._util.words import suggest
from emulators import Emulator, Law

USUAL_QUANTILES = (0.05, 0.5, 0.95)

_QUANTITY = re.compile(
    r"(?:(?P<output>[^:]+):)?"
    r"(?:(?P<moment>mean|std)|q(?P<level>[^:]+)|(?P<side>below|above):(?P<edge>[^:]+)"
    r"|(?P<window>between|outside):(?P<low>[^:]+):(?P<high>[^:]+))"
)
_LIMIT = re.compile(r"(.+?)\s*(<=?|>=?|≤|≥)\s*([^<>≤≥]+)")
_KINDS = ("mean", "std", "q", "below", "above", "between", "outside")
_EXAMPLES = "mean, std, q0.99, below:0, above:0, between:1:2 or outside:1:2"


@dataclass(frozen=True)
class Quantity:
    """A statistic of one output's law.

    `kind` is one of `_KINDS`, and `numbers` holds a quantile's level or a probability's thresholds.
    `optimize` also uses the kind `input`: the value of the input whose name is in `output`.
    """

    output: str
    kind: str = "mean"
    numbers: tuple[float, ...] = ()

    @classmethod
    def parse(
        cls,
        text: str,
        outputs: Sequence[str] | None,
        output: str | None = None,
        inputs: Sequence[str] = (),
    ) -> Self:
        """Read text such as `q0.99` or `gain:below:0`. An output's name alone is its mean.

        `output` is the default for text that names none. If `outputs` is None, as it is before a
        function's first run, any name is accepted. The name of one of `inputs` is accepted too.
        """
        text = str(text).strip()
        match = _QUANTITY.fullmatch(text)
        if outputs is None:
            outputs = [(match and match["output"]) or output or "y"]
        if text in outputs:
            return cls(text)
        if text in inputs and not (match and match["moment"]):
            return cls(text, "input")
        try:
            if match is None:
                raise ValueError(text)
            given = [part for part in match.group("level", "edge", "low", "high") if part]
            numbers = tuple(map(number, given))
        except ValueError:
            or_input = f" A numeric input will do too. {suggest(text, inputs)}" if inputs else ""
            raise CampaignError(
                f"`{text}` is no quantity. Give {_EXAMPLES}; to pick an output, put its name "
                f"first, as in {outputs[0]}:mean.{or_input}"
            ) from None
        if match["level"] and not 0 < numbers[0] < 1:
            raise CampaignError(f"`{text}`: a quantile lies between 0 and 1, as in q0.99.")
        if match["window"] and numbers[0] >= numbers[1]:
            raise CampaignError(f"`{text}`: give the lower end first.")
        kind = match["moment"] or match["side"] or match["window"] or "q"
        return cls(_output_of(text, match["output"] or output, outputs), kind, numbers)

    def __str__(self) -> str:
        if self.kind == "input":
            return self.output
        numbers = ":".join(f"{value:.15g}" for value in self.numbers)
        return f"{self.output}:{self.kind}{':' * self.is_chance}{numbers}"

    @property
    def key(self) -> str:
        """Its name in a prediction, such as `q0.99`: without the output, and with every digit."""
        numbers = ":".join(repr(float(value)).removesuffix(".0") for value in self.numbers)
        return f"{self.kind}{':' * self.is_chance}{numbers}"

    @property
    def label(self) -> str:
        """Its name for a reader, such as `99% quantile of gain`."""
        y, (first, *rest) = self.output, [f"{value:.15g}" for value in self.numbers] or [""]
        if self.kind == "input":
            return y
        if self.kind == "q":
            return f"{100 * self.numbers[0]:.10g}% quantile of {y}"
        if not self.is_chance:
            return f"{self.kind} of {y}"
        if not rest:
            return f"P({y} {'≤' if self.kind == 'below' else '>'} {first})"
        if self.kind == "between":
            return f"P({first} < {y} ≤ {rest[0]})"
        return f"P({y} ≤ {first} or > {rest[0]})"

    @property
    def is_chance(self) -> bool:
        return self.kind in ("below", "above", "between", "outside")

    @property
    def window(self) -> tuple[float, float]:
        """The range low < y ≤ high that a probability counts, or that `outside` leaves out."""
        ends = {"below": (-math.inf, *self.numbers), "above": (*self.numbers, math.inf)}
        low, high = ends.get(self.kind, self.numbers)
        return low, high

    def of(self, law: Law) -> Floats:
        """Return its value at each of the law's points."""
        return _statistic(law, self.kind, *self.numbers)


def quantities_of(
    output: str,
    quantiles: Iterable[float] = (),
    below: Iterable[float] = (),
    above: Iterable[float] = (),
    others: Iterable[Quantity] = (),
) -> tuple[Quantity, ...]:
    """List what a prediction of `output` reports: mean, std, then the rest, grouped by kind."""
    found = [Quantity(output), Quantity(output, "std")]
    for kind, values in (("q", quantiles), ("below", below), ("above", above)):
        for value in values:
            if kind == "q" and not 0 <= value <= 1:
                raise CampaignError(
                    f"A quantile lies between 0 and 1, such as 0.99; got {value:g}."
                )
            if math.isnan(value):
                raise CampaignError("A threshold must be a number; got NaN.")
            found.append(Quantity(output, kind, (value,)))
    found += [quantity for quantity in others if quantity.output == output]
    return tuple(sorted(dict.fromkeys(found), key=lambda quantity: _KINDS.index(quantity.kind)))


def evaluate(quantities: Sequence[Quantity], law: Law) -> Floats:
    """Return K quantities at the law's T points, as (T, K). Neighbours of one kind share a call."""
    # Asked row by row, a law does not warn of rare answers: `past_reach` names them instead.
    columns = [
        _statistic(law, kind, *np.array([[quantity.numbers] for quantity in alike], float).T)
        for kind, alike in groupby(quantities, key=lambda quantity: quantity.kind)
    ]
    return np.column_stack(columns)


def past_reach(quantities: Sequence[Quantity], values: Floats, emulator: Emulator) -> list[str]:
    """Return the keys of the quantities whose `values` (T, K) are rarer than the runs can show."""
    rarest, keys = emulator.info.get("rarest_chance", 0), []
    for quantity, column in zip(quantities, values.T, strict=True):
        if not quantity.is_chance:
            column = np.array(quantity.numbers)  # a level, if it has one
        tails = np.minimum(column, 1 - column)
        if ((tails > 0) & (tails < rarest)).any():
            keys.append(quantity.key)
    return keys


def _statistic(law: Law, kind: str, *numbers: Any) -> Floats:
    if kind in ("between", "outside"):
        ends = np.hstack(numbers)  # together, since one rare end does not make the answer rare
        lower, upper = np.split(law.cdf(ends), 2, -1)[0], np.split(law.sf(ends), 2, -1)[1]
        outside = np.minimum(lower + upper, 1)[..., slice(None) if np.ndim(numbers[0]) else 0]
        return np.asarray(outside if kind == "outside" else 1 - outside)
    method = {"q": "ppf", "below": "cdf", "above": "sf"}.get(kind, kind)
    return np.asarray(getattr(law, method)(*numbers))


@dataclass(frozen=True)
class Limit:
    """A bound on a quantity. `sign` is 1 for at most `bound`, and -1 for at least."""

    quantity: Quantity
    sign: int
    bound: float

    @classmethod
    def parse(
        cls,
        text: str,
        outputs: Sequence[str],
        output: str | None = None,
        inputs: Sequence[str] = (),
    ) -> Self:
        """Read text such as `below:0 <= 1%`. The other arguments are as in `Quantity.parse`."""
        match = _LIMIT.fullmatch(str(text).strip())
        try:
            bound = number(match[3] if match else "")
        except ValueError:
            raise CampaignError(
                f"`{text}` is no limit. Write it in quotes, as 'below:0 <= 1%' or 'mean >= 5'."
            ) from None
        assert match is not None
        quantity = Quantity.parse(match[1], outputs, output, inputs)
        check_chance(quantity, bound)
        return cls(quantity, 1 if match[2][0] in "<≤" else -1, bound)

    def __str__(self) -> str:
        return f"{self.quantity.label} {'≤' if self.sign > 0 else '≥'} {self.bound:.15g}"

    def excess(self, values: Floats | float) -> Floats:
        """Return how far `values` are past the bound: positive where the limit is broken."""
        return np.asarray(self.sign * (values - self.bound))


def number(text: object) -> float:
    """Read a finite number or a percentage. Raise ValueError for anything else."""
    digits = str(text).strip()
    value = float(f"{float(digits[:-1]) / 100:.15g}") if digits.endswith("%") else float(digits)
    if not math.isfinite(value):
        raise ValueError(text)
    return value


def check_chance(quantity: Quantity, value: float) -> None:
    """Refuse a target or bound outside [0, 1] for a probability."""
    if quantity.is_chance and not 0 <= value <= 1:
        raise CampaignError(
            f"{quantity.label} lies between 0 and 1; got {value:g}. Write 0.01 or 1%."
        )


def _output_of(text: str, output: str | None, outputs: Sequence[str]) -> str:
    if output is None and len(outputs) > 1:
        raise CampaignError(
            f"There are several outputs: {', '.join(outputs)}. Name one, as in {outputs[0]}:{text}."
        )
    if output is not None and output not in outputs:
        raise CampaignError(f"There is no output `{output}`. {suggest(output, outputs)}")
    return output or outputs[0]
