"""Turn Pydantic's errors into messages that say where the fault is and how to fix it."""

from typing import Any

from pydantic import ValidationError

from campaign._spec import sections
from campaign._util.words import suggest

_SECTIONS: dict[str, type[sections.Section]] = {
    "simulator": sections.Simulator,
    "inputs": sections.InputTable,
    "outputs": sections.Output,
    "design": sections.Design,
    "cluster": sections.Site,
}
_NAMED = ("inputs", "outputs")
_SHAPES = {
    "command": "a string or a list of strings",
    "choices": "a list of only strings or only numbers",
    "levels": "a whole number, or one for each input",
    "column": "a column's name, or its number from 1",
}


def explain(error: ValidationError) -> list[str]:
    """One line for each fault. Unknown keys come first, since they often cause the rest."""
    faults = sorted(error.errors(), key=lambda fault: fault["type"] != "extra_forbidden")
    return list(dict.fromkeys(_line(fault) for fault in faults))


def _keys(section: type[sections.Section]) -> list[str]:
    return [field.alias or name for name, field in section.model_fields.items()]


def _line(fault: Any) -> str:
    section, *path = (str(part) for part in fault["loc"])
    path = path[: 2 if section in _NAMED else 1]
    place = f"[{section}] {'.'.join(path)}".strip()
    if fault["type"] == "extra_forbidden":
        return f"{place}: {_unknown(section, path)}"
    if fault["type"] == "missing":
        return f"{place} is missing. Add it; `campaign init DIR` writes an example."
    if fault["type"] == "value_error":
        return f"{place}: {fault['ctx']['error']}."
    if fault["type"] == "string_pattern_mismatch":
        return f"{place}: is empty. Fill it in, or remove it."
    if path and path[-1] in _SHAPES:
        return f"{place}: must be {_SHAPES[path[-1]]}."
    if fault["type"] in ("model_type", "dict_type"):
        return f"{place}: must be a table, such as {{ key = … }}, got {fault['input']!r}."
    wanted = fault["msg"].replace("Input should", "must").replace("a valid ", "of type ")
    return f"{place}: {wanted}, got {fault['input']!r}."


def _unknown(section: str, path: list[str]) -> str:
    key = path[-1] if path else section
    known = _keys(_SECTIONS[section] if path else sections.Sections)
    homes = [name for name, model in _SECTIONS.items() if key in _keys(model)]
    cure = suggest(key, known, f"It belongs under [{homes[0]}]." if homes else "")
    return f"unknown {'key' if path or homes else 'section'}. {cure}"
