"""The methods by name. A new one is one file and one line here.

Each is `fit(training, work, *, option=default, ...) -> Fitted`.
"""

import inspect
from collections.abc import Callable, Iterable, Mapping, Sequence
from importlib import import_module
from typing import Any

from emulators._core.errors import InputError, check_choice, suggestion
from emulators._core.model import Fitted

Methods = str | Sequence[str] | Mapping[str, Mapping[str, Any]]

_OPTIONS = "rank tolerance coefficients distance bandwidth starts start sweeps grid smoothing"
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


def given_options(arguments: Mapping[str, Any]) -> dict[str, Any]:
    """The methods' options among the arguments of `fit` or `validate`; None means not given."""
    named = {name: arguments[name] for name in _OPTIONS.split() if arguments[name] is not None}
    return named | dict(arguments["options"])


def check_methods(
    methods: Methods, options: Mapping[str, Any] | None = None
) -> dict[str, tuple[str, dict[str, Any]]]:
    """Check the names and options of methods, without fitting anything.

    Parameters
    ----------
    methods : str, list of str or dict
        One method, several, or ``{label: {"method": name, option: value}}``.
    options : dict, optional
        Shared options. Each goes to the methods that have it.

    Returns
    -------
    dict
        For each label, the name of its method and all the options that it gets.

    Raises
    ------
    InputError
        If a method is unknown, or no method has one of the options. The options' values are
        checked only by a fit.

    Examples
    --------
    >>> emulators.check_methods(["auto", "mmp"], {"rank": 4})
    {'auto': ('auto', {}), 'mmp': ('mmp', {'rank': 4})}
    """
    if not isinstance(methods, Mapping):
        several = isinstance(methods, Iterable) and not isinstance(methods, str)
        methods = {str(name): {} for name in (methods if several else [methods])}
    if not methods or not all(isinstance(own, Mapping) for own in methods.values()):
        raise InputError('methods must be names, or {label: {"method": name, option: value}}.')
    shared, checked, taken = options or {}, {}, set()
    for label, own in methods.items():
        name = own.get("method", label)
        known = option_names(name)
        chosen = {key: value for key, value in shared.items() if key in known} | dict(own)
        chosen.pop("method", None)
        fit_function(name, chosen)
        checked[label] = name, chosen
        taken |= set(known)
    fit_function(name, [key for key in shared if key not in taken])  # an option that no method has
    return checked


def fit_function(name: str, options: Iterable[str] = ()) -> Callable[..., Fitted]:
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
