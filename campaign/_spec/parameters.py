"""The `[parameters]` section: constants, and values that follow from the inputs."""

import math
from collections.abc import Mapping
from graphlib import CycleError, TopologicalSorter
from typing import Any

import numpy as np
from numpy.typing import NDArray

from emulators import Expression, Input, InputError

Parameters = Mapping[str, Any]  # each is a constant, or a table that holds an `expression`
Columns = dict[str, NDArray[Any]]


class ParameterError(Exception):
    """A parameter's name, and why it cannot be worked out."""


def checked_parameter(value: object) -> object:
    if isinstance(value, dict):
        if value.keys() != {"expression"} or not isinstance(value["expression"], str):
            raise ValueError(
                'a table takes one key, as in { expression = "0.1 / x" }. '
                "What varies on its own belongs under [inputs]"
            )
    elif not isinstance(value, str | int | float):
        raise ValueError(
            f'must be a number, text, true, false or {{ expression = "…" }}, got {value!r}'
        )
    elif "\0" in str(value) or (isinstance(value, float) and not math.isfinite(value)):
        raise ValueError(f"must be a finite number or plain text, got {value!r}")
    return value


def expressions(parameters: Parameters, inputs: Mapping[str, Input]) -> dict[str, Expression]:
    """The derived parameters, each after those that it uses."""
    texts = {name for name, kind in inputs.items() if str in map(type, kind.choices)}
    texts |= {name for name, value in parameters.items() if isinstance(value, str)}
    parsed = {}
    for name, entry in parameters.items():
        if isinstance(entry, dict):
            try:
                parsed[name] = Expression(entry["expression"], [*inputs, *parameters])
                parsed[name].coordinates({})  # which refuses a function of curves
            except InputError as error:
                raise ParameterError(name, str(error)) from None
            if used := texts.intersection(parsed[name].names):
                raise ParameterError(name, f"`{min(used)}` is text. An expression takes numbers.")
    try:
        order = TopologicalSorter({name: each.names for name, each in parsed.items()})
        return {name: parsed[name] for name in order.static_order() if name in parsed}
    except CycleError as error:
        circle = error.args[1]
        fault = f"it is worked out from itself: {' → '.join(circle)}. Break the circle."
        raise ParameterError(circle[0], fault) from None


def parameter_columns(
    parameters: Parameters, inputs: Mapping[str, Input], points: Columns
) -> Columns:
    """Each parameter's value at each point, as Python's own types. An undefined one is a float."""
    size = len(next(iter(points.values())))
    values = points | {
        name: np.full(size, value, object)
        for name, value in parameters.items()
        if not isinstance(value, dict)
    }
    whole = {name for name, value in parameters.items() if isinstance(value, int)}
    whole |= {n for n, kind in inputs.items() if kind.integer or int in map(type, kind.choices)}
    for name, expression in expressions(parameters, inputs).items():
        numbers = np.broadcast_to(expression.evaluate(values), size).tolist()
        if expression.is_whole(whole):
            numbers = [int(number) if number.is_integer() else number for number in numbers]
            whole.add(name)
        values[name] = np.array(numbers, object)
    return {name: values[name] for name in parameters}
