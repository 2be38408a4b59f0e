"""Outputs that an `expression` works out from other outputs and from inputs."""

from collections.abc import Collection, Mapping
from graphlib import CycleError, TopologicalSorter
from typing import Any

from emulators import Expression, InputError

Outputs = Mapping[str, Mapping[str, Any]]  # the entries of `[outputs]`

_ANY_COORDINATE = (-1e150, 1e150)
_LONGEST_CHAIN = 50  # of outputs that are each worked out from the one before


def derived_outputs(outputs: Outputs) -> dict[str, str]:
    """The text of each output's expression, where it has one."""
    return {name: entry["expression"] for name, entry in outputs.items() if "expression" in entry}


def parse_expression(text: str, declared: Collection[str]) -> Expression:
    """Read an expression that may also name what a function returns and no file declares."""
    return Expression(text, [*declared, *(() if text in declared else Expression(text).names)])


def curves_among(outputs: Outputs) -> dict[str, str]:
    """The outputs that are curves, derived ones included, and what each one runs along."""
    curves = {name: _coordinate_name(entry) for name, entry in outputs.items() if "along" in entry}
    for name, expression in _in_order(outputs).items():
        if along := coordinate_of(expression, curves):
            curves[name] = along
    return curves


def _coordinate_name(entry: Mapping[str, Any]) -> str:
    along = entry["along"] if isinstance(entry["along"], str) else "coordinate"
    return along.rpartition("/")[2] if "dataset" in entry else along


def coordinate_of(expression: Expression, curves: Mapping[str, str]) -> str | None:
    """What the expression's value runs along, or None if it is a number."""
    if expression.coordinates(dict.fromkeys(curves, _ANY_COORDINATE)) is None:
        return None
    return next(curves[name] for name in expression.names if name in curves)


def first_fault(outputs: Outputs, names: Collection[str] | None) -> tuple[str, str] | None:
    """A derived output that cannot be worked out, and why. `names` are all that it may use."""
    name = ""
    try:
        for name, text in derived_outputs(outputs).items():
            used = (Expression(text, names) if names else parse_expression(text, outputs)).names
            if streams := [other for other in used if outputs.get(other, {}).get("stream")]:
                return name, stream_fault(streams[0])
        curves = {name: "" for name, entry in outputs.items() if "along" in entry}
        chains: dict[str, int] = {}
        for name, expression in _in_order(outputs).items():
            chains[name] = 1 + max((chains.get(n, 0) for n in expression.names), default=0)
            if chains[name] > _LONGEST_CHAIN:
                return name, f"it ends a chain of over {_LONGEST_CHAIN} expressions. Merge some."
            if coordinate_of(expression, curves) is not None:
                curves[name] = ""
    except CycleError as error:
        circle = error.args[1]
        return circle[0], f"it is worked out from itself: {' → '.join(circle)}. Break the circle."
    except InputError as error:
        return name, str(error)
    return None


def stream_fault(name: str) -> str:
    return (
        f"`{name}` is a stream, with many samples in each run, so an expression cannot use it. "
        "If it is a curve, give it `along` under [outputs]."
    )


def _in_order(outputs: Outputs) -> dict[str, Expression]:
    """The derived outputs, each after those that it uses."""
    parsed = {n: parse_expression(text, outputs) for n, text in derived_outputs(outputs).items()}
    order = TopologicalSorter({name: each.names for name, each in parsed.items()}).static_order()
    return {name: parsed[name] for name in order if name in parsed}
