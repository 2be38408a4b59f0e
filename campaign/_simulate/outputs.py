"""Read a run's outputs from its folder, or from what its function returned."""

import contextlib
import json
import math
import os
import re
from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from campaign._simulate.curves import CurveError, coordinates_and_values, in_order
from campaign._simulate.datasets import DatasetError, read_dataset, require_h5py
from campaign._simulate.messages import STDOUT, Failed, Output, SimulatorSpec, Values
from campaign._simulate.text_search import (
    all_groups,
    all_matches,
    decode,
    last_match,
    last_match_if_small,
    searchable,
    tail,
)
from campaign._spec.names import lone_output, name_fault
from campaign._store.curves import packed
from campaign._store.outcomes import UNREADABLE
from campaign._tables.cells import parse_number
from campaign._usercode import describe_exception, load
from campaign._util.errors import CampaignError

# A word such as 1,5 stays whole, to be read with a decimal comma or refused.
_WORD = r"[^\s,;]*\.[^\s,;]*|[^\s,;]+(?:,\d[^\s,;.]*(?![^\s,;]))?"
_LAST_LINE = r"^(.*\S)\s*\Z"
_MAX_JSON_BYTES = 200_000_000
_ABSENT = object()

Dicts = dict[str, Mapping[Any, Any]]  # by the function that returned each


class UnreadableError(Exception):
    """An output cannot be parsed. Similar failures share a `cause`, and differ in `detail`."""

    def __init__(self, output: str, fault: str, detail: str = "") -> None:
        self.cause, self.detail = f"{UNREADABLE}`{output}`: {fault}", detail
        super().__init__(self.cause, detail)

    def as_failure(self, log: str = "") -> Failed:
        return Failed(self.cause, f"{self.detail}\n{log}".strip(), unreadable=True)


class Parser:
    """Reads a simulator's outputs, and raises `UnreadableError` for a bad one."""

    def __init__(self, simulator: SimulatorSpec) -> None:
        self._simulator = simulator
        self._parsed = [
            output for output in simulator.outputs if simulator.command or output.has_source
        ]
        self._returned = {o.name: o for o in simulator.outputs if o not in self._parsed}
        self._curves = {name: o.along for name, o in self._returned.items() if o.along}
        self._known: dict[object, Output] = {}
        self._functions = {
            output.name: load(
                output.function, simulator.base, f"{simulator.origin}: [outputs] {output.name}"
            )
            for output in simulator.outputs
            if output.function
        }
        self._keyed: set[str] = set()
        for output in simulator.outputs:
            if output.dataset:
                require_h5py(f"{simulator.origin}: [outputs] {output.name}")
        self._plain_patterns = {
            output.name: re.compile(output.pattern, re.MULTILINE)
            for output in simulator.outputs
            if output.pattern
            and replace(output, file=None, decimal=None) == Output(output.name, output.pattern)
        }
        # A lone plain number needs none of the checks below, and is the common case.
        lone = next(iter(self._returned.values()), Output(lone_output(simulator.arguments)))
        self._unnamed = lone
        plain = len(simulator.outputs) <= 1 and lone == Output(lone.name) and not self._parsed
        self._lone = (
            lone.name
            if plain and lone.name not in (*simulator.arguments, *simulator.derived)
            else None
        )

    def from_folder(self, folder: Path) -> Values:
        dicts: Dicts = {}
        return {output.name: self.one_from_folder(output, folder, dicts) for output in self._parsed}

    def one_from_folder(
        self, output: Output, folder: Path, dicts: Dicts
    ) -> float | NDArray[np.float64]:
        """`dicts` keeps what functions gave for this folder, so that each is called once."""
        if output.function:
            return _checked(output, self._from_function(output, output.function, folder, dicts))
        if self._simulator.restart and output == Output(output.name, decimal=output.decimal):
            output = replace(output, pattern=_LAST_LINE)  # earlier segments printed there too
        if pattern := self._plain_patterns.get(output.name):
            text = last_match_if_small(f"{folder}/{output.file or STDOUT}", pattern)
            if text is not None:
                return _checked(output, _number(output, text))
        path = folder / (output.file or STDOUT)
        if not path.is_file():
            raise UnreadableError(output.name, f"there is no file {output.file or 'of stdout'}")
        return _checked(output, _extract(output, path))

    def _from_function(self, output: Output, function: str, folder: Path, dicts: Dicts) -> Any:
        if function not in dicts:
            try:
                with contextlib.chdir(os.curdir):  # undoes the function's own `chdir`
                    value = self._functions[output.name](folder)
            except Exception as error:
                fault = f"its function raised {type(error).__name__}"
                raise UnreadableError(output.name, fault, describe_exception(error)) from None
            if not isinstance(value, Mapping):
                return value
            dicts[function] = value
        given = dicts[function]
        if output.name not in given:
            detail = (
                f"It has {', '.join(map(str, given)) or 'no key'}. Name each output as its key."
            )
            raise UnreadableError(output.name, "its function's dict has no such key", detail)
        self._mark_keyed(output.name)
        if output.along and np.ndim(given.get(output.along, 0)):
            return given[output.along], coordinates_and_values(given[output.name])[1]
        return given[output.name]

    def _mark_keyed(self, name: str) -> None:
        """Tell later drivers that under another name this would be another output."""
        if name not in self._keyed:
            self._keyed.add(name)
            with contextlib.suppress(OSError):
                self._simulator.layout.keyed.mkdir(exist_ok=True)
                (self._simulator.layout.keyed / name).touch()

    def from_return(self, value: Any) -> Values:
        if self._lone and isinstance(value, float) and math.isfinite(value):
            return {self._lone: float(value)}
        value = _as_dict(value)
        if not isinstance(value, Mapping):
            if self._parsed and not self._returned:
                return {}
            is_array = self._unnamed.stream or self._unnamed.along
            if len(self._returned) > 1 or (isinstance(value, tuple) and not is_array):
                fault = "the function must return a dict of its outputs, or an array for a stream"
                raise UnreadableError(", ".join(self._returned) or self._unnamed.name, fault)
            value = {self._unnamed.name: value}
        for name in self._returned.keys() - value.keys():
            detail = f"It returned {', '.join(map(str, value))}."
            raise UnreadableError(name, "the function did not return it", detail)
        if not value and not self._parsed:
            raise UnreadableError("y", "the function returned an empty dict")
        if self._curves:
            value = self._with_coordinates(value)
        return {name: _checked(self._output(name), item) for name, item in value.items()}

    def _with_coordinates(self, returned: Mapping[Any, Any]) -> Mapping[Any, Any]:
        """Pair each curve with an array that was returned under its coordinate's name."""
        steps = {
            name: along for name, along in self._curves.items() if np.ndim(returned.get(along, 0))
        }
        return {
            name: (returned[steps[name]], coordinates_and_values(item)[1])
            if name in steps
            else item
            for name, item in returned.items()
            if name in self._returned or name not in steps.values()
        }

    def _output(self, name: object) -> Output:
        if name not in self._known:
            taken = (
                "an input has that name. Rename one." if name in self._simulator.arguments else None
            )
            if name in self._simulator.derived:
                taken = "the function returns it, but it has an `expression` too. Remove one."
            if fault := name_fault(name if isinstance(name, str) else "") or taken:
                raise UnreadableError(str(name), fault.rstrip("."))
            self._known[name] = self._returned.get(str(name), Output(str(name)))
        return self._known[name]


def _as_dict(value: Any) -> Any:
    """A named tuple, or a pandas Series with names, as a dict."""
    if hasattr(value, "_asdict"):
        return value._asdict()
    is_series = hasattr(value, "to_dict") and getattr(value, "ndim", 0) == 1
    return value.to_dict() if is_series and all(isinstance(k, str) for k in value.index) else value


def _extract(output: Output, path: Path) -> Any:
    where = output.file or "stdout"
    if output.column:
        return _from_table(output, path, where)
    if output.dataset:
        try:
            return read_dataset(output, path)
        except DatasetError as error:
            raise UnreadableError(output.name, *error.args) from None
    try:
        with searchable(path) as plain:
            return (_from_json if output.json else _from_text)(output, plain, where)
    except CampaignError as error:
        raise UnreadableError(output.name, f"{where} is damaged or not text", str(error)) from None


def _from_text(output: Output, path: Path, where: str) -> Any:
    pattern = re.compile(
        output.pattern or (r"[^\s,;]+" if output.decimal == "point" else _WORD), re.MULTILINE
    )
    if output.along and pattern.groups == 2:
        pairs = [[_number(output, text) for text in pair] for pair in all_groups(path, pattern)]
        return tuple(np.reshape(pairs, (-1, 2)).T)
    if output.stream or output.along:
        texts = all_matches(path, pattern)
        return np.fromiter((_number(output, text) for text in texts), float)
    if output.pattern:
        if (text := last_match(path, pattern)) is None:
            raise UnreadableError(output.name, f"the pattern matches nothing in {where}")
        return _number(output, text)
    words = tail(path).split()
    if len(words) != 1:
        fault = f"{where} is not one number. Give the output a `pattern`"
        raise UnreadableError(output.name, fault if words else f"{where} is empty")
    return _number(output, words[0])


def _number(output: Output, text: str) -> float:
    try:
        return parse_number(text.replace(",", ".") if output.decimal == "comma" else text)
    except ValueError:
        shown = re.sub(r"\d+", "#", text.strip()[:30])
        detail = f"The text is {text[:200]!r}." + " Set the output's `decimal`." * ("," in text)
        raise UnreadableError(output.name, f"`{shown}` is not a number", detail) from None


def _from_json(output: Output, path: Path, where: str) -> Any:
    if path.stat().st_size > _MAX_JSON_BYTES:
        raise UnreadableError(output.name, f"{where} is past the limit of 200 MB for JSON")
    text = decode(path.read_bytes()).strip()
    try:
        try:
            value = json.loads(text)
        except ValueError:  # a log may end with one line of JSON
            value = json.loads(text.rpartition("\n")[2])
    except ValueError as error:
        raise UnreadableError(output.name, f"{where} is not JSON", str(error)) from None
    assert output.json is not None
    if (found := _follow(value, output.json)) is _ABSENT:
        raise UnreadableError(output.name, f"{where} has no `{output.json}`")
    if output.along:
        beside = f"{output.json.rpartition('.')[0]}.{output.along}"
        for place in (beside, str(output.along)):
            if isinstance(coordinates := _follow(value, place), list):
                return coordinates, found
    return _number(output, found) if isinstance(found, str) else found


def _follow(value: Any, path: str) -> Any:
    """What lies at a path such as `stats.0.mean`. A name, in a list of objects, takes from each."""
    try:
        for key in [path] if isinstance(value, dict) and path in value else path.split("."):
            if not isinstance(value, list):
                value = value[key]
            else:
                value = value[int(key)] if key.lstrip("-").isdigit() else [v[key] for v in value]
    except (LookupError, TypeError, ValueError):
        return _ABSENT
    return value


def _from_table(output: Output, path: Path, where: str) -> Any:
    from campaign._tables.logs import read_columns

    assert output.column is not None
    option = '`decimal = "{}"` in this output'
    columns = [output.along, output.column] if output.along else [output.column]
    try:
        *coordinates, values = read_columns(path, columns, output.decimal, option)
    except CampaignError as error:
        fault = f"column `{'` or `'.join(map(str, columns))}` of {where} is missing or not numbers"
        raise UnreadableError(output.name, fault, str(error)) from None
    if not len(values):
        raise UnreadableError(output.name, f"{where} has no rows")
    return (*coordinates, values) if output.along else values if output.stream else values[-1]


def _curve(output: Output, curve: Any) -> NDArray[np.float64]:
    """With no coordinates, the steps are 0, 1, 2 and so on."""
    coordinates, values = coordinates_and_values(curve)
    if not hasattr(values, "__len__") or getattr(values, "ndim", 1) != 1:
        fault = "a curve must be a 1-D array of values, or a pair (coordinates, values)"
        raise UnreadableError(output.name, fault, f"It is {values!r:.200}.")
    if not len(values):
        raise UnreadableError(output.name, "the curve has no step")
    parts = np.arange(len(values)) if coordinates is None else coordinates, values
    try:
        steps = in_order(
            *(np.asarray(_checked(Output(output.name, stream=True), p)) for p in parts)
        )
    except CurveError as error:
        raise UnreadableError(output.name, *error.args) from None
    return packed(*(output.thinning.thinned(*steps) if output.thinning else steps))


def _checked(output: Output, value: Any) -> float | NDArray[np.float64]:
    """A finite number, a stream of them after `skip` and `keep`, or a curve as it is stored."""
    if output.along:
        return _curve(output, value)
    if isinstance(value, float) and math.isfinite(value) and not output.stream:
        return float(value)
    try:
        if value is None or isinstance(value, str | bytes) or np.iscomplexobj(value):
            raise TypeError
        masked = hasattr(value, "mask") and hasattr(value, "filled")
        samples = np.array(value.astype(float).filled(np.nan) if masked else value, dtype=float)
    except (TypeError, ValueError, OverflowError):
        fault = f"it is {'None' if value is None else 'a ' + type(value).__name__}, not a number"
        raise UnreadableError(output.name, fault, f"It is {value!r:.200}.") from None
    if samples.ndim > 1:
        raise UnreadableError(output.name, "a stream must be a 1-D array", f"Got {samples.shape}.")
    if samples.ndim or output.stream:
        samples = samples.reshape(-1)[output.skip :]
        if not len(samples):
            fault = f"the stream has no sample after `skip` = {output.skip}"
            raise UnreadableError(output.name, fault)
    if not np.isfinite(samples).all():
        fault = "it is NaN" if np.isnan(samples).any() else "it is infinite"
        raise UnreadableError(output.name, fault)
    if samples.ndim and output.keep and len(samples) > output.keep:
        samples = samples[np.arange(output.keep) * len(samples) // output.keep]
    return samples if samples.ndim else float(samples)
