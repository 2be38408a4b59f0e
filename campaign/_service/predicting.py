"""Parse and answer a request for predictions."""

import asyncio
import math
from functools import partial
from typing import Annotated, Any, Self, TypeVar

import numpy as np
from fastapi import HTTPException
from pydantic import BaseModel, ConfigDict, Field, ValidationError, model_validator

from campaign._decide.quantities import (
    USUAL_QUANTILES,
    Quantity,
    evaluate,
    past_reach,
    quantities_of,
)
from campaign._decide.whole_runs import as_curve
from campaign._util.errors import CampaignError
from emulators import Emulator, InputError, Law

MAX_POINTS = 10_000
MAX_QUESTIONS = 100  # quantiles, thresholds and quantities together
_CELLS = 160
_TAIL = 0.001  # of the probability, left out at each end of a drawn density

Model = TypeVar("Model", bound=BaseModel)
Point = dict[str, float | str]
Numbers = Annotated[tuple[float, ...], Field(max_length=MAX_QUESTIONS)]
Texts = Annotated[
    tuple[Annotated[str, Field(max_length=2100)], ...], Field(max_length=MAX_QUESTIONS)
]
Levels = Annotated[tuple[Annotated[float, Field(ge=0, le=1)], ...], Field(max_length=MAX_QUESTIONS)]


class Query(BaseModel):
    """Give either `at` or `points`."""

    model_config = ConfigDict(extra="forbid", strict=True, allow_inf_nan=False)

    at: Point | None = Field(None, description="One point: a value for each input, by name.")
    points: list[Point] | None = Field(
        None, min_length=1, max_length=MAX_POINTS, fail_fast=True, description="A batch of points."
    )
    output: str | None = Field(
        None, description="An output or an expression, if there are several."
    )
    quantiles: Levels = USUAL_QUANTILES
    below: Numbers = Field((), description="Thresholds y, for P(Y ≤ y).")
    above: Numbers = Field((), description="Thresholds y, for P(Y > y).")
    of: Texts = Field(
        (), description="Further quantities, such as `cvar0.99`, `max(ill):q0.9` or `a > b`."
    )
    widen: bool = Field(False, description="Include the emulator's own error in the law.")
    band: bool = Field(False, description="With `at`: add each answer's 90% band.")
    density: bool = Field(False, description="With `at`: add the density, for drawing.")

    @model_validator(mode="after")
    def _is_one_kind(self) -> Self:
        if (self.at is None) == (self.points is None):
            raise ValueError('give either "at": {name: value, …} or "points": [{name: value, …}]')
        if self.points and (self.band or self.density):
            raise ValueError("`band` and `density` are for one point, given as `at`")
        if self.band and self.widen:
            raise ValueError("`band` and `widen` both count the emulator's error; choose one")
        if sum(map(len, (self.quantiles, self.below, self.above, self.of))) > MAX_QUESTIONS:
            raise ValueError(f"the limit is {MAX_QUESTIONS} quantiles and thresholds in all")
        return self


def parse(body: bytes, model: type[Model]) -> Model:
    try:
        return model.model_validate_json(body)
    except ValidationError as error:
        first = error.errors(include_input=False, include_url=False)[0]
        steps = [str(step)[:80] for step in first["loc"] if step not in ("float", "str")]
        message = first["msg"].removeprefix("Value error, ")
        if first["type"] == "extra_forbidden":
            message = f"unknown key. Choose from: {', '.join(model.model_fields)}"
        status = 400 if first["type"] == "json_invalid" else 422
        raise HTTPException(status, f"{'.'.join(steps) or 'body'}: {message}.") from None


def answer(emulator: Emulator, query: Query, asked: tuple[Quantity, ...] = ()) -> dict[str, Any]:
    """Answer a query, or the quantities `asked`, with numbers for `at` and lists for `points`."""
    quantities = asked or _quantities(emulator, query)
    names = [quantity.key for quantity in quantities]
    x: list[Any] = query.points or [query.at]
    outside = _outside(emulator, x)
    law: Any = emulator.predict(x, widen=query.widen)
    table = evaluate(quantities, law)
    values = table.swapaxes(0, 1).tolist() if query.points else table[0].tolist()
    answers = {**dict(zip(names, values, strict=True)), "outside": outside}
    answers |= _rare(quantities, table, emulator)
    if curve := as_curve(emulator):  # which has no band and no density
        return answers | {"along": curve.along, "coordinates": law.coordinates.tolist()}
    if query.band:
        ends = np.vstack(emulator.band(x, partial(evaluate, quantities))).T.tolist()
        answers["band"] = dict(zip(names, ends, strict=True))
    if query.density:
        answers["density"] = _density(law)
    return answers


class Batcher:
    """Answers, in one call, the single predictions that arrive in one turn of the event loop.

    Most of a prediction's cost is NumPy's overhead per call, so twenty cost little more than one.
    There is no delay to fill a batch: a single request is answered in the next turn.
    """

    def __init__(self) -> None:
        self._waiting: dict[_BatchKey, list[_Waiter]] = {}

    async def answer(self, emulator: Emulator, query: Query) -> dict[str, Any]:
        outside = _outside(emulator, query.at)  # a bad point must not fail the whole batch
        loop = asyncio.get_running_loop()
        # A column that mixed text with numbers would turn into text, and "2.0" is not choice 2.
        texts = frozenset(n for n, value in (query.at or {}).items() if isinstance(value, str))
        key = emulator, _quantities(emulator, query), query.widen, texts
        if key not in self._waiting:
            self._waiting[key] = []
            loop.call_soon(self._flush, key)
        future = loop.create_future()
        self._waiting[key].append((query.at, future))
        return {**await future, "outside": outside}

    def _flush(self, key: "_BatchKey") -> None:
        emulator, quantities, widen, _ = key
        waiting = [w for w in self._waiting.pop(key) if not w[1].done()]
        try:
            law = emulator.predict([point for point, _ in waiting], widen=widen)
            table = evaluate(quantities, law)
        except Exception as error:
            for _, future in waiting:
                future.set_exception(error)
            return
        names = [quantity.key for quantity in quantities]
        for (_, future), row in zip(waiting, table, strict=True):
            answers = dict(zip(names, row.tolist(), strict=True))
            future.set_result(answers | _rare(quantities, row[None], emulator))


def _rare(quantities: tuple[Quantity, ...], table: Any, emulator: Emulator) -> dict[str, Any]:
    keys = past_reach(quantities, table, emulator)
    return {"past_reach": keys} if keys else {}


_BatchKey = tuple[Emulator, tuple[Quantity, ...], bool, frozenset[str]]
_Waiter = tuple[Any, "asyncio.Future[dict[str, Any]]"]


def describe(quantities: list[Quantity], keys: list[str]) -> list[dict[str, Any]]:
    """Say which answer belongs to each text in `of`, so that a client need not parse any."""
    return [
        {"key": key, "label": quantity.label, "is_chance": quantity.is_chance}
        for quantity, key in zip(quantities, keys, strict=True)
    ]


def _quantities(emulator: Emulator, query: Query) -> tuple[Quantity, ...]:
    output = emulator.info.get("output", "y")
    return quantities_of(output, query.quantiles, query.below, query.above, parsed(output, query))


def parsed(output: str, query: Query) -> list[Quantity]:
    try:
        return [Quantity.parse(text, [output]) for text in query.of]
    except CampaignError as error:
        raise HTTPException(422, f"of: {error}"[:2000]) from None


def _outside(emulator: Emulator, x: Any) -> tuple[str, ...]:
    """Check the points, and name the inputs in which they leave the design."""
    try:
        return emulator.outside(x)
    except InputError as error:
        raise HTTPException(422, str(error)[:2000]) from None


def _density(law: Law) -> dict[str, Any]:
    """Return the mean density in each of a row of equal cells, so that a point mass is visible.

    A whole-number output gets one cell for each value.
    """
    low, high = law.ppf([_TAIL, 1 - _TAIL])[0]
    if not math.isfinite(high - low):
        raise HTTPException(422, "at: this point is too far outside the design to have a density.")
    whole = law.integer
    if whole:
        step = np.ceil((high - low + 1) / _CELLS)
        edges = low - 0.5 + step * np.arange(math.ceil((high - low + 1) / step) + 1)
    else:
        width = (high - low) or abs(low) / 100 or 1.0
        margin = max(width / 50, abs(low) * 1e-12)
        edges = np.linspace(low - margin, high + margin, _CELLS + 1)
    pdf = np.diff(law.cdf(edges)[0]) / np.diff(edges)
    return {"y": ((edges[1:] + edges[:-1]) / 2).tolist(), "pdf": pdf.tolist(), "whole": whole}
