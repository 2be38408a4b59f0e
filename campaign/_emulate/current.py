"""A folder's outputs, and whether their saved emulators are stale. It is quick to import."""

from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Protocol

from campaign._util.errors import CampaignError
from campaign._util.words import suggest

if TYPE_CHECKING:
    from emulators import Emulator, JointEmulator

TRUE_ABOVE = 0.5  # a condition holds where its value, or that of its emulator, is above this


class StudyPaths(Protocol):
    """A campaign folder, and the campaign file whose settings override those recorded in it."""

    folder: Path
    file: Path | None


@dataclass(frozen=True)
class Staleness:
    """How many good runs came after a fit, and whether `[outputs]` has redefined its output."""

    newer_runs: int
    redefined: bool

    def __bool__(self) -> bool:
        return self.newer_runs > 0 or self.redefined


def staleness(
    emulator: "Emulator | JointEmulator", done: int, parser: str | None = None, with_output: int = 0
) -> Staleness:
    """Compare an emulator with its folder's count of good runs, and the output's parser digest.

    `with_output` counts the runs that have a value of the output, if the caller has read them.
    Only that count grows when `--redo-unparsed` repeats runs that were already done.
    """
    info = emulator.info
    newer = max(
        done - info.get("runs_done", info["runs"]),
        with_output - info.get("runs_given", info["runs"]),
        0,
    )
    # Good runs become fewer only when a `valid` range is set or narrowed.
    redefined = info.get("parser", parser) != parser or done < info.get("runs_done", done)
    return Staleness(newer, parser is not None and redefined)


def curve_staleness(joint: "JointEmulator", curve: str, done: int, parser: str) -> Staleness:
    """`staleness` for one curve of a joint emulator, which records each output's parser apart."""
    redefined = joint.info["basis"]["outputs"][curve][0] != parser
    return Staleness(staleness(joint, done).newer_runs, redefined)


def choose_output(folder: Path, outputs: list[str], output: str | None) -> str:
    """The named output, or else the only one."""
    if output in outputs or (output is None and len(outputs) == 1):
        return output or outputs[0]
    if not outputs:
        raise CampaignError(f"{folder} has no good run yet. `campaign status` says why.")
    if output is None:
        raise CampaignError(f"{folder} has several outputs. Name one of: {', '.join(outputs)}.")
    raise CampaignError(f"{folder} has no output `{output}`. {suggest(output, outputs)}")


def curve_fault(name: str) -> str:
    return (
        f"`{name}` is a curve, which only the joint emulator describes: `study.joint()`. Here one "
        f"number is needed, such as `max({name})` or `mean({name})`."
    )
