"""Read a campaign file or a site file, and say where each fault is and how to fix it."""

import codecs
import re
import sys
import tomllib
from dataclasses import dataclass, field
from functools import cached_property
from pathlib import Path
from typing import TYPE_CHECKING, Any

from pydantic import ValidationError

from campaign._spec import sections
from campaign._spec.derived import derived_outputs, first_fault, parse_expression
from campaign._spec.inputs import InputTable, has_distribution
from campaign._spec.names import IN_PYTHON, lone_output, name_fault
from campaign._spec.parameters import ParameterError, expressions
from campaign._spec.section import Section
from campaign._spec.sections import MAX_INPUTS, MAX_POINTS, MAX_RUNS, Sections, Site
from campaign._util.errors import CampaignError
from campaign._util.words import suggest

if TYPE_CHECKING:
    from campaign._spec.captured import Captured
    from campaign._spec.distribution import InputDistribution

_MAX_FILE_BYTES = 10_000_000
_NO_FILE = "the campaign's definition"
_SECTIONS: dict[str, type[Section]] = {
    "simulator": sections.Simulator,
    "inputs": InputTable,
    "outputs": sections.Output,
    "design": sections.Design,
    "cluster": sections.Site,
}
_NAMED = ("inputs", "parameters", "outputs", "correlations")
_SHAPES = {
    "command": "a string or a list of strings",
    "choices": "a list of only strings or only numbers",
    "was": "a finite number, or one of the choices",
    "levels": "a whole number, or one for each input",
    "along": "the coordinate's name, or its column's number from 1",
    "after_end": '"hold" or a number',
    "column": "a column's name, or its number from 1",
}


@dataclass(frozen=True)
class Spec:
    """A campaign's checked definition, which need not come from a file."""

    sections: Sections
    source: dict[str, Any]  # the definition as it was given, which the folder records
    base: Path  # where its relative paths start
    path: Path | None = None  # the campaign file, if there is one
    recorded: bool = False  # it was read back from a folder, so the stored plan is used as it is
    captured: dict[str, "Captured"] = field(default_factory=dict)  # callables, by their key

    @property
    def origin(self) -> str:
        """What messages call the definition."""
        return str(self.path or _NO_FILE)

    @cached_property
    def distribution(self) -> "InputDistribution | None":
        """That of the inputs; None if they are all uniform and independent."""
        tables = distribution_tables(self.source)
        return distribution_of(tables, self.origin) if tables else None

    def callable(self, key: str) -> "Captured | None":
        """The "function" or the "constraint", if it came from Python and not from a file."""
        sections = self.sections
        given = sections.simulator.function if key == "function" else sections.design.constraint
        if given and given.startswith(IN_PYTHON) and key not in self.captured:
            raise CampaignError(
                f"This campaign was made from Python, and this needs its {key} "
                f"`{given.removeprefix(IN_PYTHON)}`. Call `campaign.run(function, …)` again with "
                "the same `dir`, which resumes or extends it. The study that it returns can also "
                "replay, refine, confirm and spend a budget."
            )
        return self.captured.get(key)

    def limits(self, name: str) -> tuple[float, float]:
        """The least and most that a numeric input may be. A distribution can exceed its range."""
        known = self.distribution.marginals if self.distribution else self.sections.inputs
        return known[name].low, known[name].high

    def error(self, place: str, message: str) -> CampaignError:
        return CampaignError(f"{self.origin}: {place}: {message}")

    def check_size(self, points: int) -> None:
        runs = points * self.sections.design.replicates
        for size, limit, noun in ((points, MAX_POINTS, "points"), (runs, MAX_RUNS, "runs")):
            if size > limit:
                message = f"{size:,} {noun} are past the limit of {limit:,}. Ask for fewer."
                raise self.error("[design]", message)


class _SiteFile(Section):
    cluster: Site


class _DistributionFile(Section):
    inputs: dict[str, InputTable] = {}
    correlations: dict[str, dict[str, float]] = {}


def read_spec(path: Path) -> Spec:
    base = path.parent.resolve()
    return make_spec(_read_toml(path), base, base / path.name)


def make_spec(source: dict[str, Any], base: Path, path: Path | None = None) -> Spec:
    """Check a definition, given as a dict with the sections of a campaign file."""
    try:
        spec = Spec(Sections.model_validate(source), source, base, path)
    except ValidationError as error:
        raise _invalid(path or _NO_FILE, error) from None
    _check_names(spec)
    _check_expressions(spec)
    if spec.sections.correlations:
        distribution_of(distribution_tables(source), spec.origin)
    design, max_seed = spec.sections.design, spec.sections.simulator.max_seed
    spec.check_size(design.points or 1)
    if design.replicates > max_seed:
        message = f"{design.replicates} replicates need as many seeds, but max_seed is {max_seed}."
        raise spec.error("[design] replicates", f"{message} Lower one or raise the other.")
    return spec


def read_site(path: Path) -> dict[str, Any]:
    """The checked `[cluster]` table of a site file, with its paths made absolute."""
    source = _read_toml(path)
    table = source.get("cluster", source)
    try:
        _SiteFile.model_validate({"cluster": table})
    except ValidationError as error:
        raise _invalid(path, error) from None
    return {
        key: str(path.absolute().parent / Path(value).expanduser())
        if key.startswith("tls_")
        else value
        for key, value in table.items()
    }


def distribution_tables(source: dict[str, Any]) -> dict[str, Any]:
    """A definition's `[inputs]` and `[correlations]`; empty if they say no more than ranges."""
    if source.get("correlations") or any(map(has_distribution, source.get("inputs", {}).values())):
        return {key: source.get(key, {}) for key in _DistributionFile.model_fields}
    return {}


def read_distribution_tables(path: Path) -> dict[str, Any]:
    """The `[inputs]` and `[correlations]` of a file, which may be a whole campaign file."""
    others = Sections.model_fields.keys() - _DistributionFile.model_fields.keys()
    if not (tables := {key: v for key, v in _read_toml(path).items() if key not in others}):
        raise CampaignError(f"{path} has no [inputs] and no [correlations]. Add one of them.")
    return tables


def distribution_of(
    tables: dict[str, Any], origin: str, base: "InputDistribution | None" = None
) -> "InputDistribution":
    """The distribution that `[inputs]` and `[correlations]` give, or what they make of `base`."""
    from campaign._spec.distribution import InputDistribution, pairs_of  # SciPy is slow to import

    try:
        checked = _DistributionFile.model_validate(tables)
    except ValidationError as error:
        raise _invalid(origin, error) from None
    marginals = dict(base.marginals if base else {})
    for name, table in checked.inputs.items():
        try:
            if base and name not in base.marginals:
                raise ValueError(f"there is no such input. {suggest(name, base.marginals)}")
            marginals[name] = table.marginal()
        except ValueError as error:
            raise CampaignError(f"{origin}: [inputs] {name}: {_sentence(error)}") from None
    keeps = base and "correlations" not in tables
    try:
        pairs = base.correlations if base and keeps else pairs_of(checked.correlations)
        return InputDistribution(marginals).correlated(pairs)
    except ValueError as error:
        raise CampaignError(f"{origin}: [correlations] {_sentence(error)}") from None


def _sentence(error: Exception) -> str:
    return str(error) + "." * (str(error)[-1] not in ".?")


def _read_toml(path: Path) -> dict[str, Any]:
    try:
        with path.open("rb") as file:
            content = file.read(_MAX_FILE_BYTES + 1)
    except OSError as error:
        cure = "Give the path of a TOML file; `campaign init DIR` writes one."
        raise CampaignError(f"{path}: {error.strerror}. {cure}") from None
    if len(content) > _MAX_FILE_BYTES:
        raise CampaignError(f"{path} is over 10 MB, so it is no campaign file. Check the path.")
    text = _decode(content).replace("\r\n", "\n").replace("\r", "\n")
    try:
        return tomllib.loads(text)
    except tomllib.TOMLDecodeError as error:
        raise CampaignError(f"{path} is not valid TOML: {error}. {_cure(text, error)}") from None


def _decode(content: bytes) -> str:
    if content.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        return content.decode("utf-16", errors="replace")
    try:
        return content.decode("utf-8-sig")
    except UnicodeDecodeError:
        return content.decode("cp1252", errors="replace")


def _cure(text: str, error: tomllib.TOMLDecodeError) -> str:
    number = re.search(r"line (\d+)", str(error))
    line = text.split("\n")[int(number[1]) - 1] if number else ""
    if set(line) & set("“”‘’\xa0"):
        return "Retype the curly quotes or no-break spaces on that line as plain ones."
    if "\\" in line:
        return "Put text that holds a backslash in 'single quotes'."
    return "Correct that line: text needs quotes, and each key may appear once."


def _check_names(spec: Spec) -> None:
    file = spec.sections
    if not 1 <= len(file.inputs) <= MAX_INPUTS:
        message = f"give 1 to {MAX_INPUTS} inputs (the limit), such as `x = [0, 1]`"
        raise spec.error("[inputs]", f"{message}; got {len(file.inputs)}.")
    seen: dict[str, str] = {}
    for section in ("inputs", "parameters", "draws", "outputs"):
        for name in getattr(file, section):
            fault = name_fault(name)
            key = name.lower() if sys.platform == "darwin" else name  # each name is a folder's too
            if fault is None and key in seen:
                fault = f"the name is also in [{seen[key]}]. Rename one."
            if fault:
                raise spec.error(f"[{section}] {name}", fault)
            seen[key] = section


def _check_expressions(spec: Spec) -> None:
    file = spec.sections
    try:
        expressions(file.parameters, file.inputs)
    except ParameterError as error:
        raise spec.error(f"[parameters] {error.args[0]}.expression", error.args[1]) from None
    outputs = {name: o.model_dump(exclude_defaults=True) for name, o in file.outputs.items()}
    names = [*outputs, *(n for n, k in file.inputs.items() if str not in map(type, k.choices))]
    if all(output.expression for output in file.outputs.values()):
        names.append(lone_output(file.arguments))
    if fault := first_fault(outputs, names if file.simulator.command else None):
        raise spec.error(f"[outputs] {fault[0]}.expression", fault[1])
    for name, text in derived_outputs(outputs).items():
        if used := file.parameters.keys() & parse_expression(text, outputs).names:
            message = f"`{min(used)}` is a parameter, which no run stores. Write its value here."
            raise spec.error(f"[outputs] {name}.expression", message)


def _invalid(origin: Path | str, error: ValidationError) -> CampaignError:
    """One line for each fault. Unknown keys come first, since they often cause the rest."""
    faults = sorted(error.errors(), key=lambda fault: fault["type"] != "extra_forbidden")
    return CampaignError("\n".join(dict.fromkeys(f"{origin}: {_line(f)}" for f in faults)))


def _keys(section: type[Section]) -> list[str]:
    return [field.alias or name for name, field in section.model_fields.items()]


def _line(fault: Any) -> str:
    section, *path = (str(part) for part in fault["loc"])
    path = path[: 2 if section in _NAMED or path[:1] == ["restart"] else 1]
    place = f"[{section}] {'.'.join(path)}".strip()
    if fault["type"] == "extra_forbidden":
        return f"{place}: {_unknown(section, path)}"
    if fault["type"] == "missing":
        return f"{place} is missing. Add it; `campaign init DIR` writes an example."
    if fault["type"] == "value_error":
        return f"{place}: {_sentence(fault['ctx']['error'])}"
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
    if (section, *path[:-1]) == ("simulator", "restart"):
        known = _keys(sections.Restart)
    homes = [name for name, model in _SECTIONS.items() if key in _keys(model)]
    cure = suggest(key, known, f"It belongs under [{homes[0]}]." if homes else "")
    return f"unknown {'key' if path or homes else 'section'}. {cure}"
