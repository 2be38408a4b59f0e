"""What a fit says of itself: its error, a verdict, how many runs to add, and cautions."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from emulators._core.coverage import Coverage, probes
from emulators._core.data import Training
from emulators._core.held_out import (
    ENOUGH,
    GOOD,
    NEAR,
    HeldOutSample,
    excess_error,
    floored,
    stored_sample,
    verdict,
    wasserstein,
)
from emulators._core.law import law_of
from emulators._core.model import Fitted
from emulators._core.types import Array
from emulators._new_inputs import held_out, is_exhaustive, levels

_AIM = 0.12  # advice aims lower, so that following it is likely to be enough
_MOST_GROWTH = 10  # advice goes no further: the error's rate of fall is only a rule of thumb


@dataclass(frozen=True)
class Gap:
    """The share of the inputs' ranges that is far from every run, and the inputs at fault."""

    share: float
    inputs: tuple[str, ...]

    def __str__(self) -> str:
        names = ", ".join(self.inputs)
        return f"{self.share:.0%} of the inputs' ranges lies far from every good run, in {names}."


def gap_of(data: Training, fitted: Fitted, coverage: Coverage, region: Array | None) -> Gap | None:
    """The part that the design leaves untested, if the doubt there could spoil the mean error."""
    at = probes(data.inputs) if region is None else region
    if not (far := coverage.is_far(at)).any():
        return None
    some = data.u[:: 1 + len(data) // 100]
    scatter = law_of(fitted.model.knots(some), whole=fitted.model.whole).std()
    if coverage.doubt(at[far]).sum() / len(at) <= GOOD * floored(scatter, coverage.spread).mean():
        return None
    return Gap(float(far.mean()), coverage.far(data.inputs, at))


def judge(
    data: Training, fitted: Fitted, region: Array | None, gap: Gap | None
) -> tuple[dict[str, Any], HeldOutSample | None]:
    """The scores, verdict and advice of `emulator.info`, and the predictions to store."""
    if len(data) > 1 and is_exhaustive(data):
        return _judge_in_place(data, fitted), None
    if (found := held_out(data, fitted, region)) is None:
        info = {"error": None, "noise": None, "verdict": "add points"}
        return info | _more_points(data, 0.0, ()), None
    law = law_of(found.knots, whole=fitted.model.whole, bounds=data.bounds)
    errors, noises = wasserstein(data, law)
    word, excess = verdict(errors, noises), excess_error(errors, noises)
    scores = {"error": errors.mean(), "noise": noises.mean(), "scheme": found.scheme}
    advice: dict[str, Any] = {"advice": None, "more_runs": 0}
    if gap:
        word, advice = "add points", _points_in_gap(data, gap)
    elif word == "add points":
        advice = _more_points(data, excess, found.coarse)
    elif word == "add replicates":
        advice = _more_replicates(data, excess)
    return scores | {"verdict": word} | advice, stored_sample(data.u, found.knots, errors)


def _judge_in_place(data: Training, fitted: Fitted) -> dict[str, Any]:
    """With no new input to predict, compare each law with its own runs, which flatters it."""
    law = law_of(fitted.model.knots(data.u), whole=fitted.model.whole, bounds=data.bounds)
    errors, noises = wasserstein(data, law)
    chance = np.mean(data.effective**-0.5) * data.whole  # a few whole numbers may tie by chance
    error = float(max(errors.mean(), noises.mean(), chance))
    scores = {"error": error, "noise": noises.mean(), "scheme": "none", "exhaustive": True}
    if data.effective.min() >= ENOUGH and (errors > np.hypot(GOOD, NEAR * noises)).any():
        advice = "One model cannot follow all their shapes. Fit each combination by itself."
        return scores | {"verdict": "add points", "advice": advice, "more_runs": 0}
    if error > GOOD:
        return scores | {"verdict": "add replicates"} | _more_replicates(data, error)
    return scores | {"verdict": "trust it", "advice": None, "more_runs": 0}


def _more_replicates(data: Training, excess: float) -> dict[str, Any]:
    """The error is that of sampling, which falls as 1 / √runs."""
    now = max(float(data.runs.mean()), 1)
    excess = min(excess, 1 / np.sqrt(data.effective.mean()))  # few runs overstate it
    each = _round_up(now * max((excess / _AIM) ** 2, 2))
    runs = _round_up((each - now) * len(data))
    advice = f"About {each:,} replicates at each point should do: some {runs:,} more runs."
    return {"advice": advice, "more_runs": runs}


def _more_points(data: Training, excess: float, coarse: tuple[str, ...]) -> dict[str, Any]:
    """The error is taken to fall as the square of the points' spacing, and at least as 1 / √N."""
    inputs = sum(bool(spec.choices) or spec.high > spec.low for spec in data.inputs.values())
    growth = (excess / _AIM) ** np.clip(inputs / 2, 1, 2)
    wanted = max(len(data) * min(growth, _MOST_GROWTH), ENOUGH * max(inputs, 1))
    points = _round_up(max(wanted - len(data), 2))
    runs = _round_up(points * float(np.median(data.runs)))
    size = "At least" if growth > _MOST_GROWTH else "About"
    advice = f"{size} {points:,} more points are needed" + f": some {runs:,} more runs" * (runs > 0)
    if coarse:
        advice += f", at new values of {', '.join(coarse)}"
    return {"advice": advice + ".", "more_runs": runs}


def _points_in_gap(data: Training, gap: Gap) -> dict[str, Any]:
    """As many as would make the design as dense there as elsewhere."""
    points = _round_up(len(data) * min(gap.share / max(1 - gap.share, 1e-9), _MOST_GROWTH))
    runs = _round_up(points * float(np.median(data.runs)))
    advice = f"{gap} Narrow the ranges, or add about {points:,} points there"
    return {
        "advice": advice + f": some {runs:,} more runs" * (runs > 0) + ".",
        "more_runs": runs,
        "uncovered": gap.share,
    }


def _round_up(value: float) -> int:
    """To a whole number of two significant digits."""
    unit = 10 ** max(len(str(int(value))) - 2, 0)
    return int(np.ceil(value / unit) * unit)


def design_cautions(data: Training, gap: Gap | None) -> list[str]:
    """Where the design leaves the emulator untested, so that the verdict cannot speak for it."""
    cautions = [
        f"The runs have only two values of {name}, so nothing tests the emulator between them. "
        "Add points there, or declare the two as choices."
        for name, level in levels(data)
        if level.max() == 1
    ]
    if gap:
        cautions.append(
            f"{gap} The runs there failed or are missing, so the verdict does not cover that "
            "part, and answers there are a guess."
        )
    return cautions
