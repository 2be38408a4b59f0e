"""The part of a parser's source that can change what it reads. Folders record its digest."""

import ast
from pathlib import Path

from campaign._simulate.digests import digest

_LOOKUPS = {"eval", "exec", "getattr", "globals", "locals", "vars"}  # they can reach any name


def normalized_source(path: Path, function: str | None = None) -> str:
    """The file without comments, docstrings and layout, and without what `function` cannot use."""
    try:
        body = ast.parse(path.read_bytes()).body
    except (SyntaxError, ValueError):
        return digest(path)
    return ascii(_as_lists(_reachable(body, function) if function else body))


def _reachable(body: list[ast.stmt], function: str) -> list[ast.stmt]:
    parts = [part for statement in body for part in _split_imports(statement)]
    names = {function}
    while True:
        kept = [part for part in parts if _only_defines(part) in (None, *names)]
        found = {node.id for part in kept for node in ast.walk(part) if isinstance(node, ast.Name)}
        if found & _LOOKUPS:
            return parts
        if found <= names:
            return kept
        names |= found


def _split_imports(statement: ast.stmt) -> list[ast.stmt]:
    if isinstance(statement, ast.Import):
        return [ast.Import([alias]) for alias in statement.names]
    if isinstance(statement, ast.ImportFrom):
        return [ast.ImportFrom(statement.module, [a], statement.level) for a in statement.names]
    return [statement]


def _only_defines(statement: ast.stmt) -> str | None:
    """The name that the statement binds, if that is all that it does."""
    match statement:
        case ast.FunctionDef(name=name, decorator_list=[]):
            return name
        case ast.Assign(targets=[ast.Name(id=name)], value=ast.Constant()):
            return name
        case ast.Import(names=[alias]) | ast.ImportFrom(names=[alias]) if alias.name != "*":
            return alias.asname or alias.name.partition(".")[0]
    return None


def _as_lists(node: object) -> object:
    """A tree as lists. The text of `ast.dump` or `ast.unparse` may change with Python."""
    if isinstance(node, list):
        return [_as_lists(item) for item in node if not _is_docstring(item)]
    if not isinstance(node, ast.AST):
        return node
    fields = {name: _as_lists(value) for name, value in ast.iter_fields(node)}
    if isinstance(node, ast.JoinedStr):  # some versions add empty pieces to an f-string
        pieces = [piece for piece in node.values if getattr(piece, "value", None) != ""]
        fields["values"] = _as_lists(pieces)
    return [type(node).__name__, *sorted(f for f in fields.items() if f[1] not in (None, []))]


def _is_docstring(node: object) -> bool:
    return isinstance(node, ast.Expr) and isinstance(node.value, ast.Constant)
