"""What `optimize` returns."""

from dataclasses import dataclass, field
from typing import Any, Literal

from campaign._util.tabular import Tabular, with_ends


@dataclass(frozen=True)
class Finding:
    """One quantity at an optimum: the objective, a target or a limit.

    Attributes
    ----------
    quantity : str
        The quantity as `optimize` takes it, such as ``"margin:below:0"``.
    label : str
        The same for a reader, such as ``"P(margin ≤ 0)"``.
    role : {"minimum", "maximum", "target", "at most", "at least"}
        What was asked of it.
    wanted : float or None
        The target, or the limit's bound. None for the objective.
    value : float
        The emulator's estimate.
    band : (float, float)
        The 90% band of `value`, for the emulator's own error.
    confidence : float or None
        For a limit on an output, the probability that it holds, given the emulator's error.
    observed : float or None
        The estimate from the confirming runs, if there were any.
    interval : (float, float) or None
        The 90% confidence interval of `observed`.
    verdict : {"met", "broken", "undecided"} or None
        For a limit, whether the confirming runs show that it holds.
    """

    quantity: str
    label: str
    role: Literal["minimum", "maximum", "target", "at most", "at least"]
    wanted: float | None
    value: float
    band: tuple[float, float]
    confidence: float | None = None
    observed: float | None = None
    interval: tuple[float, float] | None = None
    verdict: Literal["met", "broken", "undecided"] | None = None


@dataclass(frozen=True)
class Confirmation:
    """The real runs that checked an optimum.

    Attributes
    ----------
    point : int
        The index of the new point that holds them in the study. If inputs scatter, each run has
        a point of its own, and this is the first.
    done, failed, pending : int
        How many succeeded, failed, and were not done because the driver was stopped.
    """

    point: int
    done: int
    failed: int
    pending: int


@dataclass(frozen=True)
class Optimum(Tabular):
    """What `optimize` returns.

    Attributes
    ----------
    inputs : dict
        The best value of each input that does not scatter.
    value : float
        The objective there, or else the first target's quantity.
    band : (float, float)
        The 90% band of `value`, for the emulator's own error.
    findings : list of Finding
        The objective or the targets, and then the limits.
    confirmation : Confirmation or None
        The confirming runs, if `confirm` asked for any.
    scattered : dict of str to str
        The distribution, in words, of each input that scatters.
    """

    inputs: dict[str, Any]
    value: float
    band: tuple[float, float]
    findings: list[Finding]
    confirmation: Confirmation | None = None
    scattered: dict[str, str] = field(default_factory=dict)

    def _columns(self) -> dict[str, Any]:
        keys = ["quantity", "role", "wanted", "confidence"]
        keys += ["observed", "verdict"] * bool(self.confirmation)
        found = self.findings
        columns = {key: [getattr(each, key) for each in found] for key in keys}
        columns |= with_ends("value", [f.value for f in found], [f.band for f in found])
        return columns | {
            name + "_input" * (name in columns): [value] * len(found)
            for name, value in self.inputs.items()
        }

    def _remarks(self) -> list[str]:
        shown = (
            f"{n} = {v:.6g}" if isinstance(v, float) else f"{n} = {v}"
            for n, v in self.inputs.items()
        )
        return [f"Best at {', '.join(shown)}, with 90% bands"]
