"""The methods by name. A new one is one file and one line here.

Each is `fit(training, work, *, option=default, ...) -> Fitted`.
"""

import inspect
from collections.abc import Callable, Iterable
from importlib import import_module

from emulators._core.errors import InputError, check_choice, suggestion
from emulators._core.model import Fitted

METHODS = {
    "auto": "emulators._auto.method:fit",
    "shape": "emulators._auto.method:fit_shape",
    "warped": "emulators._auto.method:fit_warped",
    "mixture": "emulators._auto.method:fit_mixture",
    "kernel": "emulators._paper.kernel_regression:fit",
    "cpca": "emulators._paper.coefficients:fit_cpca",
    "mmp": "emulators._paper.coefficients:fit_mmp",
    "aqm": "emulators._paper.coefficients:fit_aqm",
}


def method(name: str, options: Iterable[str] = ()) -> Callable[..., Fitted]:
    """The method's fitting function, once it is known to take these options."""
    known = option_names(name)
    for option in options:
        if option not in known:
            takes = f"Its options are {', '.join(known)}." if known else "It takes none."
            raise InputError(
                f"Method {name!r} has no option {option!r}.{suggestion(option, known)} {takes}"
            )
    return _function(name)


def option_names(name: str) -> list[str]:
    parameters = inspect.signature(_function(name)).parameters.values()
    return [p.name for p in parameters if p.kind is p.KEYWORD_ONLY]


def _function(name: str) -> Callable[..., Fitted]:
    check_choice("method", name, METHODS)
    module, attribute = METHODS[name].split(":")
    function: Callable[..., Fitted] = getattr(import_module(module), attribute)
    return function
