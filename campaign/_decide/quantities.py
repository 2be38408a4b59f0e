"""One number that describes a law, such as `q0.99`, and limits on such numbers."""

import math
import re
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Self

import numpy as np

from campaign._plan.space import Floats
from campaign._util.errors import CampaignError
from campaign._util.words import suggest
from emulators import Law

_QUANTITY = re.compile(
    r"(?:(?P<output>[^:]+):)?"
    r"(?:(?P<moment>mean|std)|q(?P<level>[^:]+)|(?P<side>below|above):(?P<edge>[^:]+)"
    r"|(?P<window>between|outside):(?P<low>[^:]+):(?P<high>[^:]+))"
)
_LIMIT = re.compile(r"(.+?)\s*(<=?|>=?|≤|≥)\s*([^<>≤≥]+)")
_KINDS = "mean, std, q0.99, below:0, above:0, between:1:2 or outside:1:2"


@dataclass(frozen=True)
class Quantity:
    """`numbers` holds the level of a quantile, or the thresholds of a probability.

    The kind `input` is for `optimize` only: it is the value of the input named `output`.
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
        """`output` is meant where the text names none. An output's bare name is its mean.

        If `outputs` is None, as before a function's first run, any name will do.
        Any of `inputs` may be named in place of a quantity.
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
                f"`{text}` is no quantity. Give {_KINDS}; to pick an output, put its name first, "
                f"as in {outputs[0]}:mean.{or_input}"
            ) from None
        if match["level"] and not 0 < numbers[0] < 1:
            raise CampaignError(f"`{text}`: a quantile lies between 0 and 1, as in q0.99.")
        if match["window"] and numbers[0] >= numbers[1]:
            raise CampaignError(f"`{text}`: give the lower end first.")
        kind = match["moment"] or match["side"] or match["window"] or "q"
        return cls(_named(text, match["output"] or output, outputs), kind, numbers)

    def __str__(self) -> str:
        if self.kind == "input":
            return self.output
        numbers = ":".join(f"{value:.15g}" for value in self.numbers)
        return f"{self.output}:{self.kind}{':' * self.is_chance}{numbers}"

    @property
    def label(self) -> str:
        """As a person would write it."""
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
        """The outputs low < y ≤ high that a probability counts; for `outside`, leaves out."""
        ends = {"below": (-math.inf, *self.numbers), "above": (*self.numbers, math.inf)}
        low, high = ends.get(self.kind, self.numbers)
        return low, high

    def of(self, law: Law) -> Floats:
        """Its value at each of the law's points."""
        if self.kind in ("between", "outside"):
            outside = np.minimum(law.cdf(self.numbers[0]) + law.sf(self.numbers[1]), 1)
            return np.asarray(outside if self.kind == "outside" else 1 - outside)
        method = {"q": "ppf", "below": "cdf", "above": "sf"}.get(self.kind, self.kind)
        return np.asarray(getattr(law, method)(*self.numbers))


@dataclass(frozen=True)
class Limit:
    """`sign` is 1 if the quantity must be at most `bound`, and -1 if at least."""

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
        """Positive where the limit is broken."""
        return np.asarray(self.sign * (values - self.bound))


def number(text: object) -> float:
    """A finite number, or a percentage."""
    digits = str(text).strip()
    value = float(digits[:-1]) / 100 if digits.endswith("%") else float(digits)
    if not math.isfinite(value):
        raise ValueError(text)
    return value


def check_chance(quantity: Quantity, value: float) -> None:
    if quantity.is_chance and not 0 <= value <= 1:
        raise CampaignError(
            f"{quantity.label} lies between 0 and 1; got {value:g}. Write 0.01 or 1%."
        )


def _named(text: str, output: str | None, outputs: Sequence[str]) -> str:
    if output is None and len(outputs) > 1:
        raise CampaignError(
            f"There are several outputs: {', '.join(outputs)}. Name one, as in {outputs[0]}:{text}."
        )
    if output is not None and output not in outputs:
        raise CampaignError(f"There is no output `{output}`. {suggest(output, outputs)}")
    return output or outputs[0]
