"""Fingerprint a callable in memory: its code, and every value and helper that it refers to.

The bytes of a pickle would not do. They hold line numbers and the names of notebook cells, and the
order of a set differs between processes.
"""

import bisect
import dis
import hashlib
import importlib.util
import os
import random
import site
import sys
import sysconfig
from collections.abc import Iterator
from functools import cache, cached_property, partial
from itertools import accumulate
from pathlib import Path
from types import CodeType, FunctionType, MethodType, ModuleType
from typing import Any

import cloudpickle
import numpy as np

from campaign._usercode import find_module

_PLAIN = (type(None), bool, int, float, complex, str, bytes, type(...))
_GENERATORS = (np.random.Generator, np.random.RandomState, random.Random)
# These depend on how the code is laid out, or on the imports around it.
_IDLE = ("NOP", "EXTENDED_ARG", "PUSH_NULL")
_SAME = {"LOAD_METHOD": "LOAD_ATTR"}
# What Python notes about a class or a module, at times only once it is used.
_NOTES = {"_abc_impl"} | {
    f"__{name}__"
    for names in (
        "annotations builtins cached dict doc file firstlineno loader module package path",
        "slotnames spec static_attributes warningregistry weakref",
    )
    for name in names.split()
}


@cache
def _installation() -> tuple[str, ...]:
    folders = [sysconfig.get_path(key) for key in ("stdlib", "platstdlib", "purelib", "platlib")]
    return tuple(os.path.join(path, "") for path in [*folders, *site.getsitepackages()])


def is_installed(path: str) -> bool:
    path = os.path.join(path, "")
    return path.startswith(_installation()) or "-packages/" in path


def own_modules() -> list[ModuleType]:
    """The loaded modules of the user's own packages, unless those hold compiled code."""
    own, others = [], {"campaign", "emulators", "__main__", "__mp_main__"}
    for name, module in list(sys.modules.items()):
        file = vars(module).get("__file__") if isinstance(module, ModuleType) else None
        if not isinstance(file, str) or module.__name__ != name or is_installed(file):
            continue
        if file.endswith(".py"):
            own.append(module)
        else:
            others.add(name.partition(".")[0])
    return [module for module in own if module.__name__.partition(".")[0] not in others]


class Identity:
    """One walk through a callable. The modules `by_value` count by content, and others by name.

    `files` collects the user's modules that a worker must import, and `generators` the variables
    that hold one of random numbers. `place` names the variable that was reached last.
    """

    def __init__(self, by_value: list[ModuleType]) -> None:
        self._by_value = {"__main__", *(module.__name__ for module in by_value)}
        self._parts: dict[str, str] = {}
        self._seen: dict[int, tuple[object, str]] = {}
        self._names: set[str] = set()  # every name and text that has been met
        self._submodules: dict[str, ModuleType] = {}
        self.files: dict[Path, None] = {}
        self.generators: dict[str, None] = {}
        self.place = ""

    def fingerprints(self, function: object, role: str) -> dict[str, str]:
        """A digest for each function and variable, so that a change can be named."""
        whole = self._digest(function)
        # Any cell may add a submodule to a package, so one counts only if something names it.
        while named := [key for key in self._submodules if key.rpartition(".")[2] in self._names]:
            self._record(min(named), self._submodules.pop(min(named)))
        return {role: whole, **{f"{name} in {role}": part for name, part in self._parts.items()}}

    def _digest(self, value: Any) -> str:
        if type(value) is str:
            self._names.add(value)
        if type(value) in _PLAIN:
            return repr(value)
        if id(value) not in self._seen:
            self._seen[id(value)] = value, "a cycle"  # it stays alive, so its id is not reused
            self._seen[id(value)] = value, _hashed(type(value).__name__, *self._contents(value))
        return self._seen[id(value)][1]

    def _contents(self, value: Any) -> Iterator[str | bytes]:
        if type(value) in (list, tuple):
            yield from map(self._digest, value)
        elif type(value) is dict:
            yield from map(self._digest, value.items())
        elif type(value) in (set, frozenset):
            yield from sorted(map(self._digest, value))
        elif type(value) is np.ndarray and not value.dtype.hasobject:
            yield from (str(value.dtype), str(value.shape), value.tobytes())
        elif isinstance(value, _GENERATORS):
            return  # its state moves on with any use
        elif isinstance(value, CodeType):
            yield from self._code(value)
        elif isinstance(value, ModuleType | type | FunctionType):
            yield from self._definition(value)
        elif isinstance(value, cached_property):
            yield self._digest(value.func)
        elif self._only_wraps(value):
            yield self._digest(value.__wrapped__)
        else:
            yield from self._state(value)

    def _only_wraps(self, value: object) -> bool:
        """Whether it is a library's wrapper, such as a cache or a compiler, whose state is idle."""
        return (
            callable(value)
            and "__wrapped__" in getattr(value, "__dict__", ())
            and not isinstance(value, partial | MethodType)
            and type(value).__module__ not in self._by_value
        )

    def _definition(self, value: ModuleType | type | FunctionType) -> Iterator[str]:
        name = getattr(value, "__qualname__", value.__name__)
        module = name if isinstance(value, ModuleType) else value.__module__
        is_reachable = module in sys.modules and "<" not in name
        yield name
        if module not in self._by_value and is_reachable:
            self._note_file(module)
            yield module
        elif isinstance(value, FunctionType):
            self._function(value)
        else:
            yield self._digest(getattr(value, "__bases__", ()))
            for key, member in list(vars(value).items()):
                if isinstance(member, ModuleType) and member.__name__ == f"{name}.{key}":
                    self._submodules[member.__name__] = member
                elif key not in _NOTES:
                    self._record(f"{name}.{key}", member)

    def _function(self, function: FunctionType) -> None:
        code = function.__code__
        self._record(function.__qualname__, (code, function.__defaults__, function.__kwdefaults__))
        for name, cell in zip(code.co_freevars, function.__closure__ or (), strict=True):
            try:
                contents = cell.cell_contents
            except ValueError:  # it has not been assigned yet
                continue
            self._record(name, contents)
        for key, value in vars(function).items():
            self._record(f"{function.__qualname__}.{key}", value)
        steps = list(_all_steps(code))
        for index, step in enumerate(steps):
            if step.opname in ("LOAD_GLOBAL", "LOAD_NAME") and step.argval in function.__globals__:
                self._record(step.argval, function.__globals__[step.argval])
            elif step.opname == "IMPORT_NAME":
                level, members = (operand.argval for operand in steps[index - 2 : index])
                for module in _imported(function, "." * level + step.argval, members or ()):
                    self._note_file(module)

    def _record(self, name: str, value: object) -> None:
        label, outer = f"`{name}`", self.place
        self.place = label
        if isinstance(value, _GENERATORS):
            self.generators[label] = None
        digest = self._digest(value)
        self._parts[label], self.place = _hashed(self._parts.get(label, ""), digest), outer

    def _code(self, code: CodeType) -> Iterator[str]:
        steps = _steps(code)
        self._names.update(code.co_names)
        offsets = [step.offset for step in steps]
        yield repr((code.co_varnames, code.co_argcount, code.co_kwonlyargcount))
        for step in steps:
            yield _SAME.get(step.opname, step.opname)
            if step.opcode in dis.hasjrel:
                yield str(bisect.bisect_left(offsets, step.argval))
            elif step.opcode in dis.hasconst and step.arg is not None:
                yield self._digest(code.co_consts[step.arg])
            else:
                yield repr(step.argval)
        handlers: dict[int, int] = {}  # where a `try` starts and ends shows in no instruction
        for entry in vars(dis.Bytecode(code))["exception_entries"]:
            target = bisect.bisect_left(offsets, entry.target)
            handlers |= dict.fromkeys(range(entry.start, entry.end), target)
        yield repr([handlers.get(offset) for offset in offsets])

    def _state(self, value: object) -> Iterator[str]:
        """What pickling would keep of any other object."""
        reducer = cloudpickle.Pickler.dispatch_table.get(type(value))
        reduced = reducer(value) if reducer else value.__reduce_ex__(4)
        for part in [reduced] if isinstance(reduced, str) else reduced:
            yield self._digest(list(part) if isinstance(part, Iterator) else part)

    def _note_file(self, module: str) -> None:
        if module.partition(".")[0] in ("campaign", "emulators", "__main__"):
            return
        file = _file_of(module)
        if file and os.path.isfile(file) and not is_installed(str(file)):
            self.files[Path(file).absolute()] = None


def _imported(function: FunctionType, module: str, members: tuple[str, ...]) -> list[str]:
    """The modules that `from module import members` may load, in the body of `function`."""
    try:
        name = importlib.util.resolve_name(module, function.__globals__.get("__package__"))
    except ImportError:
        return []
    packages = accumulate(name.split("."), "{}.{}".format)
    return [*packages, *(f"{name}.{member}" for member in members)]


def _file_of(module: str) -> str | Path | None:
    """A module's file, whether or not it is loaded. Nothing is imported to find it."""
    if module in sys.modules:
        return getattr(sys.modules[module], "__file__", None)
    top, _, rest = module.partition(".")
    if top in sys.modules:
        return find_module(rest, list(getattr(sys.modules[top], "__path__", ())))
    if (spec := importlib.util.find_spec(top)) is None:
        return None
    return find_module(rest, list(spec.submodule_search_locations or ())) if rest else spec.origin


def _steps(code: CodeType) -> list[dis.Instruction]:
    return [step for step in dis.get_instructions(code) if step.opname not in _IDLE]


def _all_steps(code: CodeType) -> Iterator[dis.Instruction]:
    yield from _steps(code)
    for constant in code.co_consts:
        if isinstance(constant, CodeType):
            yield from _all_steps(constant)


def _hashed(*parts: str | bytes) -> str:
    digest = hashlib.sha256()
    for part in parts:
        content = part if isinstance(part, bytes) else part.encode(errors="backslashreplace")
        digest.update(b"%d:" % len(content))
        digest.update(content)
    return digest.hexdigest()
