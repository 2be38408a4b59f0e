"""An emulator's verdict in words, as the commands, the report and the live page all give it."""

from dataclasses import dataclass
from typing import Any, Literal

import numpy as np

from campaign._util.words import count
from emulators import Emulator, Input, JointEmulator

_PROBES = 64
_TOO_FEW = "There are too few points to measure the emulator's error."
_EXHAUSTIVE = "Every combination of choices was run, so each is compared with its own runs."
_ADVICE = {
    "trust it": "Distributions predicted without a point's runs match those runs, up to noise.",
    "add points": "Predictions miss by more than noise explains: the design is too sparse.",
    "add replicates": "The points have too few runs each to tell the emulator's error from noise.",
}
_DETERMINISTIC_ADVICE = {
    "trust it": "The output is deterministic, and is predicted well at points that were left out.",
    "add points": "The output is deterministic, but is predicted badly at points left out.",
}


@dataclass(frozen=True)
class Verdict:
    """`error_unit` is what the held-out error is a share of, or empty if it has no meaning."""

    word: str
    tone: Literal["good", "warn", "idle"]
    advice: str
    error_unit: str = ""
    cautions: tuple[str, ...] = ()

    @property
    def headline(self) -> str:
        cautions = count(len(self.cautions), "caution")
        return f"{self.word}, with {cautions}" if self.cautions else self.word


def verdict_of(emulator: Emulator) -> Verdict:
    """The verdict, with how many runs it asks for, and the cautions that qualify it."""
    if (value := _constant_value(emulator)) is None:
        return verdict_in(emulator.info)
    advice = f"Every run gave {value:g}. If it should vary, check how it is read."
    return Verdict("constant", "idle", advice, cautions=tuple(emulator.info.get("cautions", ())))


def verdict_in(info: dict[str, Any]) -> Verdict:
    """The verdict that a fit recorded: in an emulator's `info`, or in `curve_info`."""
    word, cautions = info["verdict"], tuple(info.get("cautions", ()))
    reason, unit = _ADVICE.get(word, ""), "a standard deviation"
    if info.get("error") is None:
        reason, unit = _TOO_FEW, ""
    elif info.get("noise") == 0:
        reason, unit = _DETERMINISTIC_ADVICE.get(word, reason), "its variation over the design"
    if info.get("exhaustive"):
        reason = _EXHAUSTIVE
    if info.get("uncovered"):  # the fit's own advice then gives the reason
        reason = ""
    tone: Literal["good", "warn"] = "good" if word == "trust it" and not cautions else "warn"
    return Verdict(word, tone, " ".join(filter(None, [reason, info.get("advice")])), unit, cautions)


def curve_info(joint: JointEmulator, curve: str) -> dict[str, Any]:
    """The joint emulator's `info`, with one curve's own error and verdict."""
    info = {"method": "whole runs", **joint.info, **joint.info["outputs"][curve]}
    return {key: value for key, value in info.items() if key not in ("basis", "design_points")}


def is_deterministic(emulator: Emulator) -> bool:
    """Whether the fit found no scatter between runs, so that coverage and spread mean nothing."""
    return bool(emulator.info.get("noise") == 0)


def _constant_value(emulator: Emulator) -> float | None:
    """The one value that the emulator predicts everywhere, if it has seen no other."""
    if emulator.info.get("error") or emulator.info["runs"] < 2:
        return None
    if extremes := emulator.info.get("extremes"):
        return float(extremes[0]) if extremes[0] == extremes[1] else None
    rng = np.random.default_rng(0)  # a file of format 1 does not record them, so ask it
    law = emulator.predict({name: _probes(each, rng) for name, each in emulator.inputs.items()})
    means = law.mean()
    return None if law.std().any() or np.ptp(means) else float(means[0])


def _probes(variable: Input, rng: np.random.Generator) -> list[Any]:
    if variable.choices:
        return [variable.choices[k] for k in rng.integers(len(variable.choices), size=_PROBES)]
    values = rng.uniform(variable.low, variable.high, _PROBES)
    return list(values.round() if variable.integer else values)
