"""Checks of a campaign's placeholders and method, which its schema alone cannot make."""

import re
import warnings
from collections.abc import Iterator, Set
from typing import Any

import numpy as np

from campaign._plan import space
from campaign._simulate.command import PLACEHOLDER, Template, shape_values, value_text
from campaign._simulate.messages import SimulatorSpec
from campaign._spec.names import NAME, PER_RUN
from campaign._spec.parameters import parameter_columns
from campaign._spec.reading import Spec
from campaign._spec.sections import MAX_SEED
from campaign._spec.shape import launcher_in
from campaign._util.errors import CampaignError, CampaignWarning
from campaign._util.words import suggest

# Double braces, even if parted or half closed. Single ones may be inside, as in `{{ x:{w}d }}`.
_BRACED = re.compile(r"\{ ?\{((?:[^{}]|\{[^{}]*\}){0,300}?)\}(?: ?\})?")


def check_spec(spec: Spec, simulator: SimulatorSpec) -> None:
    """Raise for what would make every run fail, and warn of likely mistakes."""
    used = {
        name
        for place, text in filled_texts(spec, simulator)
        for name in _placeholders(spec, simulator, place, text)
    }
    _check_method(spec)
    if not simulator.command:
        return  # a function's arguments are checked where it is loaded
    mistakes = [
        f"nothing uses `{name}`. Put {{{{ {name} }}}} in the command or a template."
        for name in simulator.arguments
        if name not in used and name not in simulator.operands
    ]
    if "seed" not in used and not spec.sections.draws:
        mistakes.append(
            "the command never gets {{ seed }} and has no draw, so its replicates will all be "
            "equal or cannot be repeated. Put {{ seed }} in the command or a template."
        )
    command = (
        simulator.command if isinstance(simulator.command, str) else " ".join(simulator.command)
    )
    if (ranks := launcher_in(command)[1] or 0) > simulator.shape.ranks:
        mistakes.append(
            f"the command starts {ranks} ranks, but has cores for {simulator.shape.ranks}. "
            f"Set `ranks = {ranks}` under [simulator]."
        )
    for mistake in mistakes:
        warnings.warn(f"{spec.origin}: {mistake}", CampaignWarning, stacklevel=2)


def filled_texts(spec: Spec, simulator: SimulatorSpec) -> Iterator[tuple[str, str]]:
    """Each text that may hold placeholders, after its place as `place_of` takes it."""
    again = simulator.restart and simulator.restart.command
    for key, command in {"command": simulator.command, "restart.command": again}.items():
        for word in [command] if isinstance(command, str) else command or ():
            yield f"{spec.origin}: [simulator] {key}", word
    for path in simulator.templates.values():
        yield f"{path}, line {{line}}", Template(path).text


def place_of(place: str, match: re.Match[str]) -> str:
    return place.replace("{line}", str(match.string.count("\n", 0, match.start()) + 1))


def _placeholders(spec: Spec, simulator: SimulatorSpec, place: str, text: str) -> Iterator[str]:
    inputs = spec.sections.inputs
    values = shape_values(simulator) | {"launch": "mpirun"}
    middle = space.from_unit(inputs, np.full((1, len(inputs)), 0.5))
    values |= space.as_rows(middle | parameter_columns(spec.sections.parameters, inputs, middle))[0]
    values |= dict.fromkeys(spec.sections.draws, "path") | dict.fromkeys(PER_RUN, MAX_SEED)
    for match in PLACEHOLDER.finditer(text):
        if fault := _placeholder_error(match, values):
            raise CampaignError(f"{place_of(place, match)}: {match[0]} {fault}")
        yield match[1]
    if strays := _near_placeholders(text, values.keys()):
        shown = " ".join(strays[0][0].split())
        more = f" (so do {len(strays) - 1} more)" if strays[1:] else ""
        warnings.warn(
            f"{place_of(place, strays[0])}: {shown} is no placeholder, and stays as it is{more}. "
            "One holds a name, and at most a format. Give a formula a name under [parameters], "
            'as in dt = { expression = "0.1 / x" }.',
            CampaignWarning,
            stacklevel=2,
        )


def _near_placeholders(text: str, names: Set[str]) -> list[re.Match[str]]:
    """What looks meant to be filled in, but is not, such as `{{ 0.1/x }}` or `{{ x }`."""

    def is_near(match: re.Match[str]) -> bool:
        inside = match[1].strip()
        if not (match[0].startswith("{{") and match[0].endswith("}}")):
            return inside in names
        words = {*re.findall(NAME, inside), *re.findall(r"[^\W\d]\w*", inside)}
        is_data = not inside or re.search("[,\"']", inside)  # a nested list, as in C
        return bool(words & names) or not is_data

    return list(filter(is_near, _BRACED.finditer(PLACEHOLDER.sub("…", text))))


def _placeholder_error(match: re.Match[str], values: dict[str, Any]) -> str | None:
    if match[1] not in values:
        return f"names no input, parameter or draw. {suggest(match[1], values)}"
    try:
        value_text(match, values)
    except (ValueError, OverflowError) as error:
        return f"has a format that does not fit: {error}. Use one of Python's, such as 12.5E."
    return None


def _check_method(spec: Spec) -> None:
    section = spec.sections.emulator
    if section.method != "auto" or section.options:
        from emulators import InputError, check_methods

        try:
            check_methods(section.method, section.options)
        except InputError as error:
            raise spec.error("[emulator]", str(error)) from None
