"""The paths inside a campaign folder."""

from dataclasses import dataclass
from pathlib import Path

from campaign._util.durable import entries, exists

VIEW = ".view"  # a file that marks an array which only follows from others


class _Entry:
    def __init__(self, name: str) -> None:
        self.name = name

    def __get__(self, layout: "Layout", owner: type) -> Path:
        return layout.root / self.name


@dataclass(frozen=True)
class Layout:
    root: Path

    manifest = _Entry("campaign.json")
    plan = _Entry("plan.npz")
    samples = _Entry("samples.zarr")
    curves = _Entry("curves")  # their runs, each with its own steps
    journal = _Entry("journal")
    inbox = _Entry("inbox")  # results that workers saved and the driver has not journalled
    tally = _Entry("tally.npz")  # counts, so that `status` need not read the samples
    spare = _Entry("spare.zip")  # copies of the files that are written once
    imports = _Entry("imports")  # copies of imported runs
    staging = _Entry("staging")  # arrays that are about to replace those in samples.zarr
    causes = _Entry("causes.json")
    failures = _Entry("failures.jsonl")  # what failed runs printed
    records = _Entry("records")  # where and when each run ran
    programs = _Entry("programs")  # the programs and images that the nodes found
    active = _Entry("active")  # runs that have begun, and the folders of those that can restart
    failed = _Entry("failed")  # the folders of failed runs
    runs = _Entry("runs")  # the folders of good runs, where the user keeps them
    packed = _Entry("packed")  # the files of long runs, to parse again
    keyed = _Entry("keyed")  # an empty file for each output that is a key of its parser's dict
    replays = _Entry("replays")
    set_aside = _Entry("set-aside")  # what was replaced or damaged; never deleted
    reserve = _Entry("reserve")  # room for the last results, should the disk fill up
    lease = _Entry("lease")
    stop = _Entry("stop")  # while this exists, no run starts
    cluster = _Entry("cluster")  # job ids, job logs and TLS keys
    emulators = _Entry("emulators")
    answers = _Entry("answers")  # the latest of each question, for the report
    joint = _Entry("joint.npz")  # the emulator of whole runs
    cache = _Entry("cache")

    @classmethod
    def names(cls) -> set[str]:
        return {entry.name for entry in vars(cls).values() if isinstance(entry, _Entry)}

    @property
    def has_campaign(self) -> bool:
        return exists(self.manifest) or exists(self.spare)

    def arrays(self, *, curves: bool = True) -> list[Path]:
        """The arrays that hold inputs, records and runs, and are no views."""
        paths = [*entries(self.samples), *(entries(self.curves) if curves else ())]
        return [path for path in paths if path.is_dir() and not is_view(path)]

    def emulator(self, output: str) -> Path:
        return self.emulators / f"{output}.npz"


def is_view(path: Path) -> bool:
    return (path / VIEW).is_file()


def run_name(point: int, replicate: int) -> str:
    return f"{point}-{replicate}"


def folder_of(study: Path) -> Path:
    """The folder that STUDY means: itself, or the one beside a campaign file."""
    study = study.absolute()
    is_file = study.is_file() or (study.suffix == ".toml" and not study.is_dir())
    return study.with_suffix(".campaign") if is_file else study
