"""How far a condition is from turning: a number that is positive just where it holds."""

from collections.abc import Callable
from typing import Any

import numpy as np

from emulators._core.expression.syntax import Call, Node
from emulators._core.types import Array

_SIDES = {">": 1, ">=": 1, "<": -1, "<=": -1}


def margin(node: Node, value_of: Callable[[Node], Any]) -> Array:
    """Of `and`, the lesser margin, and of `or` the greater. A missing side decides nothing."""
    if isinstance(node, Call) and node.function in ("and", "or"):
        pick = np.fmin if node.function == "and" else np.fmax
        return np.asarray(pick(*(margin(side, value_of) for side in node.arguments)))
    if isinstance(node, Call) and node.function == "not":
        return -margin(node.arguments[0], value_of)
    truth = value_of(node)
    plain = np.sign(np.abs(truth)) - 0.5
    if not isinstance(node, Call) or node.function not in _SIDES:
        return np.asarray(plain)
    gap = _SIDES[node.function] * np.subtract(*map(value_of, node.arguments))
    finite = np.isfinite(gap)
    if not (others := abs(gap[finite & (gap != 0)])).size:
        return np.asarray(plain)
    if (gap == 0).any():  # the edge goes halfway between a tie and the nearest other value
        gap = gap + others.min() / (2 if "=" in node.function else -2)
    return np.asarray(np.where(finite, gap / _scatter(np.atleast_1d(gap)), plain))


def _scatter(gap: Array) -> float:
    """The typical deviation along the last axis; or if there is none, the size of the gaps."""
    finite = np.isfinite(gap)
    counts, values = finite.sum(axis=-1, keepdims=True), np.where(finite, gap, 0)
    deviations = (values - values.sum(axis=-1, keepdims=True) / np.maximum(counts, 1))[finite]
    scatter, size = np.sqrt(np.mean(deviations**2)), abs(gap[finite]).mean()
    return float(scatter if scatter > 1e-9 * size else size)
