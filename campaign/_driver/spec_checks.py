"""Checks of a campaign's placeholders and method, which its schema alone cannot make."""

import re
import warnings
from collections.abc import Iterator
from typing import Any

import numpy as np

from campaign._plan import space
from campaign._simulate.command import PLACEHOLDER, Template, value_text
from campaign._simulate.messages import SimulatorSpec
from campaign._spec.names import NAME, PER_RUN
from campaign._spec.reading import Spec
from campaign._spec.sections import MAX_SEED
from campaign._util.errors import CampaignError, CampaignWarning
from campaign._util.words import suggest


def check_spec(spec: Spec, simulator: SimulatorSpec) -> None:
    """Raise for what would make every run fail, and warn of likely mistakes."""
    used = {
        name for place, text in _texts(spec, simulator) for name in _placeholders(spec, place, text)
    }
    _check_method(spec)
    if not simulator.command:
        return  # a function's arguments are checked where it is loaded
    mistakes = [
        f"nothing uses `{name}`. Put {{{{ {name} }}}} in the command or a template."
        for name in simulator.arguments
        if name not in used
    ]
    if "seed" not in used and not spec.sections.draws:
        mistakes.append(
            "the command never gets {{ seed }} and has no draw, so its replicates will all be "
            "equal or cannot be repeated. Put {{ seed }} in the command or a template."
        )
    for mistake in mistakes:
        warnings.warn(f"{spec.origin}: {mistake}", CampaignWarning, stacklevel=2)


def _texts(spec: Spec, simulator: SimulatorSpec) -> Iterator[tuple[str, str]]:
    command = simulator.command or ()
    for word in [command] if isinstance(command, str) else command:
        yield f"{spec.origin}: [simulator] command", word
    for path in simulator.templates.values():
        yield f"{path}, line {{line}}", Template(path).text


def _placeholders(spec: Spec, place: str, text: str) -> Iterator[str]:
    inputs = spec.sections.inputs
    values: dict[str, Any] = space.as_rows(space.from_unit(inputs, np.zeros((1, len(inputs)))))[0]
    values |= dict.fromkeys(spec.sections.draws, "path") | dict.fromkeys(PER_RUN, MAX_SEED)
    for match in PLACEHOLDER.finditer(text):
        if fault := _placeholder_error(match, values):
            where = place.replace("{line}", str(text.count("\n", 0, match.start()) + 1))
            raise CampaignError(f"{where}: {match[0]} {fault}")
        yield match[1]
    for match in re.finditer(rf"\{{\{{ *({NAME})[^{{}}\n]*\}}\}}", PLACEHOLDER.sub("", text)):
        if match[1].partition("-")[0] in values:
            where = place.removesuffix(", line {line}")
            message = f"{where}: {match[0]} is no placeholder, and stays as it is."
            warnings.warn(
                f"{message} One holds a name, and at most a format.", CampaignWarning, stacklevel=2
            )


def _placeholder_error(match: re.Match[str], values: dict[str, Any]) -> str | None:
    if match[1] not in values:
        return f"names no input or draw. {suggest(match[1], values)}"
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
