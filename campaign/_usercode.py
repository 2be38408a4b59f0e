"""Find and load the user's functions: "model.py:name" or "package.module:name"."""

import contextlib
import importlib
import inspect
import os
import sys
import threading
import traceback
import types
from collections.abc import Callable, Iterator
from importlib.machinery import PathFinder
from pathlib import Path
from typing import Any

from campaign._util.errors import CampaignError
from campaign._util.words import suggest

_import_lock = threading.RLock()


def split(reference: str, place: str) -> tuple[str, str]:
    module, _, name = reference.rpartition(":")
    if not module or not all(part.isidentifier() for part in name.split(".")):
        raise CampaignError(f'{place}: must look like "model.py:simulate", got {reference!r}.')
    return module, name


def find_module(name: str, folders: list[str]) -> Path | None:
    """A module's file, found without running any of its packages."""
    origin = None
    for part in name.split("."):
        spec = PathFinder.find_spec(part, folders) if folders and part else None
        if spec is None:
            return None
        origin, folders = spec.origin, list(spec.submodule_search_locations or ())
    return Path(origin) if origin else None


def source_file(reference: str, base: Path, place: str) -> Path | None:
    """The function's file, or None for a module that only a worker's Python may have."""
    module, _ = split(reference, place)
    if not module.endswith(".py"):
        return find_module(module, [str(base), *sys.path])
    path = base / os.path.expanduser(module)
    if not path.is_file():
        cure = "Paths are relative to the campaign file."
        raise CampaignError(f"{place}: there is no file {path}. {cure}")
    return path


def load(reference: str, base: Path, place: str) -> Callable[..., Any]:
    """Import a function. `place` says where it was named, for messages."""
    module_name, name = split(reference, place)
    path = source_file(reference, base, place) if module_name.endswith(".py") else None
    sys.path[:0] = [str(folder) for folder in (path and path.parent, base) if folder]
    try:
        found: Any = _run_file(path) if path else importlib.import_module(module_name)
    except (Exception, SystemExit) as error:
        raise CampaignError(
            f"{place}: importing {module_name} raised {describe_exception(error)}. "
            "Correct that, or install what it needs."
        ) from None
    for part in name.split("."):
        if not hasattr(found, part):
            known = [k for k, v in vars(found).items() if callable(v) and not k.startswith("_")]
            cure = suggest(part, known) if known else "Define it there."
            raise CampaignError(f"{place}: {module_name} has no `{part}`. {cure}")
        found = getattr(found, part)
    if not callable(found):
        raise CampaignError(f"{place}: `{name}` is not a function. Name one.")
    return found  # type: ignore[no-any-return]


def _run_file(path: Path) -> types.ModuleType:
    for name in (path.stem, f"_campaign_{path.stem}"):
        if getattr(sys.modules.get(name), "__file__", None) == str(path):
            return sys.modules[name]
    module = types.ModuleType(name if path.stem in sys.modules else path.stem)
    module.__file__ = str(path)
    sys.modules[module.__name__] = module
    # From the source, since cached bytecode can miss an edit made within the second.
    exec(compile(path.read_bytes(), path, "exec"), vars(module))
    return module


@contextlib.contextmanager
def isolated(base: Path) -> Iterator[None]:
    """Run the user's code in the driver: from `base`, as in a run, and with stdout kept clean.

    Its modules are forgotten afterwards, so that another campaign gets its own `model.py`.
    """
    with _import_lock, contextlib.chdir(base), contextlib.redirect_stdout(sys.stderr):
        path, modules, bytecode = list(sys.path), set(sys.modules), sys.dont_write_bytecode
        sys.dont_write_bytecode = True
        importlib.invalidate_caches()
        try:
            yield
        finally:
            folders = {base, *(Path(entry) for entry in sys.path if entry not in path)}
            for name in set(sys.modules) - modules:
                top = name.partition(".")[0]
                if top.startswith("_campaign_") or any(
                    (folder / top).is_dir() or (folder / f"{top}.py").is_file()
                    for folder in folders
                    if top not in modules
                ):
                    del sys.modules[name]
            sys.path[:], sys.dont_write_bytecode = path, bytecode


def accepted_arguments(
    function: Callable[..., Any], names: list[str], place: str, extras: tuple[str, ...] = ()
) -> list[str]:
    """Which of `names` the function takes, and which of `extras` it asks for by name."""
    try:
        parameters = inspect.signature(function).parameters
    except (TypeError, ValueError):  # compiled code may have no signature
        return names
    for name, parameter in parameters.items():
        named = parameter.kind not in (parameter.VAR_POSITIONAL, parameter.VAR_KEYWORD)
        if named and parameter.default is parameter.empty and name not in (*names, *extras):
            raise CampaignError(
                f"{place}: the function needs `{name}`, which is no input or draw. "
                f"{suggest(name, [*names, *extras])} Or add it to [inputs]."
            )
    takes_all = any(p.kind is p.VAR_KEYWORD for p in parameters.values())
    taken = [name for name in names if takes_all or name in parameters]
    return taken + [name for name in extras if name in parameters]


def user_frames(error: BaseException) -> list[traceback.FrameSummary]:
    """The traceback without Campaign's own frames."""
    frames = traceback.extract_tb(error.__traceback__)
    own = str(Path(__file__).parent) + "/"
    return [frame for frame in frames if not frame.filename.startswith((own, "<frozen"))]


def describe_exception(error: BaseException) -> str:
    """The error in one line, with its place in the user's code."""
    frames = user_frames(error)
    where = f" ({Path(frames[0].filename).name}, line {frames[0].lineno})" if frames else ""
    return f"{type(error).__name__}: {error}{where}"
