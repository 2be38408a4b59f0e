"""The expression language: `syntax` reads the text, and `functions` does the arithmetic."""

from collections.abc import Collection, Mapping
from typing import Any

import numpy as np

from emulators._core.curve import Curve
from emulators._core.errors import InputError, as_numbers, suggestion
from emulators._core.expression import functions
from emulators._core.expression.margins import margin
from emulators._core.expression.syntax import Call, Name, Node, calls, parse
from emulators._core.types import Array


class Expression:
    """A formula of named numbers and curves, such as ``max(ill) > 60 and day <= 8``.

    It has numbers, names, ``+ - * / // % **`` (or ``^``), comparisons, ``and``, ``or``, ``not``,
    the usual mathematical functions, and ``where(condition, a, b)``. A curve is reduced to a number
    by ``max``, ``min``, ``argmax``, ``argmin``, ``mean``, ``integral``, or ``ill(30)`` for its
    value at a coordinate. True is 1 and false is 0. It can run no other code.

    Parameters
    ----------
    text : str
        At most 2,000 characters and 400 numbers, names and signs, nested at most 40 deep.
        Put backticks around a name such as ``peak-temp``, unless the text is just that name.
    names : collection of str, optional
        The names that it may use. They win over the language's own, such as ``pi``. By default
        any name will do.

    Attributes
    ----------
    text : str
        The text, without surrounding space.
    names : tuple of str
        The names that it uses, in order of appearance.
    name : str or None
        The name, if the expression is nothing else.
    is_condition : bool
        Whether its value is true or false, so that its mean is a chance.
    has_pole : bool
        Whether ordinary values can make it infinite, as 0 does in ``a / b`` and ``log(a)``.

    Raises
    ------
    InputError
        If the text is too long, cannot be read, or uses an unknown name.

    Examples
    --------
    >>> from emulators import Curve, Expression
    >>> ill = Curve([0, 10, 20], [[2, 80, 10], [2, 0, 0]])
    >>> Expression("max(ill) > limit").evaluate({"ill": ill, "limit": 60})
    array([1., 0.])
    """

    def __init__(self, text: str, names: Collection[str] | None = None) -> None:
        if not isinstance(text, str):
            raise InputError(f"An expression must be text, such as 'a / b'; got {text!r}.")
        self.text = text if text in (names or ()) else text.strip()
        self._tree = Name(self.text) if self.text in (names or ()) else parse(self.text)
        self.names = tuple(dict.fromkeys(self._used(self._tree, names)))
        self.name = self.names[0] if self.names and isinstance(self._tree, Name) else None
        self.is_condition = (
            isinstance(self._tree, Call) and self._tree.function in functions.CONDITIONS
        )
        self.has_pole = not functions.WITH_POLES.isdisjoint(calls(self._tree))

    def __repr__(self) -> str:
        return f"Expression({self.text!r})"

    def __str__(self) -> str:
        return self.text

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Expression) and self._tree == other._tree

    def __hash__(self) -> int:
        return hash(self._tree)

    def evaluate(self, values: Mapping[str, Any]) -> Any:
        """Work it out for any number of runs at once.

        Parameters
        ----------
        values : mapping
            For each name, a number, an array with one number per run, or a `Curve` whose values
            have one more axis. The arrays broadcast against each other.

        Returns
        -------
        float, ndarray or Curve
            A `Curve` if no function reduces the curves to a number. It is NaN where a value that
            it needs is NaN, or where it is undefined, as ``log(-1)`` is. A reduction uses the
            steps that a run has.
        """
        if missing := [name for name in self.names if name not in values]:
            raise self._unknown(missing[0], values)
        try:
            with np.errstate(all="ignore"):
                result = self._value(self._tree, values)
        except InputError as error:
            raise InputError(f"In `{self.text}`: {error}") from None
        return result if isinstance(result, Curve) else result[()]

    def margin(self, values: Mapping[str, Any]) -> Any:
        """Tell how far a condition on numbers is from turning, in each run.

        Parameters
        ----------
        values : mapping
            As for `evaluate`, with the replicates of a point along the arrays' last axis.

        Returns
        -------
        ndarray
            Positive where the condition holds and negative where it does not. It is the gap of the
            comparison that decides, in standard deviations of that gap between replicates.
        """
        self.evaluate(values)  # which names any fault
        with np.errstate(all="ignore"):
            return margin(self._tree, lambda node: self._value(node, values))

    def coordinates(self, curves: Mapping[str, Any]) -> Array | None:
        """Check it against the kinds of its names, before there is any run.

        Parameters
        ----------
        curves : mapping
            The coordinates of each name that is a curve. Other names are numbers.

        Returns
        -------
        ndarray or None
            The coordinates of the result if that is a curve, and None if it is a number.
        """
        result = self.evaluate(
            {
                name: Curve(curves[name], np.ones(len(curves[name]))) if name in curves else np.nan
                for name in self.names
            }
        )
        return result.coordinates if isinstance(result, Curve) else None

    def is_whole(self, names: Collection[str] = ()) -> bool:
        """Tell whether it counts something, as ``round(x)`` and ``2 * cells + 1`` do.

        Parameters
        ----------
        names : collection of str, optional
            The names whose values are whole numbers.

        Returns
        -------
        bool
            True if it rounds, or combines whole numbers with no ``/``. A negative power can still
            give a fraction.

        Examples
        --------
        >>> emulators.Expression("2 * cells + ceil(x)").is_whole(["cells"])
        True
        """

        def is_whole(node: Node) -> bool:
            if isinstance(node, float):
                return node.is_integer()
            if isinstance(node, Name):
                return node.name in names
            return node.function in functions.ALWAYS_WHOLE or (
                node.function in functions.KEEPING_WHOLE and all(map(is_whole, node.arguments))
            )

        return is_whole(self._tree)

    def _used(self, node: Node, known: Collection[str] | None) -> list[str]:
        if isinstance(node, float):
            return []
        if isinstance(node, Name):
            name, inner, built_in = node.name, [], node.name in functions.CONSTANTS
        else:
            name, built_in = node.function, node.function in functions.NAMES
            inner = [used for part in node.arguments for used in self._used(part, known)]
            # A user's curve named `mean` is read by mean(30), which leaves mean(ill) its meaning.
            if built_in and not (name in (known or ()) and len(node.arguments) == 1 and not inner):
                functions.check_count(name, len(node.arguments))
                return inner
        if name in (known or ()) or (known is None and not built_in):
            return [name, *inner]
        if built_in:
            return inner
        raise self._unknown(name, known or ())

    def _unknown(self, name: str, known: Collection[str]) -> InputError:
        hint = suggestion(name, [*known, *functions.FUNCTIONS, *functions.REDUCTIONS])
        if quoted := [other for other in known if other in self.text and name in other]:
            hint = hint if quoted[0].isidentifier() else f" Put `{quoted[0]}` in backticks."
        listed = f" The names are {', '.join(known)}." if known else ""
        return InputError(f"In `{self.text}`: {name!r} is unknown.{hint}{listed}")

    def _value(self, node: Node, values: Mapping[str, Any]) -> functions.Value:
        if isinstance(node, float):
            return np.asarray(node)
        if isinstance(node, Name):
            if node.name not in self.names:
                return np.asarray(functions.CONSTANTS[node.name])
            value = values[node.name]
            return value if isinstance(value, Curve) else as_numbers(repr(node.name), value)
        name, arguments = node.function, [self._value(part, values) for part in node.arguments]
        is_curve = name in self.names and isinstance(values[name], Curve)
        if is_curve and len(node.arguments) == 1 and not isinstance(arguments[0], Curve):
            return functions.value_at(name, values[name], arguments[0])
        if name not in functions.NAMES:
            raise InputError(
                f"{name!r} takes one number, a coordinate."
                if is_curve
                else f"{name!r} is no curve or function. To multiply, write {name} * (…)."
            )
        return functions.apply(name, arguments)
