"""How each output's values follow from what is stored. It is quick to import."""

import contextlib
import functools
import zlib
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from campaign._spec.derived import Outputs, derived_outputs, parse_expression
from campaign._spec.reading import read_spec
from campaign._store.curves import Resampling
from campaign._store.layout import Layout
from campaign._store.manifest import read_manifest
from campaign._util.errors import CampaignError

_RESAMPLING = ("steps", "interpolate", "after_end")


def declared_outputs(layout: Layout, file: Path | None) -> dict[str, Any]:
    """The folder's `[outputs]`, with the file's expressions and resampling, which need no run."""
    manifest, newer = read_manifest(layout), None
    if file is not None:
        with contextlib.suppress(CampaignError):  # a file in mid-edit must not hide the runs
            newer = read_spec(file).source.get("outputs", {})
    if newer is None:
        return manifest.outputs
    outputs = {name: e for name, e in manifest.outputs.items() if "expression" not in e}
    for name, entry in outputs.items():
        if "along" in entry and "along" in newer.get(name, {}):
            outputs[name] = {key: value for key, value in entry.items() if key not in _RESAMPLING}
            outputs[name] |= {key: newer[name][key] for key in _RESAMPLING if key in newer[name]}
    stored = {*outputs, *manifest.parsers}
    outputs |= {name: newer[name] for name in derived_outputs(newer) if name not in stored}
    return {name: outputs[name] for name in [*manifest.outputs, *outputs] if name in outputs}


def definition(output: str, declared: Outputs, parsers: Mapping[str, str]) -> str:
    """A text that changes whenever a run's value of this output could. Emulators record it."""

    @functools.cache  # several expressions may use one output
    def of(name: str) -> str:
        entry = declared.get(name, {})
        if "expression" in entry:
            used = parse_expression(entry["expression"], declared).names
            parts = [entry["expression"], *map(of, used)]
        elif "along" in entry:
            parts = [parsers.get(name, ""), Resampling.of(entry)]
        else:
            return parsers.get(name, "")
        return f"{zlib.crc32(repr(parts).encode()):08x}"

    return of(output)
