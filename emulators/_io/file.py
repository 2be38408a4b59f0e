"""Nested dataclasses of arrays in a versioned npz file, with no pickle in it."""

import dataclasses
import json
import os
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, suppress
from importlib import import_module
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np

from emulators._core.errors import InputError
from emulators._core.types import Array
from emulators._io.parts import PARTS, UPGRADES

FORMAT = "campaign-emulator"
VERSION = 2  # of the container; each part has a version of its own, see parts.py


def write(stream: BinaryIO, value: Any) -> None:
    arrays: dict[str, Any] = {}
    manifest = {"format": FORMAT, "version": VERSION, "content": _pack(value, arrays)}
    np.savez(stream, manifest=np.frombuffer(json.dumps(manifest).encode(), np.uint8), **arrays)


def read(stream: BinaryIO, retries: int = 5) -> Any:
    """The stored value. Whatever is wrong with the bytes, the error is an `InputError`."""
    try:
        with np.lib.npyio.NpzFile(stream, allow_pickle=False) as arrays:
            manifest = json.loads(arrays["manifest"].tobytes())
            if manifest["format"] != FORMAT or manifest["version"] < 1:
                raise ValueError("not our format")
            if manifest["version"] > VERSION:
                raise _newer(f"format version {manifest['version']}")
            return _unpack(manifest["content"], arrays)
    except (InputError, ImportError, MemoryError):
        raise
    except SystemError:  # Python 3.11's `ast`, which NumPy uses here, is not thread-safe
        if not retries:
            raise
        return read(stream, retries - 1)
    except Exception as error:  # zipfile, NumPy and json each have their own kinds
        raise InputError(
            "it is damaged, or is not an emulator file. Copy it again, or fit again."
        ) from error


@contextmanager
def replacing(path: Path) -> Iterator[BinaryIO]:
    """A stream whose bytes replace `path` all at once, or not at all."""
    draft = path.with_name(f".{path.name}.{os.urandom(6).hex()}.tmp")
    try:
        with draft.open("xb") as stream:
            yield stream
            stream.flush()
            os.fsync(stream.fileno())
        draft.replace(path)
    except OSError as error:
        error.filename = str(path)  # name the caller's file, not the temporary one
        raise
    finally:
        with suppress(OSError):
            draft.unlink()


def _newer(what: str) -> InputError:
    return InputError(
        f"it has {what}, which is newer than this release. Upgrade campaign-emulators."
    )


def _field_names(part: Any) -> list[str]:
    return [field.name for field in dataclasses.fields(part) if field.init]


def _pack(value: Any, arrays: dict[str, Array]) -> Any:
    if isinstance(value, np.generic):
        value = value.item()
    if isinstance(value, float) and not np.isfinite(value):
        return {"float": str(value)}  # JSON has no infinity or NaN
    if value is None or isinstance(value, bool | int | float | str):
        return value
    if isinstance(value, np.ndarray) and not value.dtype.hasobject:
        name = f"a{len(arrays)}"
        arrays[name] = value
        return {"array": name}
    if isinstance(value, list):
        return [_pack(item, arrays) for item in value]
    if isinstance(value, tuple):
        return {"tuple": [_pack(item, arrays) for item in value]}
    if isinstance(value, Mapping):
        return {"dict": {key: _pack(item, arrays) for key, item in value.items()}}
    home = f"{type(value).__module__}:{type(value).__qualname__}"
    for name, listed in PARTS.items():
        if listed == home:
            packed = {field: _pack(getattr(value, field), arrays) for field in _field_names(value)}
            return {"part": name, "version": 1 + len(UPGRADES.get(name, ())), "fields": packed}
    raise TypeError(f"A {home} cannot be stored: it is not listed in emulators/_io/parts.py.")


def _unpack(node: Any, arrays: Mapping[str, Array]) -> Any:
    if isinstance(node, list):
        return [_unpack(item, arrays) for item in node]
    if not isinstance(node, dict):
        return node
    if "float" in node:
        return float(node["float"])
    if "array" in node:
        return arrays[node["array"]]
    if "tuple" in node:
        return tuple(_unpack(node["tuple"], arrays))
    if "dict" in node:
        return {key: _unpack(item, arrays) for key, item in node["dict"].items()}
    name, version = node["part"], node.get("version", 1)  # format 1 gave parts no version
    upgrades = UPGRADES.get(name, [])
    if name not in PARTS or version > 1 + len(upgrades):
        raise _newer(f"version {version} of the part {name!r}")
    fields = {key: _unpack(item, arrays) for key, item in node["fields"].items()}
    for upgrade in upgrades[version - 1 :]:
        fields = upgrade(fields)
    module, attribute = PARTS[name].split(":")
    part = getattr(import_module(module), attribute)
    if unknown := fields.keys() - _field_names(part):
        raise _newer(f"the field {min(unknown)!r} in the part {name!r}")
    return part(**fields)
