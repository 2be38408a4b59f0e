"""A campaign's definition from Python: a callable, and a dict for each section of a file."""

import os
from collections.abc import Callable, Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

from campaign._spec.captured import capture
from campaign._spec.inputs import input_tables
from campaign._spec.reading import Spec, make_spec
from campaign._util.errors import CampaignError
from emulators import Input


def spec_of_callable(
    function: Callable[..., Any], sections: Mapping[str, Any], sizes: Mapping[str, Any]
) -> Spec:
    """`sizes` are the keys of `[design]` that are keywords of their own."""
    for name, section in sections.items():
        if not isinstance(section, Mapping):
            raise CampaignError(f"{name}= takes a dict, as [{name}] in a campaign file.")
    source = {name: dict(section) for name, section in sections.items()}
    if not source.get("inputs"):
        raise CampaignError('Say what varies, as in run(f, inputs={"x": (0, 1)}, points=50).')
    design, simulator = source.setdefault("design", {}), source.setdefault("simulator", {})
    for key in design.keys() & sizes.keys():
        raise CampaignError(f"`{key}` is given twice. Remove it from design=.")
    for key in simulator.keys() & {"function", "command"}:
        raise CampaignError(f"simulator= takes no `{key}`, since the function is the simulator.")
    design.update(sizes)
    captured = {"function": capture(function, "the function")}
    simulator["function"] = captured["function"].reference
    if callable(design.get("constraint")):
        captured["constraint"] = capture(design["constraint"], "the constraint")
        design["constraint"] = captured["constraint"].reference
    source["inputs"] = {name: _input(name, given) for name, given in source["inputs"].items()}
    if "correlations" in source:
        source["correlations"] = nested_pairs(source["correlations"])
    plain = {name: _plain(section, f"{name}=") for name, section in source.items()}
    return replace(make_spec(plain, Path.cwd()), captured=captured)


def nested_pairs(correlations: Mapping[Any, Any]) -> Any:
    """A `[correlations]` table from its own form, or from keys such as ("a", "b") and "a.b"."""
    if not isinstance(correlations, Mapping):
        raise CampaignError('correlations= takes a dict, such as {("flow", "friction"): -0.3}.')
    nested: dict[Any, Any] = {}
    for key, value in correlations.items():
        first, *rest = key if isinstance(key, tuple) else str(key).split(".")
        if len(rest) != (not isinstance(value, Mapping)):
            raise CampaignError(f'correlations=: {key!r} is no pair. Write ("flow", "friction").')
        nested[first] = nested.get(first, {}) | ({rest[0]: value} if rest else dict(value))
    return nested


def input_table(name: str, given: Any) -> Any:
    """An input as a file has it, from an `Input`, a pair, a `range`, a list of texts or a dict."""
    if isinstance(given, Input):
        return input_tables({name: given})[name]
    if isinstance(given, range):
        if len(given) > 1 and given.step == 1:
            return {"low": given[0], "high": given[-1], "integer": True}
        return {"choices": list(given)}
    table = _plain(given, f"inputs= {name}")
    is_texts = isinstance(table, list) and table and all(isinstance(v, str) for v in table)
    return {"choices": table} if is_texts else table


def _input(name: str, given: Any) -> Any:
    if not hasattr(given, "support"):
        return input_table(name, given)
    from scipy import stats

    family: Any = getattr(given, "dist", given)
    is_named = type(family) is type(getattr(stats, getattr(family, "name", ""), None))
    if family is given or not is_named:
        raise CampaignError(
            f"inputs=: a campaign can record only a frozen distribution that scipy.stats names, "
            f"such as scipy.stats.norm(0, 1). Give `{name}` one like it to make the design, and "
            "pass this one as `inputs` to `propagate`, `calibrate` or `sensitivity`."
        )
    keys = [*(family.shapes or "").replace(",", " ").split(), "loc", "scale"]
    parameters = dict(zip(keys, given.args, strict=False)) | given.kwds
    return {"distribution": f"scipy.{family.name}", "parameters": parameters}


def _plain(value: Any, place: str) -> Any:
    """`value` in the types that a campaign file has. A key whose value is None is left out."""
    if isinstance(value, Mapping):
        return {k: _plain(v, f"{place} {k}") for k, v in value.items() if v is not None}
    if hasattr(value, "tolist"):
        value = value.tolist()
    if isinstance(value, list | tuple | range):
        return [_plain(item, place) for item in value]
    if isinstance(value, os.PathLike):
        return os.fspath(value)
    if not isinstance(value, str | int | float):
        cure = (
            "Give (low, high), or a frozen SciPy distribution of one number."
            if place.startswith("inputs=")
            else "Work it out inside the simulator's function instead."
        )
        fault = f"must be a number, text, a list or a dict; got {type(value).__name__}."
        raise CampaignError(f"{place}: {fault} {cure}")
    return value
