"""The files that a simulator's code consists of, and the part of them that a parser uses."""

import ast
import os
import re
import shlex
import shutil
from pathlib import Path

from campaign._simulate.digests import digest
from campaign._usercode import find_module, source_file, split
from campaign._util.durable import entries

_SCRIPTS = {".py", ".sh", ".r", ".jl", ".pl", ".rb", ".m", ".awk", ".js", ".lua", ".tcl", ".jar"}
_LOOKUPS = {"eval", "exec", "getattr", "globals", "locals", "vars"}  # they can reach any name
_DECK = re.compile(r"^in\.|\.(in|inp|cir|sp|lmp|dgibi)$")
# A whole word of a shell command, plain or quoted, with any redirection before it.
_WORD = re.compile(
    r"""(>\s*)?(?<![^\s;|&(>])("[^"$`\\]+"|'[^']+'|[^\s;|&<>()'"$`\\]+)(?![^\s;|&<>)])"""
)


def function_files(reference: str, base: Path, place: str) -> list[Path]:
    first = source_file(reference, base, place)
    if first is None:
        return []
    module, _ = split(reference, place)
    if module.endswith(".py"):
        return python_files(first, [first.parent, base])
    root = first.parents[module.count(".") + (first.stem == "__init__")]
    return python_files(first, [root], None if root == base else module.partition(".")[0])


def python_files(first: Path, folders: list[Path], package: str | None = None) -> list[Path]:
    """A file and all that it imports from `folders`; of those, only `package` if one is named."""
    found = [first]
    if package is None and b"sys.path" in first.read_bytes():  # it may add a folder near itself
        folders = [*folders, *filter(Path.is_dir, entries(first.parent)), first.parent.parent]
    for path in found:
        for name, level in _imports(path):
            if level or package in (None, name.partition(".")[0]):
                search = list(path.parents[level - 1 : level]) if level else folders
                file = find_module(name, [str(folder) for folder in search])
                if file and file not in found:
                    found.append(file)
    return found


def _imports(path: Path) -> list[tuple[str, int]]:
    try:
        tree = ast.parse(path.read_bytes())
    except (SyntaxError, ValueError):
        return []  # loading it will say what is wrong
    names = []
    for node in ast.walk(tree):
        if isinstance(node, ast.Import):
            names += [(alias.name, 0) for alias in node.names]
        elif isinstance(node, ast.ImportFrom):
            prefix = f"{node.module}." if node.module else ""
            names += [(prefix + alias.name, node.level) for alias in node.names]
    return [
        (".".join(name.split(".")[:depth]), level)
        for name, level in names
        for depth in range(1, name.count(".") + 2)
    ]


def normalized_source(path: Path, function: str | None = None) -> str:
    """The file without comments, docstrings and layout, and without what `function` cannot use.

    Folders record its digest.
    """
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


class Command:
    """A command, with the programs and scripts that lie beside the campaign file named in full.

    It runs in the run's own folder, but its paths are relative to the campaign file.
    """

    def __init__(self, command: str | list[str], base: Path, staged: set[str]) -> None:
        self._base, self._staged = base, {Path(name).parts[0] for name in staged}
        self.scripts: list[Path] = []
        self.programs: dict[str, Path] = {}
        self.resolved: str | list[str]
        if isinstance(command, str):
            self.resolved = _WORD.sub(self._in_shell, command)
            _WORD.sub(self._in_shell, os.path.expandvars(command))  # only to find the files
        else:
            self.resolved = [
                _WORD.sub(self._in_shell, word)
                if _is_script_of_a_shell(command, i)
                else self._locate(word) or word
                for i, word in enumerate(command)
            ]

    def _in_shell(self, match: re.Match[str]) -> str:
        if match[1] or re.search(r"\{\{[ \t]*$", match.string[: match.start()]):
            return match[0]  # a file that is written, or a placeholder's name
        word = match[2].strip("'\"")
        if path := self._locate(word):
            return shlex.quote(path)
        if word != match[2] and re.search(r"sh\s+-\w*c\s*$", match.string[: match.start()]):
            _WORD.sub(self._in_shell, word)  # only to find the files of `sh -c "…"`
        return match[0]

    def _locate(self, word: str) -> str | None:
        parts = Path(word).parts
        if not parts or parts[0] in self._staged:
            return None
        path = self._base / os.path.expanduser(word)
        if os.path.isfile(path) and (path.suffix.lower() in _SCRIPTS or _is_program(path)):
            self.scripts.append(path)
            return str(path)
        # Any other file may be one that the command writes, such as a log.
        if os.path.isabs(word) and os.path.isfile(word) and _DECK.search(path.name):
            self.scripts.append(path)
        if "/" not in word and (program := shutil.which(word)):
            self.programs[word] = Path(program)
        return None


def _is_script_of_a_shell(words: list[str], index: int) -> bool:
    return index > 1 and bool(re.search(r"sh -\w*c$", " ".join(words[index - 2 : index])))


def _is_program(path: Path) -> bool:
    # Some file systems mark every file as executable, so data files are told apart by their suffix.
    if not os.access(path, os.X_OK):
        return False
    if path.suffix in ("", ".exe", ".x"):
        return True
    with path.open("rb") as file:
        return file.read(4).startswith((b"#!", b"\x7fELF", b"\xcf\xfa\xed\xfe"))
