"""The `[inputs]` section."""

import math
from dataclasses import replace
from typing import TYPE_CHECKING, Annotated, Any, Self

from pydantic import AfterValidator, Field, model_validator

from campaign._spec.section import Section, check_order
from campaign._util.words import suggest
from emulators import Input

if TYPE_CHECKING:
    from campaign._spec.marginal import Marginal

Positive = Annotated[float, Field(gt=0)]

_NEEDS = {
    **dict.fromkeys(("normal", "lognormal", "gumbel", "gamma"), ("mean", "std")),
    "beta": ("mean", "std", "low", "high"),
    "triangular": ("mode", "low", "high"),
    "uniform": ("low", "high"),
    "weibull": ("shape", "scale"),
}
_PARAMETERS = ("mean", "std", "mode", "shape", "scale", "parameters")


class InputTable(Section):
    """How a file writes an input. Once checked, it becomes an `emulators.Input`."""

    low: float | None = None
    high: float | None = None
    log: bool = False
    integer: bool = False
    choices: list[str] | list[int] | list[float] | None = None
    weights: list[Annotated[float, Field(ge=0)]] | None = None
    distribution: str | None = None
    mean: float | None = None
    std: Positive | None = None
    mode: float | None = None
    shape: Positive | None = None
    scale: Positive | None = None
    parameters: dict[str, float] | None = None
    was: str | int | float | None = None

    @model_validator(mode="before")
    @classmethod
    def _from_pair(cls, value: object) -> object:
        if isinstance(value, list) and len(value) == 2 and not isinstance(value[0], str):
            return {"low": value[0], "high": value[1]}
        if not isinstance(value, dict):
            raise ValueError(
                "must be [low, high], { low = …, high = … } or { choices = […] }, "
                f"got {value!r}"
            )
        return value

    @model_validator(mode="after")
    def _is_one_kind(self) -> Self:
        if self.choices is not None:
            self._check_choices(self.choices)
        elif self.weights is not None:
            raise ValueError("`weights` belongs to `choices`. Add those, or remove it")
        elif self.distribution is not None:
            self._check_distribution(self.distribution)
        else:
            self._check_range()
        if self.was is not None:
            self._check_was(self.was)
        return self

    def input(self) -> Input:
        if self.distribution not in (None, "uniform"):
            return self.marginal().input
        return Input(**self.model_dump(include={*vars(Input())}, exclude_none=True))

    def marginal(self) -> "Marginal":
        from campaign._spec.marginal import Marginal  # SciPy is slow to import

        if self.choices:
            return Marginal.among(tuple(self.choices), self.weights)
        if not self.distribution:
            return Marginal.uniform(self.input())
        if self.distribution == "uniform":
            return replace(Marginal.uniform(self.input()), is_uniform=False)
        given = self.parameters or self.model_dump(include={*_PARAMETERS}, exclude_none=True)
        given.pop("parameters", None)
        log = self.log if "log" in self.model_fields_set else None
        return Marginal.named(self.distribution, given, self.low, self.high, log, self.integer)

    def _check_was(self, was: str | float) -> None:
        if self.choices:
            if was not in self.choices:
                raise ValueError(f"`was` is {was!r}, which is none of the `choices`. Add it there")
        elif isinstance(was, str) or (self.integer and was % 1):
            raise ValueError(f"`was` must be a {'whole ' * self.integer}number, got {was!r}")
        elif self.log and was <= 0:
            raise ValueError(f"`log` needs `was` above 0, got {was:g}. Drop `log`")

    def _check_choices(self, choices: list[Any]) -> None:
        if self.model_fields_set - {"choices", "weights", "was"}:
            raise ValueError("`choices` takes no other key but `weights` and `was`. Remove those")
        if not choices or len(set(choices)) < len(choices):
            raise ValueError("`choices` must list one or more values, each once")
        if self.weights is not None and (
            len(self.weights) != len(choices) or not any(self.weights)
        ):
            raise ValueError(f"give {len(choices)} `weights`, one for each choice, and not all 0")

    def _check_distribution(self, name: str) -> None:
        is_scipy = name.startswith("scipy.")
        if name not in _NEEDS and not is_scipy:
            hint = suggest(name, _NEEDS).removesuffix(".")
            raise ValueError(f"there is no distribution `{name}`. {hint}")
        needs = ("parameters",) if is_scipy else _NEEDS[name]
        given = {key for key in (*_PARAMETERS, *needs) if getattr(self, key) is not None}
        if given - {*needs} or not (is_scipy or given == {*needs}):
            keys = ", ".join(f"`{key}`" for key in needs)
            raise ValueError(f"a {name} distribution takes {keys}. Give just those")
        check_order(self.low, self.high)
        if name == "uniform":
            self._check_range()

    def _check_range(self) -> None:
        if stray := self.model_fields_set & {*_PARAMETERS}:
            raise ValueError(f'`{min(stray)}` needs a distribution, as in distribution = "normal"')
        if self.low is None or self.high is None:
            raise ValueError("give both `low` and `high`, or `choices`")
        check_order(self.low, self.high)
        if self.log and self.low <= 0:
            raise ValueError(
                f"`log` needs a low above 0, got {self.low:g}. Raise it, or drop `log`"
            )
        if math.isinf(self.high / self.low if self.log else self.high - self.low):
            raise ValueError("the range is too wide for floating point. Narrow it")
        if self.integer and not all(
            b.is_integer() and abs(b) <= 2**53 for b in (self.low, self.high)
        ):
            raise ValueError("an integer input needs whole numbers, up to 2**53, as its bounds")


CheckedInput = Annotated[InputTable, AfterValidator(InputTable.input)]


def has_distribution(table: object) -> bool:
    """Whether an input's table, as the file has it, asks for more than equal chances."""
    return isinstance(table, dict) and bool(table.keys() & {"distribution", "weights"})


def input_tables(inputs: dict[str, Input]) -> dict[str, dict[str, Any]]:
    """Each input as a campaign file writes it. `Input(**table)` is the inverse."""
    return {
        name: {"choices": list(kind.choices)}
        if kind.choices
        else {key: value for key, value in vars(kind).items() if value or key in ("low", "high")}
        for name, kind in inputs.items()
    }
