"""What a fit says of itself: its error, a verdict, how many runs to add, and cautions."""

from typing import Any

import numpy as np

from emulators._core.coverage import Coverage, probes
from emulators._core.data import Training
from emulators._core.held_out import (
    ENOUGH,
    GOOD,
    HeldOutSample,
    excess_error,
    floored,
    stored_sample,
    verdict,
    wasserstein,
)
from emulators._core.law import law_of
from emulators._core.model import Fitted
from emulators._new_inputs import held_out, levels

_AIM = 0.12  # advice aims lower, so that following it is likely to be enough
_MOST_GROWTH = 10  # advice goes no further: the error's rate of fall is only a rule of thumb


def judge(data: Training, fitted: Fitted) -> tuple[dict[str, Any], HeldOutSample | None]:
    """The scores, verdict and advice of `emulator.info`, and the predictions to store."""
    if (found := held_out(data, fitted)) is None:
        info = {"error": None, "noise": None, "verdict": "add points"}
        return info | _more_points(data, 0.0, ()), None
    law = law_of(found.knots, whole=fitted.model.whole, bounds=data.bounds)
    errors, noises = wasserstein(data, law)
    word, excess = verdict(errors, noises), excess_error(errors, noises)
    scores = {"error": errors.mean(), "noise": noises.mean(), "scheme": found.scheme}
    advice: dict[str, Any] = {"advice": None, "more_runs": 0}
    if word == "add points":
        advice = _more_points(data, excess, found.coarse)
    elif word == "add replicates":
        advice = _more_replicates(data, excess)
    return scores | {"verdict": word} | advice, stored_sample(data.u, found.knots, errors)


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


def _round_up(value: float) -> int:
    """To a whole number of two significant digits."""
    unit = 10 ** max(len(str(int(value))) - 2, 0)
    return int(np.ceil(value / unit) * unit)


def design_cautions(data: Training, fitted: Fitted, coverage: Coverage) -> list[str]:
    """Where the design leaves the emulator untested, so that the verdict cannot speak for it."""
    cautions = [
        f"The runs have only two values of {name}, so nothing tests the emulator between them. "
        "Add points there, or declare the two as choices."
        for name, level in levels(data)
        if level.max() == 1
    ]
    at = probes(data.inputs)
    if (far := coverage.is_far(at)).any():
        some = data.u[:: 1 + len(data) // 100]
        scatter = law_of(fitted.model.knots(some), whole=fitted.model.whole).std()
        unit = floored(scatter, coverage.spread).mean()
        if np.sum(coverage.doubt(at[far])) / len(at) > GOOD * unit:
            cautions.append(
                f"{far.mean():.0%} of the inputs' ranges lies far from every good run, in "
                f"{', '.join(coverage.far(data.inputs, at))}. The verdict does not cover that "
                "part, and answers there are a guess. If it matters, add points there."
            )
    return cautions
