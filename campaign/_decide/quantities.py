"""Quantities, such as `gain:q0.99`: numbers that describe an output's or an expression's law.

`predict`, the HTTP API, `sensitivity`, `optimize` and `refine` all parse and evaluate them here.
"""

import contextlib
import math
import re
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from itertools import groupby
from typing import Self

import numpy as np

from campaign._decide.statistics import statistic
from campaign._emulate.current import TRUE_ABOVE
from campaign._plan.space import Columns, Floats
from campaign._spec.derived import parse_expression
from campaign._util.errors import CampaignError
from campaign._util.words import suggest
from emulators import CurveLaw, Emulator, Expression, InputError, Law

USUAL_QUANTILES = (0.05, 0.5, 0.95)
FAN_LEVELS = (0.05, 0.25, 0.5, 0.75, 0.95)

_QUANTITY = re.compile(
    r"(?:(?P<output>[^:]+):)?"
    r"(?:(?P<moment>mean|std)|(?P<tail>q|cvar)(?P<level>[^:]+)"
    r"|(?P<side>below|above):(?P<edge>[^:]+)"
    r"|(?P<window>between|outside):(?P<low>[^:]+):(?P<high>[^:]+))"
)
_LIMIT = re.compile(r"(.+)(<=?|>=?|≤|≥)([^<>≤≥=]+)")
_COMPARISON = re.compile(r"(?P<left>.+?)\s*(?P<sign><=?|>=?|≤|≥)\s*(?P<edge>[-+.\w]+)")
_KINDS = ("mean", "std", "q", "cvar", "below", "above", "between", "outside")
_EXAMPLES = "mean, std, q0.99, cvar0.99, below:0, above:0, between:1:2 or outside:1:2"


@dataclass(frozen=True)
class Quantity:
    """A statistic of one output's law.

    `kind` is one of `_KINDS`, and `numbers` holds a quantile's level or a probability's thresholds.
    `output` may be an expression. `optimize` also uses the kind `input`, for one of inputs alone.
    A `condition` is the text of a chance that was asked for as, say, `peak > 60`.
    """

    output: str
    kind: str = "mean"
    numbers: tuple[float, ...] = ()
    condition: str = ""

    @classmethod
    def parse(
        cls,
        text: str,
        outputs: Sequence[str] | None,
        output: str | None = None,
        inputs: Sequence[str] = (),
        *,
        or_input: bool = False,
    ) -> Self:
        """Read text such as `q0.99` or `max(ill):below:0`. An expression alone is its mean.

        `output` is the default for text that names none. If `outputs` is None, as it is before a
        function's first run, any name is accepted, but not alone: `average` is likelier a slip.
        An expression may use the numeric `inputs`, and with `or_input` it may use nothing else.
        """
        text = str(text).strip()
        match = _QUANTITY.fullmatch(text)
        if text in (outputs if outputs is not None else [output or "y"]):
            return cls(text)
        if or_input and text in inputs and not (match and match["moment"]):
            return cls(text, "input")
        if (found := _statistic_in(text, match)) is not None:
            subject, kind, numbers = (match and match["output"]) or output, *found
        elif ":" not in text and not re.fullmatch(r"[\w.]*", text):
            subject, kind, numbers = text, "mean", ()
        else:
            other = " A numeric input will do too." if or_input else ""
            example = outputs[0] if outputs else text[:200] if text.isidentifier() else "y"
            raise CampaignError(
                f"`{text[:200]}` is no quantity. Give {_EXAMPLES}; to pick an output or an "
                f"expression, put it first, as in {example}:mean.{other} "
                + suggest(text[:200], [*(outputs or ()), *(inputs if or_input else ())])
            )
        expression = _expression(subject or _only_output(text, outputs), outputs, inputs)
        if set(expression.names) <= set(inputs):
            if or_input and found is None and expression.names and not expression.is_condition:
                return cls(expression.name or expression.text, "input")
            raise CampaignError(f"`{expression}` uses no output. Name one of {outputs}.")
        if not expression.is_condition:
            return cls(expression.name or expression.text, kind, numbers)
        if kind != "mean":
            raise CampaignError(f"`{expression}` is true or false. Give it alone, for its chance.")
        return cls(*_as_threshold(expression, inputs), condition=expression.text)

    @property
    def subject(self) -> str:
        """What it is a statistic of, as the user put it."""
        return self.condition or self.output

    @property
    def is_joined(self) -> bool:
        """Whether it is the chance of a condition that is no threshold on one value."""
        return self.output == self.condition

    def __str__(self) -> str:
        if self.kind == "input" or self.condition:
            return self.subject
        numbers = ":".join(f"{value * (abs(value) > 1e-320) + 0:.15g}" for value in self.numbers)
        return f"{self.output}:{self.kind}{':' * self.is_chance}{numbers}"

    @property
    def key(self) -> str:
        """Its name in a prediction, such as `q0.99`: without the output, and with every digit."""
        if self.condition:
            return "mean"
        numbers = ":".join(repr(float(value)).removesuffix(".0") for value in self.numbers)
        return f"{self.kind}{':' * self.is_chance}{numbers}"

    @property
    def label(self) -> str:
        """Its name for a reader, such as `99% quantile of gain`."""
        y, (first, *rest) = self.output, [f"{value:.15g}" for value in self.numbers] or [""]
        if self.kind == "input":
            return y
        if self.condition:
            return f"P({self.condition})"
        if self.kind == "cvar":
            level = self.numbers[0]
            side = "above" if level >= 0.5 else "below"
            return f"mean {side} the {100 * level:.10g}% quantile of {y}"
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

    def of(self, law: Law | CurveLaw) -> Floats:
        """Return its value at each of the law's points, and for a curve at each step."""
        return statistic(law, self.kind, *self.numbers)

    def of_inputs(self, x: Columns) -> Floats:
        """Return the value of a quantity of the kind `input`."""
        return np.asarray(Expression(self.output, x).evaluate(x))


def quantities_of(
    output: str,
    quantiles: Iterable[float] = (),
    below: Iterable[float] = (),
    above: Iterable[float] = (),
    others: Iterable[Quantity] = (),
) -> tuple[Quantity, ...]:
    """List what a prediction of `output` reports: mean, std, then the rest, grouped by kind.

    Of a condition, it reports only the chance.
    """
    others = [quantity for quantity in others if quantity.subject == output]
    if others and others[0].condition:
        return (others[0],)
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
    found += others
    return tuple(sorted(dict.fromkeys(found), key=lambda quantity: _KINDS.index(quantity.kind)))


def evaluate(quantities: Sequence[Quantity], law: Law | CurveLaw) -> Floats:
    """Return Q quantities at the law's T points, as (T, Q), or for a curve as (T, Q, K)."""
    if isinstance(law, CurveLaw):
        return np.stack([quantity.of(law) for quantity in quantities], axis=1)
    # Asked row by row, a law does not warn of rare answers: `past_reach` names them instead.
    columns = [
        statistic(law, kind, *np.array([[quantity.numbers] for quantity in alike], float).T)
        for kind, alike in groupby(quantities, key=lambda quantity: quantity.kind)
    ]
    return np.column_stack(columns)


def past_reach(quantities: Sequence[Quantity], values: Floats, emulator: Emulator) -> list[str]:
    """Return the keys of the quantities whose `values` (T, K) are rarer than the runs can show."""
    rarest, keys = emulator.info.get("rarest_chance", 0), []
    low, high = emulator.bounds
    values = values.swapaxes(1, -1).reshape(-1, len(quantities))  # a curve's steps count as points
    for quantity, column in zip(quantities, values.T, strict=True):
        if not quantity.is_chance:
            column = np.array(quantity.numbers)  # a level, if it has one
        tails = np.minimum(column, 1 - column)
        # Only a declared bound makes a chance of exactly 0 or 1 certain.
        if not (quantity.is_chance and any(low < edge < high for edge in quantity.numbers)):
            tails = tails[tails > 0]
        if rarest and (tails < rarest).any():
            keys.append(quantity.key)
    return keys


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
        match = _LIMIT.fullmatch(str(text).strip())  # the last comparison is the limit
        try:
            bound = number(match[3] if match else "")
        except ValueError:
            raise CampaignError(
                f"`{text}` is no limit. Write it in quotes, as 'below:0 <= 1%' or 'mean >= 5'."
            ) from None
        assert match is not None
        quantity = Quantity.parse(match[1], outputs, output, inputs, or_input=True)
        if quantity.condition and _is_unfinished(match[1].strip(), match[3].strip()):
            raise CampaignError(
                f"`{text}` is a condition, and no limit. Bound its chance: '({text}) >= 95%'."
            )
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


def _is_unfinished(condition: str, bound: str) -> bool:
    """Whether a limit's comparison is part of its condition: `a > 1 and b < 0.5`, `0 < y < 1`."""
    if bound.endswith("%") or condition[0] + condition[-1] == "()":
        return False
    last = re.split(r"\b(?:and|or)\b", condition)[-1]
    return not re.search("[<>≤≥=]", last) or not 0 < number(bound) < 1


def _statistic_in(text: str, match: re.Match[str] | None) -> tuple[str, tuple[float, ...]] | None:
    """The kind and the numbers of the statistic that the text ends with, if it names one."""
    if match is None:
        return None
    try:
        numbers = tuple(map(number, filter(None, match.group("level", "edge", "low", "high"))))
    except ValueError:
        return None
    if match["level"] and not 0 < numbers[0] < 1:
        raise CampaignError(f"`{text}`: a quantile lies between 0 and 1, as in q0.99.")
    if match["window"] and numbers[0] >= numbers[1]:
        raise CampaignError(f"`{text}`: give the lower end first.")
    return match["moment"] or match["side"] or match["window"] or match["tail"], numbers


def _only_output(text: str, outputs: Sequence[str] | None) -> str:
    if outputs is not None and len(outputs) > 1:
        raise CampaignError(
            f"There are several outputs: {', '.join(outputs)}. Name one, as in {outputs[0]}:{text}."
        )
    return outputs[0] if outputs else "y"


def _expression(text: str, outputs: Sequence[str] | None, inputs: Sequence[str]) -> Expression:
    if outputs is not None and text not in outputs and re.fullmatch(r"\w+", text):
        raise CampaignError(f"There is no output `{text[:200]}`. {suggest(text[:200], outputs)}")
    try:
        if outputs is None:
            return parse_expression(text, inputs)
        return Expression(text, [*outputs, *inputs])
    except InputError as error:
        raise CampaignError(str(error)) from None


def _as_threshold(condition: Expression, inputs: Sequence[str]) -> tuple[str, str, tuple[float]]:
    """An output, a side and a threshold with the chance of the condition.

    `margin < 0` is a question to the law of `margin`, whose tails reach further than any draws.
    `a / b > 1` is not, since the law of `a / b` leaves out the runs in which that is infinite.
    """
    text, names = condition.text, condition.names
    with contextlib.suppress(InputError):
        while text[0] + text[-1] == "()" and Expression(text[1:-1], names) == condition:
            text = text[1:-1].strip()
    if match := _COMPARISON.fullmatch(text):
        with contextlib.suppress(ValueError, InputError):
            left, edge = Expression(match["left"], names), number(match["edge"])
            is_whole = Expression(f"({left}){match['sign']}{match['edge']}", names) == condition
            has_law = not (left.is_condition or left.has_pole or set(left.names) <= set(inputs))
            if is_whole and has_law:
                if match["sign"] in ("<", ">=", "≥"):  # a value at the edge counts as above it
                    edge = math.nextafter(edge, -math.inf)
                side = "below" if match["sign"][0] in "<≤" else "above"
                return left.name or left.text, side, (edge,)
    return condition.text, "above", (TRUE_ABOVE,)
