"""The methods by name. A new one is one file and one line here.

Each module has `fit(name, training, work, *, option=default, ...) -> Fitted`. One with options also
has `check(name, options)`, which refuses a bad value before there is any data.
"""

from collections.abc import Iterable, Mapping, Sequence
from functools import partial
from importlib import import_module
from typing import Any

from emulators._core.errors import InputError, check_choice, suggestion
from emulators._core.model import Fitted

Method = partial[Fitted]
Methods = str | Sequence[str] | Mapping[str, Mapping[str, Any]]

_BASIS, _GRID = ("rank", "tolerance", "coefficients", "distance"), ("grid", "smoothing")
METHODS: dict[str, tuple[str, tuple[str, ...]]] = {  # the module and the options of each
    **dict.fromkeys(("auto", "shape", "warped", "mixture"), ("_auto.method", ())),
    "kernel": ("_paper.kernel_regression", ("distance", "bandwidth", "starts", *_GRID)),
    "cpca": ("_paper.coefficients", (*_BASIS, *_GRID)),
    "mmp": ("_paper.coefficients", (*_BASIS, *_GRID)),
    "aqm": ("_paper.coefficients", (*_BASIS, "start", "sweeps", *_GRID)),
}


def given_options(arguments: Mapping[str, Any]) -> dict[str, Any]:
    """The methods' options among the arguments of `fit` or `validate`; None means not given."""
    names = (name for _, options in METHODS.values() for name in options)
    named = {name: arguments[name] for name in names if arguments[name] is not None}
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
        If a method is unknown, no method has one of the options, or an option's value is bad.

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
    fit_function(name, {key: shared[key] for key in shared if key not in taken})  # no method has it
    return checked


def fit_function(name: str, options: Mapping[str, Any]) -> Method:
    """The method with these options, which are checked, as a function of (data, work)."""
    known = option_names(name)
    for option in options:
        if option not in known:
            takes = f"Its options are {', '.join(known)}." if known else "It takes none."
            raise InputError(
                f"Method {name!r} has no option {option!r}.{suggestion(option, known)} {takes}"
            )
    module = import_module(f"emulators.{METHODS[name][0]}")
    if options:
        module.check(name, options)
    return partial(module.fit, name, **options)


def option_names(name: str) -> tuple[str, ...]:
    check_choice("method", name, METHODS)
    return METHODS[name][1]
