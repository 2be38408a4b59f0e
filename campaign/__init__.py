"""Run a stochastic simulator many times, keep every sample, and fit emulators of its output."""

from importlib import import_module

import lazy_loader

# `__init__.pyi` lists the public names. Each is imported on first use, so that a command or a
# worker process loads only what it needs.
_public, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)


def __getattr__(name: str) -> object:
    if name == "__version__":
        return import_module("importlib.metadata").version("campaign-emulators")
    return import_module("campaign.plots") if name == "plots" else _public(name)
