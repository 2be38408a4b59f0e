"""How a definition's `[inputs]` go beyond its folder's: new inputs, and wider ranges."""

import warnings
from typing import Any

import numpy as np
from numpy.typing import NDArray

from campaign._plan.plan import Plan
from campaign._plan.reach import BeyondRunsWarning, distribution_beyond
from campaign._plan.space import Columns
from campaign._spec.inputs import has_distribution
from campaign._spec.parameters import parameter_columns
from campaign._spec.reading import Spec
from campaign._store.manifest import Manifest
from campaign._util.errors import CampaignWarning
from emulators import Input

_OTHER_CURES = "Undo the change, or start a new folder with `--dir`."


def recorded_parameters(manifest: Manifest, plan: Plan) -> Columns:
    """The values that the folder's parameters have at its points."""
    parameters = (manifest.source or {}).get("parameters", {})
    return parameter_columns(parameters, manifest.inputs, plan.columns)


def added_inputs(spec: Spec, manifest: Manifest, plan: Plan) -> Columns:
    """The values that new inputs had at the folder's points. Raise if an input is lost."""
    inputs = spec.sections.inputs
    for name, column in plan.columns.items():
        if name not in inputs or _is_text(inputs[name]) != (column.dtype.kind == "U"):
            fault = "is gone" if name not in inputs else "has changed between text and numbers"
            message = f"they changed: the stored runs have `{name}`, which {fault}."
            raise spec.error("[inputs]", f"{message} {_OTHER_CURES}")
        was = _was(spec, name)
        if was is not None and was not in column.tolist() and _was_added(manifest, name):
            warnings.warn(
                f"{spec.origin}: [inputs] {name}: `was` is {was!r}, but the old runs are stored "
                f"with {column[0].item()!r}, and stay so. If that is wrong, start a new folder.",
                CampaignWarning,
                stacklevel=2,
            )
    names = [name for name in inputs if name not in plan.columns]
    parameters = recorded_parameters(manifest, plan) if names else {}
    for name in manifest.parsers.keys() & names:
        raise spec.error(f"[inputs] {name}", "the stored runs have an output so named. Rename it.")
    return {name: _old_values(spec, name, parameters.get(name), len(plan)) for name in names}


def widened_inputs(spec: Spec, manifest: Manifest) -> list[str]:
    """The inputs that take all the values that they took, and more."""

    def is_wider(new: Input, old: Input) -> bool:
        if new.choices or old.choices:
            return bool(old.choices) and set(old.choices) < set(new.choices)
        holds_old = new.low <= old.low and old.high <= new.high and new.integer == old.integer
        return holds_old and (new.low, new.high) != (old.low, old.high)

    inputs = spec.sections.inputs
    return [name for name, old in manifest.inputs.items() if is_wider(inputs[name], old)]


def warn_if_out_of_reach(spec: Spec, manifest: Manifest, plan: Plan) -> None:
    """Warn of each input whose distribution has changed, and reaches beyond the plan's points."""
    before = (manifest.source or {}).get("inputs", {})
    changed = {
        name: kind
        for name, kind in spec.sections.inputs.items()
        if has_distribution(table := spec.source["inputs"][name]) and table != before.get(name)
    }
    if not changed or spec.distribution is None:
        return
    numbers = {name: plan.columns[name] for name, kind in changed.items() if not kind.choices}
    spans = {name: (column.min(), column.max()) for name, column in numbers.items()}
    for caution in distribution_beyond(changed, spans, spec.distribution):
        cure = "More `points` under [design] go there."
        warnings.warn(f"{spec.origin}: {caution} {cure}", BeyondRunsWarning, stacklevel=2)


def spanned(kind: Input, column: NDArray[Any]) -> Input:
    """The part of an input that these values cover."""
    values = np.unique(column).tolist()
    return Input(choices=tuple(values)) if kind.choices else Input(values[0], values[-1])


def _is_text(kind: Input) -> bool:
    return str in map(type, kind.choices)


def _was(spec: Spec, name: str) -> Any:
    table = spec.source["inputs"][name]
    return table.get("was") if isinstance(table, dict) else None


def _was_added(manifest: Manifest, name: str) -> bool:
    return any(name in event.get("added", ()) for event in manifest.history)


def _old_values(spec: Spec, name: str, parameter: NDArray[Any] | None, size: int) -> NDArray[Any]:
    kind, was, place = spec.sections.inputs[name], _was(spec, name), f"[inputs] {name}"
    if parameter is None and was is None:
        raise spec.error(
            "[inputs]",
            f"they changed: the stored runs have no `{name}`. To keep them, give the value that "
            f"they had, as in {name} = {{ …, was = 1.5 }}. Or start a new folder with `--dir`.",
        )
    values = [was] * size if parameter is None else parameter.tolist()
    values = [
        str(value).lower() if type(value) is bool and _is_text(kind) else value for value in values
    ]
    for value in dict.fromkeys(values):
        had = f"the stored runs had the parameter {name} = {value!r}"
        if was not in (None, value):
            raise spec.error(place, f"`was` is {was!r}, but {had}. Remove `was`.")
        if isinstance(value, str) != _is_text(kind) or (kind.integer and value % 1):
            raise spec.error(place, f"{had}, which is of another kind. {_OTHER_CURES}")
    if _is_text(kind):
        return np.array(values)
    is_whole = kind.integer or int in map(type, kind.choices)
    return np.array(values, np.int64 if is_whole and not any(v % 1 for v in values) else float)
