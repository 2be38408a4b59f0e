"""What a folder records of its campaign: the manifest and the plan."""

import io
import json
import logging
import os
import zlib
from dataclasses import asdict, dataclass, field, replace
from pathlib import Path
from typing import Any

import numpy as np

from campaign._plan.plan import Plan
from campaign._spec.inputs import input_tables
from campaign._spec.reading import Spec, make_spec
from campaign._store.layout import Layout
from campaign._store.npz import read_npz
from campaign._store.spare import UNPARSABLE, is_lost, read_or_spare, restore_from_spare, spare_of
from campaign._util.durable import entries, read_bytes, write_atomically
from campaign._util.errors import CampaignError, DamageError
from emulators import Input

FORMAT = 2  # 1 had no stamps in its chunks, and no provenance in its journal

_log = logging.getLogger("campaign")


@dataclass(frozen=True)
class Manifest:
    """`outputs` and `emulator` are tables as in a campaign file.

    A folder of imported runs has no `file` and no `source`. `fingerprints` say what the simulator
    was, and `parsers` how each stored output was read. `unparsed` names the outputs whose
    definition has changed and whose runs have yet to be parsed again.
    """

    inputs: dict[str, Input]
    outputs: dict[str, Any] = field(default_factory=dict)
    emulator: dict[str, Any] = field(default_factory=dict)
    file: str | None = None
    relative_file: str | None = None
    source: dict[str, Any] | None = None
    fingerprints: dict[str, str] = field(default_factory=dict)
    parsers: dict[str, str] = field(default_factory=dict)
    unparsed: list[str] = field(default_factory=list)
    only_checked: bool = False
    history: list[dict[str, Any]] = field(default_factory=list)

    @property
    def identity(self) -> str:
        """What tells this campaign from any other that the folder has held. A copy shares it."""
        return str(self.history[0].get("id", "")) if self.history else ""

    @property
    def provenance(self) -> str:
        """The campaign and its parsers. Results carry it, since they may arrive after a change."""
        parsers = sorted((name, parser) for name, parser in self.parsers.items() if parser)
        return f"{self.identity}:{zlib.crc32(repr(parsers).encode()):08x}"

    @property
    def constraint(self) -> str | None:
        """The function that the design's points had to satisfy."""
        constraint: str | None = (self.source or {}).get("design", {}).get("constraint")
        return constraint


def simulator_digest(fingerprints: dict[str, str]) -> str:
    return f"{zlib.crc32(repr(sorted(fingerprints.items())).encode()):08x}"


def with_new_identity(manifest: Manifest) -> Manifest:
    """It starts with a digest of the simulator, which the chunks then keep if all else is lost."""
    identity = f"{simulator_digest(manifest.fingerprints)}-{os.urandom(4).hex()}"
    first = [event | {"id": identity} for event in manifest.history[:1]]
    return replace(manifest, history=first + manifest.history[1:])


def read_manifest(layout: Layout) -> Manifest:
    def parse(content: bytes) -> Manifest:
        stored = json.loads(content)
        if (version := stored.pop("format")) > FORMAT:
            raise CampaignError(
                f"{layout.root} has format {version}, and this Campaign reads up to {FORMAT}. "
                "Upgrade campaign-emulators."
            )
        inputs = {name: Input(**table) for name, table in stored.pop("inputs").items()}
        return Manifest(inputs, **stored)

    try:
        return read_or_spare(layout, layout.manifest, parse)
    except (FileNotFoundError, NotADirectoryError):
        if any((layout.samples / "status").glob("c.*")):
            raise _lost(layout.manifest, "is missing") from None
        raise CampaignError(
            f"There is no campaign in {layout.root}. Start one with `campaign run FILE`, "
            "or give the folder that `--dir` named."
        ) from None
    except UNPARSABLE as error:
        raise _lost(layout.manifest, f"is damaged ({error})") from None


def _lost(path: Path, fault: str) -> DamageError:
    return DamageError(
        f"{path} {fault}. Restore a copy, or recover the samples with "
        f"`campaign run FILE --dir {path.parent}`, where FILE is the campaign file that made them. "
        "`campaign export` can still write them as a table."
    )


def write_manifest(layout: Layout, manifest: Manifest) -> None:
    fields = asdict(manifest) | {"inputs": input_tables(manifest.inputs)}
    text = json.dumps({"format": FORMAT, **fields}, indent=1, default=str)
    write_atomically(layout.manifest, text.encode())


def salvaged_manifest(layout: Layout) -> Manifest:
    """As much of a lost manifest as the chunks tell, which is enough to read them."""
    from campaign._store.salvage import found_array  # its codecs are slow to import

    plan = found_plan(layout, Manifest({}))
    names = [path.name for path in layout.arrays()]
    labels = {n: found_array(layout, n, plan.shape).label for n in names if n not in plan.columns}
    identity = labels["status"].campaign if "status" in labels else ""
    parsers = {name: label.parser for name, label in labels.items() if label.parser}
    curves = {path.name: {"along": "coordinate"} for path in entries(layout.curves)}
    return Manifest({}, curves, parsers=parsers, history=[{"event": "imported", "id": identity}])


def read_plan(layout: Layout, manifest: Manifest | None = None) -> Plan:
    """The plan, with the manifest's inputs only: a crash can leave others half added."""
    manifest = manifest or read_manifest(layout)
    plan = found_plan(layout, manifest)
    columns = {name: values for name, values in plan.columns.items() if name in manifest.inputs}
    return replace(plan, columns=columns or plan.columns)


def found_plan(layout: Layout, manifest: Manifest) -> Plan:
    """The plan. If its file and its spare are lost, as much as the samples and `manifest` tell."""
    try:
        return read_or_spare(layout, layout.plan, _parse_plan)
    except (FileNotFoundError, *UNPARSABLE) as error:
        from campaign._store.salvage import salvage_plan  # its codecs are slow to import

        if (plan := salvage_plan(layout, list(manifest.inputs), manifest.source or {})) is None:
            raise DamageError(
                f"{layout.plan} is damaged ({error}), and so are the inputs in {layout.samples}. "
                "Restore a copy of either, or start a new folder with `--dir`."
            ) from None
        return plan


def _parse_plan(content: bytes) -> Plan:
    file = read_npz(io.BytesIO(content))
    columns = {name: file[f"input{j}"] for j, name in enumerate(file["names"].tolist())}
    return Plan(columns, file["designed"], file["asked"], file["added"], int(file["width"]))


def write_plan(layout: Layout, plan: Plan) -> None:
    arrays: dict[str, Any] = {f"input{j}": values for j, values in enumerate(plan.columns.values())}
    arrays |= {name: getattr(plan, name) for name in ("designed", "asked", "added", "width")}
    content = io.BytesIO()
    np.savez(content, names=list(plan.columns), **arrays)
    write_atomically(layout.plan, content.getbuffer())


def restored_definition(layout: Layout) -> tuple[Manifest, Plan]:
    """Read the manifest and the plan, and write again whichever is lost or out of date.

    A writer calls this first, so that an earlier release refuses the folder before it changes.
    """
    manifest, plan = read_manifest(layout), read_plan(layout)
    restore_from_spare(layout)
    if json.loads(read_bytes(layout.manifest)).get("format") != FORMAT:
        write_manifest(layout, manifest)
    if is_lost(layout, layout.plan):
        write_plan(layout, plan)
        _log.warning("%s was lost, and is made again from the samples.", layout.plan)
    elif later := _later_plan(layout, plan):
        write_plan(layout, plan := later)
        _log.warning("%s was out of date, and is restored.", layout.plan)
    return manifest, plan


def _later_plan(layout: Layout, plan: Plan) -> Plan | None:
    """The spare's plan, if `plan` is an earlier state of it, as from an old backup."""
    content = spare_of(layout, layout.plan)
    if content is None or content == read_bytes(layout.plan):
        return None
    spare = _parse_plan(content)
    has_same_points = spare.columns.keys() == plan.columns.keys() and all(
        np.array_equal(spare.columns[name][: len(plan)], values)
        for name, values in plan.columns.items()
    )
    is_larger = spare.shape != plan.shape and spare.width >= plan.width
    return spare if has_same_points and is_larger else None


def recorded_spec(layout: Layout) -> Spec:
    """The recorded definition. Its paths start at the file, which may have moved with it."""
    manifest = read_manifest(layout)
    if manifest.source is None:
        raise CampaignError(
            f"{layout.root} holds imported runs and has no simulator. "
            "Give it one with `campaign run FILE --dir FOLDER`."
        )
    if manifest.file is None or manifest.relative_file is None:  # it was made from Python
        return replace(make_spec(manifest.source, layout.root.parent), recorded=True)
    moved = Path(os.path.normpath(layout.root.resolve() / manifest.relative_file))
    places = [moved, Path(manifest.file)]
    found = [path for path in places if path.is_file()] or [p for p in places if p.parent.is_dir()]
    path = (found or places)[0]
    return replace(make_spec(manifest.source, path.parent, path), recorded=True)
