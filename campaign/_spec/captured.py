"""A callable from a running Python session, packed so that another process can call it.

Code from installed packages is packed by name. The user's own code is packed by value, as it is in
memory, with all that it refers to. So workers need neither the notebook nor its neighbours.
"""

import functools
import io
import os
import pickle
import random
import sys
import threading
import warnings
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cached_property
from pathlib import Path
from typing import Any

import cloudpickle
import numpy as np

from campaign._spec.identity import Identity, is_installed, own_modules
from campaign._spec.names import IN_PYTHON
from campaign._util.errors import CampaignError, CampaignWarning

_registry_lock = threading.Lock()  # cloudpickle's list of modules is the whole process's


@dataclass(frozen=True)
class Captured:
    """`fingerprints` change when the callable, or anything that it refers to, does."""

    name: str
    packed: bytes = field(repr=False)
    fingerprints: dict[str, str]
    files: tuple[Path, ...]  # the user's modules that a worker will import

    @property
    def reference(self) -> str:
        return IN_PYTHON + self.name

    @cached_property
    def function(self) -> Callable[..., Any]:
        """A copy, as it was when it was captured."""
        return unpack(self.packed)

    def __getstate__(self) -> dict[str, Any]:
        return {key: value for key, value in vars(self).items() if key != "function"}


def capture(function: Callable[..., Any], role: str) -> Captured:
    """Pack a callable. `role` is what messages call it, such as "the function"."""
    for by_value in (own_modules(), []):  # a module that holds a lock, say, must be imported
        identity = Identity(by_value)
        try:
            fingerprints = identity.fingerprints(function, role)
            packed = pickle.dumps((_own_folders(), _dumps(function, by_value)))
        except Exception as error:
            fault = f"{identity.place or 'it'} cannot be sent to a worker ({error})"
        else:
            for name in identity.generators:
                warnings.warn(
                    f"Each worker gets a copy of the generator {name}, which a run's seed does not "
                    f"reach, so runs may repeat. Give {role} an argument `rng`, and use that.",
                    CampaignWarning,
                    stacklevel=4,
                )
            return Captured(_name(function), packed, fingerprints, tuple(identity.files))
    raise CampaignError(
        f"Cannot use {role} `{_name(function)}`: {fault}. Make or open that inside the function."
    )


def unpack(packed: bytes) -> Callable[..., Any]:
    folders, content = pickle.loads(packed)
    sys.path += [folder for folder in folders if folder not in sys.path]
    function: Callable[..., Any] = pickle.loads(content)
    return function


def _name(function: Any) -> str:
    while isinstance(function, functools.partial):
        function = function.func
    return str(getattr(function, "__name__", type(function).__name__)).strip("<>")


def _own_folders() -> list[str]:
    return [path for path in map(os.path.abspath, sys.path) if not is_installed(path)]


def _dumps(function: Callable[..., Any], by_value: list[Any]) -> bytes:
    with _registry_lock:
        known = cloudpickle.list_registry_pickle_by_value()
        added = [module for module in by_value if module.__name__ not in known]
        for module in added:
            cloudpickle.register_pickle_by_value(module)
        try:
            _Pickler(content := io.BytesIO()).dump(function)
        finally:
            for module in added:
                cloudpickle.unregister_pickle_by_value(module)
    return content.getvalue()


class _Pickler(cloudpickle.Pickler):  # type: ignore[misc]
    def reducer_override(self, value: Any) -> Any:
        # A copy of a global generator would not be seeded for each run.
        for which in range(2):
            if value is _global_generator(which):
                return _global_generator, (which,)
        if isinstance(value, functools._lru_cache_wrapper):  # it is otherwise pickled by name
            return _cached, (value.__wrapped__, value.cache_parameters())
        if isinstance(value, cached_property):  # before Python 3.12 it holds a lock
            return cached_property, (value.func,), {"attrname": value.attrname}
        return super().reducer_override(value)


def _global_generator(which: int) -> object:
    """The objects behind `random.random` and `numpy.random.rand`."""
    methods: tuple[Any, ...] = random.random, np.random.rand
    return methods[which].__self__


def _cached(function: Callable[..., Any], parameters: dict[str, Any]) -> Any:
    return functools.lru_cache(**parameters)(function)
