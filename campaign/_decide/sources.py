"""Open what a question is put to: a study, or emulators alone."""

import os
from collections.abc import Mapping
from pathlib import Path

import emulators
from campaign._decide.whole_runs import JointOutputs
from campaign._study.study import Study
from campaign._study.study import open as open_study
from campaign._util.errors import CampaignError
from emulators import Emulator, JointEmulator

Source = Study | Emulator | JointEmulator | Mapping[str, Emulator] | str | os.PathLike[str]


def open_source(source: Source, default_output: str = "y") -> Study | Mapping[str, Emulator]:
    """Return the study, or the emulators by output. An unnamed emulator gets `default_output`."""
    if isinstance(source, str | os.PathLike):
        source = emulators.load(source) if _is_emulator_file(Path(source)) else open_study(source)
    if isinstance(source, Study):
        return source
    if isinstance(source, JointEmulator | JointOutputs):
        return JointOutputs(source) if isinstance(source, JointEmulator) else source
    if isinstance(source, Emulator):
        return {source.info.get("output", default_output): source}
    named = isinstance(source, Mapping) and all(isinstance(e, Emulator) for e in source.values())
    if not named or len({frozenset(emulator.inputs) for emulator in source.values()}) != 1:
        raise CampaignError(
            "Give a study, its path, an emulator, or a dict of emulators with the same inputs."
        )
    return source


def numeric_inputs(source: Study | Mapping[str, Emulator]) -> list[str]:
    if isinstance(source, Study):
        return [name for name, column in source.inputs.items() if column.dtype.kind != "U"]
    inputs = next(iter(source.values())).inputs
    return [n for n, kind in inputs.items() if not any(isinstance(c, str) for c in kind.choices)]


def given_emulator(given: Mapping[str, Emulator], text: str) -> Emulator:
    """That of an output, or of an expression if the emulators are a joint one's."""
    try:
        return given[text]
    except KeyError:
        raise CampaignError(
            f"`{text}` needs whole runs, which the emulator of one output does not have. Give the "
            "campaign, or its joint.npz."
        ) from None


def _is_emulator_file(path: Path) -> bool:
    if path.suffix == ".npz" or not path.is_file():
        return path.suffix == ".npz"
    with path.open("rb") as file:
        return file.read(4) == b"PK\x03\x04"  # a zip archive under another name
