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
from emulators._io.parts import PARTS

FORMAT = "campaign-emulator"
VERSION = 1


def write(stream: BinaryIO, value: Any) -> None:
    arrays: dict[str, Any] = {}
    manifest = {"format": FORMAT, "version": VERSION, "content": _pack(value, arrays)}
    np.savez(stream, manifest=np.frombuffer(json.dumps(manifest).encode(), np.uint8), **arrays)


def read(stream: BinaryIO) -> Any:
    """The stored value. Whatever is wrong with the bytes, the error is an `InputError`."""
    try:
        with np.lib.npyio.NpzFile(stream, allow_pickle=False) as arrays:
            manifest = json.loads(arrays["manifest"].tobytes())
            _check_version(manifest)
            return _unpack(manifest["content"], arrays)
    except (InputError, ImportError, MemoryError):
        raise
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
        error.filename = str(path)  # the caller has never heard of the draft
        raise
    finally:
        with suppress(OSError):
            draft.unlink()


def _check_version(manifest: dict[str, Any]) -> None:
    if manifest["format"] != FORMAT or manifest["version"] < 1:
        raise ValueError("not our format")
    if manifest["version"] > VERSION:
        raise InputError(
            f"its format version {manifest['version']} is newer than version {VERSION}, which "
            "this release reads. Upgrade campaign-emulators."
        )


def _pack(value: Any, arrays: dict[str, Array]) -> Any:
    if isinstance(value, np.generic):
        value = value.item()
    if isinstance(value, float) and not np.isfinite(value):
        return {"float": str(value)}  # JSON has no word for it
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
            fields = [field.name for field in dataclasses.fields(value) if field.init]
            return {"part": name, "fields": {f: _pack(getattr(value, f), arrays) for f in fields}}
    raise TypeError(f"A {home} cannot be stored: it is not listed in emulators/_parts.py.")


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
    if node["part"] not in PARTS:
        raise InputError(
            f"it holds a {node['part']!r}, which is newer than this release. "
            "Upgrade campaign-emulators."
        )
    module, name = PARTS[node["part"]].split(":")
    fields = {key: _unpack(item, arrays) for key, item in node["fields"].items()}
    return getattr(import_module(module), name)(**fields)
