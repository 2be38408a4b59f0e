"""An emulator's verdict in words, as the report and the live page both give it."""

from dataclasses import dataclass, replace
from typing import Any, Literal

import numpy as np

from emulators import Emulator, Input, JointEmulator

_PROBES = 64
_TOO_FEW = "There are too few points to measure the emulator's error."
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


def verdict_of(emulator: Emulator) -> Verdict:
    """The verdict, with how many runs it asks for, and the cautions that qualify it."""
    found, cautions = _plain_verdict(emulator), tuple(emulator.info.get("cautions", ()))
    if found.tone == "idle":
        return replace(found, cautions=cautions)
    reason = "" if emulator.info.get("uncovered") else found.advice  # the advice then gives it
    advice = " ".join(filter(None, [reason, emulator.info.get("advice")]))
    return replace(found, tone="warn" if cautions else found.tone, advice=advice, cautions=cautions)


def curve_info(joint: JointEmulator, curve: str) -> dict[str, Any]:
    """The joint emulator's `info`, with one curve's own error and verdict."""
    info = {"method": "whole runs", **joint.info, **joint.info["outputs"][curve]}
    return {key: value for key, value in info.items() if key not in ("basis", "design_points")}


def curve_verdict(info: dict[str, Any]) -> Verdict:
    word, cautions = info["verdict"], tuple(info.get("cautions", ()))
    tone: Literal["good", "warn"] = "good" if word == "trust it" and not cautions else "warn"
    if info["error"] is None:
        return Verdict(word, tone, _TOO_FEW, cautions=cautions)
    if info["noise"] == 0:
        advice = _DETERMINISTIC_ADVICE.get(word) or _ADVICE.get(word, "")
        return Verdict(word, tone, advice, "its variation over the design", cautions)
    return Verdict(word, tone, _ADVICE.get(word, ""), "a standard deviation", cautions)


def _plain_verdict(emulator: Emulator) -> Verdict:
    info, word = emulator.info, emulator.info["verdict"]
    if (value := _constant_value(emulator)) is not None:
        advice = f"Every run gave {value:g}. If it should vary, check how it is read."
        return Verdict("constant", "idle", advice)
    tone: Literal["good", "warn"] = "good" if word == "trust it" else "warn"
    if info.get("error") is None:
        return Verdict(word, tone, _TOO_FEW)
    if is_deterministic(emulator):
        advice = _DETERMINISTIC_ADVICE.get(word) or _ADVICE.get(word, "")
        return Verdict(word, tone, advice, "its variation over the design")
    return Verdict(word, tone, _ADVICE.get(word, ""), "a standard deviation")


def is_deterministic(emulator: Emulator) -> bool:
    """Whether the fit found no scatter between runs, so that coverage and spread mean nothing."""
    return bool(emulator.info.get("noise") == 0)


def _constant_value(emulator: Emulator) -> float | None:
    """The one value that the emulator predicts everywhere, if it has seen no other."""
    if emulator.info.get("error") or emulator.info["runs"] < 2:
        return None
    rng = np.random.default_rng(0)
    law = emulator.predict({name: _probes(each, rng) for name, each in emulator.inputs.items()})
    means = law.mean()
    return None if law.std().any() or np.ptp(means) else float(means[0])


def _probes(variable: Input, rng: np.random.Generator) -> list[Any]:
    if variable.choices:
        return [variable.choices[k] for k in rng.integers(len(variable.choices), size=_PROBES)]
    values = rng.uniform(variable.low, variable.high, _PROBES)
    return list(values.round() if variable.integer else values)
