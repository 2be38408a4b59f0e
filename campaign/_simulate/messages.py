"""What a worker is told of the simulator and of a batch of runs, and what it answers."""

import math
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from campaign._store.layout import Layout
from campaign._store.results import Results
from campaign._util.errors import CampaignError

STDOUT, STDERR = "run.stdout", "run.stderr"
UNREADABLE = "cannot read "  # starts the cause of a run that only failed to parse
# A batch starts no run after this long, and one that took longer is saved in the inbox. With two
# batches in flight for each worker, a crash then costs under two seconds of its work.
BATCH_SECONDS = 0.9
MARGIN = 1.5  # with no timeout, a run needs so many times the longest seen

Values = dict[str, float | NDArray[np.float64]]


@dataclass(frozen=True)
class Output:
    name: str
    pattern: str | None = None
    file: str | None = None
    json: str | None = None
    column: str | int | None = None
    decimal: str | None = None
    function: str | None = None
    stream: bool = False
    skip: int = 0
    keep: int | None = None

    @property
    def has_source(self) -> bool:
        return any((self.pattern, self.file, self.json, self.column, self.function))


class Watched(NamedTuple):
    path: Path
    size: int
    modified: int
    digest: str


@dataclass(frozen=True)
class SimulatorSpec:
    """The simulator. `templates`, `files` and `links` map names in a run's folder to sources."""

    file: Path
    layout: Layout
    command: str | list[str] | None
    function: str | None
    templates: dict[str, Path]
    files: dict[str, Path]
    links: dict[str, Path]
    arguments: tuple[str, ...]  # the inputs, then the draws
    outputs: tuple[Output, ...]
    timeout: float | None
    retries: int
    cores: int
    workdir: str | None
    keep_folders: bool
    pack_after: float
    pack_limit: int
    watched: tuple[Watched, ...] = ()

    @property
    def base(self) -> Path:
        return self.file.parent

    @property
    def needs_folder(self) -> bool:
        staged = self.templates or self.files or self.links
        return bool(self.command or staged or any(output.has_source for output in self.outputs))


@dataclass(frozen=True)
class Batch:
    """Runs to do. `inputs` has a row for each distinct point, and `draws` one for each run.

    No run starts unless `need` seconds are left before `deadline`.
    """

    name: str
    point: NDArray[np.int64]
    replicate: NDArray[np.int64]
    seed: NDArray[np.int64]
    inputs: dict[str, NDArray[Any]]
    draws: dict[str, list[str]]
    replace: bool = False
    need: float = 0.0
    deadline: float = math.inf

    def __len__(self) -> int:
        return len(self.point)

    def arguments(self) -> list[dict[str, Any]]:
        """Each run's inputs and draws by name. Runs at one point may share a dict."""
        lists = [column.tolist() for column in self.inputs.values()]
        points = [dict(zip(self.inputs, row, strict=True)) for row in zip(*lists, strict=True)]
        runs = [points[i] for i in np.unique(self.point, return_inverse=True)[1].tolist()]
        for name, picks in self.draws.items():
            runs = [{**run, name: pick} for run, pick in zip(runs, picks, strict=True)]
        return runs


class Failed(NamedTuple):
    cause: str
    log: str = ""
    from_outside: bool = False  # ended by a signal that the run may not have earned


class Outcome(NamedTuple):
    row: int
    seconds: float
    value: Values | Failed


@dataclass
class Report:
    """The answer to a batch. Runs that are not in `results` were not done."""

    results: Results | None = None
    saved: bool = False  # a copy waits in the inbox
    seconds: float = 0.0
    fault: CampaignError | None = None  # the campaign cannot go on
    warnings: list[str] = field(default_factory=list)
    lost: bool = False
    out_of_time: bool = False
    first_on_worker: bool = False
    overran: float = 0.0  # how long a run had lasted when its worker's walltime ended it
