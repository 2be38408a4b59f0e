"""Read an expression's text into a tree. Python's own parser would refuse a name like `lambda`."""

import re
from dataclasses import dataclass
from typing import TypeAlias

from emulators._core.errors import InputError

MOST_CHARACTERS, MOST_TOKENS, MOST_DEPTH = 2000, 400, 40

_TOKEN = re.compile(
    r"(?P<number>(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][-+]?[0-9]+)?)"
    r"|(?P<sign>\*\*|//|[<>=!]=|[-+*/%^<>≤≥(),]|(?:and|or|not)\b)"
    r"|(?P<name>[^\W\d]\w*|`[^`]+`)"
    r"|(?P<other>\S)"
)
_SPELLINGS = {"^": "**", "≤": "<=", "≥": ">="}
# How tightly each sign binds, as in Python.
_OR, _AND, _NOT, _COMPARISON, _SUM, _PRODUCT, _NEGATION, _POWER = range(1, 9)
_BINDING = {
    "or": _OR,
    "and": _AND,
    **dict.fromkeys(("<", "<=", ">", ">=", "==", "!="), _COMPARISON),
    **dict.fromkeys(("+", "-"), _SUM),
    **dict.fromkeys(("*", "/", "//", "%"), _PRODUCT),
    "**": _POWER,
}
_HINTS = {
    "=": " Compare with ==.",
    "&": " Write `and`.",
    "|": " Write `or`.",
    "!": " Write `not`.",
    ".": " A function needs no prefix: write sqrt(x).",
    "if": " Write where(condition, a, b).",
    "[": " A curve's value at a coordinate is written ill(30).",
}


@dataclass(frozen=True)
class Name:
    name: str


@dataclass(frozen=True)
class Call:
    """A function, a sign, or a curve at a coordinate."""

    function: str
    arguments: tuple["Node", ...]


Node: TypeAlias = float | Name | Call


def parse(text: str) -> Node:
    if len(text) > MOST_CHARACTERS:
        raise _too_large(f"has {len(text):,} characters", MOST_CHARACTERS)
    parser = _Parser(text)
    tree = parser.expression(0, 0)
    parser.expect("")
    return tree


def calls(node: Node) -> set[str]:
    """The functions and signs that a tree uses."""
    return {node.function}.union(*map(calls, node.arguments)) if isinstance(node, Call) else set()


def _size(node: Node) -> int:
    return 1 + sum(map(_size, node.arguments)) if isinstance(node, Call) else 1


def _too_large(what: str, most: int) -> InputError:
    return InputError(f"The expression {what}; the most is {most:,}. Shorten it.")


class _Parser:
    """Precedence climbing. A token is its kind, its text and its place; the last is empty."""

    def __init__(self, text: str) -> None:
        self._text = text
        tokens = [(str(m.lastgroup), m[0], m.start()) for m in _TOKEN.finditer(text)]
        if len(tokens) > MOST_TOKENS:
            raise _too_large(f"has {len(tokens):,} numbers, names and signs", MOST_TOKENS)
        self._tokens = [("sign", "", len(text)), *reversed(tokens)]

    @property
    def _sign(self) -> str | None:
        kind, word, _ = self._tokens[-1]
        return _SPELLINGS.get(word, word) if kind == "sign" else None

    def expression(self, binding: int, depth: int) -> Node:
        """All that binds more tightly than `binding`."""
        if depth > MOST_DEPTH:
            raise _too_large(f"is nested {depth} deep or more", MOST_DEPTH)
        left = self._operand(depth + 1)
        compared: Node | None = None
        while (sign := self._sign) in _BINDING and (own := _BINDING[sign]) > binding:
            self._tokens.pop()
            right = self.expression(_NEGATION if sign == "**" else own, depth + 1)
            if own == _COMPARISON and compared is not None:  # a < b < c
                left = Call("and", (left, Call(sign, (compared, right))))
                if (size := _size(left)) > MOST_TOKENS:  # b counts twice
                    raise _too_large(f"has {size:,} parts when written out", MOST_TOKENS)
            else:
                left = Call(sign, (left, right))
            compared = right if own == _COMPARISON else None
        return left

    def expect(self, sign: str) -> None:
        if self._sign != sign:
            raise self._error(f"`{sign}`" if sign else "a sign, such as + or *,")
        self._tokens.pop()

    def _operand(self, depth: int) -> Node:
        kind, word, _ = self._tokens[-1]
        if kind not in ("number", "name") and word not in ("(", "-", "+", "not"):
            raise self._error("a number or a name")
        self._tokens.pop()
        if kind == "number":
            return float(word)
        if kind == "name":
            name = word.strip("`")
            return Call(name, self._arguments(depth)) if self._sign == "(" else Name(name)
        if word == "not":
            return Call("not", (self.expression(_NOT, depth),))
        if word == "(":
            inner = self.expression(0, depth)
            self.expect(")")
            return inner
        return Call(word, (0.0, self.expression(_NEGATION, depth)))

    def _arguments(self, depth: int) -> tuple[Node, ...]:
        arguments: list[Node] = []
        while self._sign == ("," if arguments else "("):
            self._tokens.pop()
            arguments.append(self.expression(0, depth))
        self.expect(")")
        return tuple(arguments)

    def _error(self, wanted: str) -> InputError:
        _, word, place = self._tokens[-1]
        where = f"at character {place + 1}, where it has {word!r}" if word else "at its end"
        return InputError(
            f"Cannot read `{self._text}`: expected {wanted} {where}.{_HINTS.get(word, '')}"
        )
