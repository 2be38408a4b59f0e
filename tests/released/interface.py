"""The public interface as a set of one-line facts, so that two versions can be compared.

At a release, add what this file prints to `interface.txt`. Never remove a line there.
"""

import collections
import dataclasses
import functools
import inspect
import re
import sys
import typing
from importlib import import_module
from pkgutil import walk_packages

import typer

import campaign
import campaign.plots
import emulators
from campaign._cli import make_app
from campaign._spec.sections import Sections
from emulators import _methods


def facts():
    return {*python_facts(), *method_facts(), *command_facts(), *campaign_file_facts()}


def python_facts():
    for module in (campaign, campaign.plots, emulators):
        for name in module.__all__:
            path, value = f"{module.__name__}.{name}", getattr(module, name)
            yield f"{path} exists"
            if not inspect.isclass(value):
                yield from _call(path, value) if callable(value) else ()
            elif issubclass(value, BaseException):
                yield from (f"{path} is caught as {base.__name__}" for base in value.__mro__[1:-2])
            else:
                if value not in (emulators.Emulator, emulators.Law):  # made from private parts
                    yield from _arguments(path, value)
                yield from _attributes(path, value)


def _call(path, function, seen=()):
    yield from _arguments(path, function)
    yield from _result(f"{path}()", inspect.get_annotations(function).get("return"), function, seen)


def _arguments(path, function):
    yield f"{path} exists"
    parameters = [p for p in inspect.signature(function).parameters.values() if p.name != "self"]
    for position, p in enumerate(parameters):
        if p.kind in (p.VAR_POSITIONAL, p.VAR_KEYWORD):
            if typing.get_origin(p.annotation) is typing.Unpack:
                options = typing.get_args(p.annotation)[0].__annotations__
                yield from (f"{path} takes {name} by name" for name in options)
            continue
        if p.kind is not p.KEYWORD_ONLY:
            yield f"{path} takes {p.name} at position {position}"
        if p.kind is not p.POSITIONAL_ONLY:
            yield f"{path} takes {p.name} by name"
        if p.default is p.empty:
            yield f"{path} requires {p.name}"
        elif not callable(p.default):
            yield f"{path} defaults {p.name} to {p.default!r}"


def _result(path, annotation, owner, seen):
    """The attributes of each class of ours in a type. The class's own name is not promised."""
    if isinstance(annotation, typing.ForwardRef):
        annotation = annotation.__forward_arg__
    if isinstance(annotation, str):  # it may name what is imported only for type checking
        known = collections.ChainMap(vars(sys.modules[owner.__module__]), _our_classes())
        for name in re.findall(r"\w+", annotation):
            yield from _result(path, known.get(name), owner, seen)
    elif typing.get_args(annotation):
        for argument in typing.get_args(annotation):
            yield from _result(path, argument, owner, seen)
    elif _is_ours(annotation) and annotation not in seen:
        if annotation in (campaign.Study, emulators.Emulator, emulators.Law):
            yield f"{path} gives {annotation.__name__}"  # described under its own name
        else:
            yield from _attributes(path, annotation, seen)


def _is_ours(value):
    return inspect.isclass(value) and value.__module__.startswith(("campaign.", "emulators."))


@functools.cache
def _our_classes():
    found = [m for p in (campaign, emulators) for m in walk_packages(p.__path__, f"{p.__name__}.")]
    modules = [import_module(m.name) for m in found if not m.name.endswith("__main__")]
    return {name: v for module in modules for name, v in vars(module).items() if _is_ours(v)}


def _attributes(path, kind, seen=()):
    seen = (*seen, kind)
    members = dict(inspect.getmembers(kind))
    types = (
        {f.name: f.type for f in dataclasses.fields(kind)} if dataclasses.is_dataclass(kind) else {}
    )
    assigned = re.findall(r"self\.(\w+)(?=(?:, self\.\w+)*(?:: [^=\n]+)? = )", _source(kind))
    special = {"__call__", "__getitem__", "__iter__", "__len__"}
    for name in {*members, *types, *assigned}:
        if name.startswith("_") and name not in special:
            continue
        yield f"{path} has {name}"
        member = members.get(name)
        if getter := getattr(member, "fget", None) or getattr(member, "func", None):
            types[name] = inspect.get_annotations(getter).get("return")
        if name in types:
            yield from _result(f"{path}.{name}", types[name], kind, seen)
        elif inspect.isfunction(member) and name not in special:
            yield from _call(f"{path}.{name}", member, seen)


def _source(kind):
    return "".join(inspect.getsource(base) for base in kind.__mro__ if _is_ours(base))


def method_facts():
    """The options that `fit`, `validate` and `[emulator]` pass on to each method."""
    for name in _methods.METHODS:
        yield f"method {name} exists"
        for p in inspect.signature(_methods.fit_function(name, {})).parameters.values():
            if p.name in _methods.option_names(name):
                yield f"method {name} defaults {p.name} to {p.default!r}"


def command_facts():
    root = typer.main.get_command(make_app())
    for name, command in {"": root, **root.commands}.items():
        path = f"$ campaign {name}".strip()
        yield f"{path} exists"
        arguments = [p for p in command.params if p.param_type_name == "argument"]
        for p in command.params:
            words = [f"argument {arguments.index(p)}"] if p in arguments else p.opts
            for word in [*words, *p.secondary_opts]:
                yield f"{path} takes {word}" + " as a switch" * getattr(p, "is_flag", False)
                if p.multiple or p.nargs == -1:
                    yield f"{path} takes {word} many times"
                if p.required:
                    yield f"{path} requires {word}"
                elif p.default is not None:
                    yield f"{path} defaults {word} to {p.default!r}"
                for choice in _choices(typing.get_type_hints(command.callback)[p.name]):
                    yield f"{path} takes {word} {choice}"


def _choices(annotation):
    parts = typing.get_args(annotation)
    if typing.get_origin(annotation) is typing.Literal:
        return parts
    return [choice for part in parts for choice in _choices(part)]


def campaign_file_facts():
    schema = Sections.model_json_schema()

    def walk(path, node):
        if "$ref" in node:
            node = schema["$defs"][node["$ref"].rpartition("/")[2]]
        for option in node.get("anyOf", ()):
            yield from walk(path, option)
        yield from (f"{path} may be {value}" for value in node.get("enum", ()))
        yield from (f"{path} requires {key}" for key in node.get("required", ()))
        if isinstance(node.get("additionalProperties"), dict):
            yield from walk(f"{path}.NAME", node["additionalProperties"])
        for key, child in node.get("properties", {}).items():
            yield f"{path} exists"
            yield f"{path} takes {key}"
            if isinstance(child.get("default"), str | int | float):
                yield f"{path} defaults {key} to {child['default']!r}"
            yield from walk(f"{path}.{key}", child)

    yield from walk("toml", schema)


if __name__ == "__main__":
    print(*sorted(facts()), sep="\n")
