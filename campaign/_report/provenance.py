"""The section that says where the numbers came from."""

import hashlib
import json
import platform
from collections.abc import Iterator
from importlib.metadata import version
from typing import Any

import numpy as np

from campaign._report.blocks import Block, Log, Table
from campaign._report.content import Content

_PACKAGES = ("campaign-emulators", "numpy", "scipy", "dask", "zarr")
_MAX_ROWS = 30


def provenance(content: Content) -> Iterator[Block]:
    view = content.view
    manifest, layout = view.snapshot.manifest, view.snapshot.layout
    source = manifest.source or {}
    simulator = source.get("simulator", {})
    rows = [["Folder", str(layout.root)]]
    if manifest.source:
        rows += [
            ["Campaign file", manifest.file or "none: it was made from Python"],
            ["Simulator", _as_text(simulator.get("command") or simulator.get("function"))],
            ["Seed", str(source.get("design", {}).get("seed", 0))],
        ]
    else:
        seeded = view.snapshot.entries("seed").numbers.any()
        rows.append(["Seed", "each run's own, from the table" if seeded else "none was imported"])
    versions = (f"{name} {version(name)}" for name in _PACKAGES)
    rows.append(["Report made with", ", ".join([f"Python {platform.python_version()}", *versions])])
    # A setting's hash says less than the setting, which is shown below.
    files = {name: value for name, value in manifest.fingerprints.items() if name[0] != "["}
    rows += [[f"Hash of {name}", value] for name, value in list(files.items())[:_MAX_ROWS]]
    digests = []
    for output in content.verdicts:
        found = view.entries(output)
        is_uneven = found.is_mostly_padding(view.snapshot.plan.shape)
        values = found.numbers if is_uneven else view.snapshot.values(output)
        samples, name = np.ascontiguousarray(values, "<f8").data, output + ", unpadded" * is_uneven
        digests.append([f"SHA-256 of the samples of {name}", hashlib.sha256(samples).hexdigest()])
        if output not in content.unfitted and layout.emulator(output).is_file():
            digest = hashlib.sha256(layout.emulator(output).read_bytes()).hexdigest()
            digests.append([f"SHA-256 of emulators/{output}.npz", digest])
    rows += digests if len(digests) <= _MAX_ROWS else []
    for event in manifest.history[-_MAX_ROWS:]:
        details = {key: value for key, value in event.items() if key not in ("time", "event")}
        rows.append([f"{event['event'].capitalize()} {event['time']}", _as_text(details)])
    yield Table([], rows)
    if len(digests) > _MAX_ROWS:
        yield Log("Hashes of the samples and emulators", "\n".join(map(": ".join, digests)))
    if manifest.source:
        # The cluster's settings name accounts and keys, and change no result.
        settings = {key: value for key, value in source.items() if key != "cluster"}
        yield Log("The campaign file, as recorded", _as_toml(settings))


def _as_text(value: Any) -> str:
    if isinstance(value, dict):
        return "; ".join(f"{key}: {_as_text(item)}" for key, item in value.items())
    return " ".join(map(_as_text, value)) if isinstance(value, list) else str(value)


def _as_toml(settings: dict[str, Any]) -> str:
    def toml(value: Any) -> str:
        if isinstance(value, dict):
            return "{ " + ", ".join(f"{key} = {toml(item)}" for key, item in value.items()) + " }"
        return json.dumps(value, ensure_ascii=False, default=str)

    return "\n\n".join(
        "\n".join([f"[{section}]", *(f"{key} = {toml(value)}" for key, value in table.items())])
        for section, table in settings.items()
    )
