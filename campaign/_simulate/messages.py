"""The messages between driver, worker and supervisor: the simulator, a batch, its report."""

import math
from collections import Counter
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from campaign._spec.shape import Shape
from campaign._store.curves import Resampling
from campaign._store.layout import Layout
from campaign._store.ragged import Column, Ragged
from campaign._store.results import LOGS_PER_CAUSE, MIXED_SHAPES, Results
from campaign._util.errors import CampaignError

STDOUT, STDERR = "run.stdout", "run.stderr"
CONSOLE = "console"  # the file in the scratch folder that takes what a function prints
# A batch that lasts longer than this is saved in the inbox, each time that this much has passed.
# With one shorter batch on its way to the driver, a crash then costs under two seconds of work.
BATCH_SECONDS = 0.9
MARGIN = 1.5  # with no timeout, a run is assumed to need this multiple of the longest so far

Values = dict[str, float | NDArray[np.float64]]


@dataclass(frozen=True)
class Output:
    """How to read one output: an entry of `[outputs]`, without the import of Pydantic."""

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
    along: str | int | None = None
    thinning: Resampling | None = None  # of a curve, if only its values at these steps are kept
    dataset: str | None = None

    @property
    def has_source(self) -> bool:
        return any((self.pattern, self.file, self.json, self.column, self.function))


@dataclass(frozen=True)
class Restart:
    """How a run goes on after it was cut short: `[simulator] restart`."""

    files: list[str]
    command: str | list[str] | None = None
    signal: str | None = None
    before: float | None = None
    done: str | None = None


class WatchedFile(NamedTuple):
    """A file of the simulator, as it was when the campaign started."""

    path: str
    stamp: int
    digest: str


@dataclass(frozen=True)
class SimulatorSpec:
    """All that a worker needs to run the simulator.

    `templates`, `files` and `links` map names in a run's folder to their sources.
    """

    origin: str  # names the definition in messages
    base: Path  # where its relative paths start
    layout: Layout
    command: str | list[str] | None
    function: str | None
    templates: dict[str, Path]
    files: dict[str, Path]
    links: dict[str, Path]
    arguments: tuple[str, ...]  # the inputs, the parameters, then the draws
    outputs: tuple[Output, ...]
    timeout: float | None
    retries: int
    shape: Shape
    workdir: str | None
    keep_folders: bool
    pack_after: float
    pack_limit: int
    derived: tuple[str, ...] = ()  # the outputs that have an expression, which no run may give
    operands: tuple[str, ...] = ()  # the arguments that a parameter is worked out from
    watched: tuple[WatchedFile, ...] = ()  # the files that a run may read at any time
    watched_templates: tuple[WatchedFile, ...] = ()
    programs: tuple[WatchedFile, ...] = ()  # as PATH gave them to the driver
    driver_host: str = ""
    started: float = field(default=0.0, compare=False)  # when the driver recorded those files
    env: dict[str, str] = field(default_factory=dict)  # the user's variables, and the threads
    restart: Restart | None = None
    launcher: list[str] | None = None  # what `{{ launch }}` starts with
    provenance: str = ""  # the campaign and its parsers, with which results are labelled
    packed_function: Path | None = None  # the file that holds a callable from Python

    @property
    def cores(self) -> int:
        return self.shape.cores

    @property
    def needs_folder(self) -> bool:
        staged = self.templates or self.files or self.links or self.restart
        return bool(self.command or staged or any(output.has_source for output in self.outputs))


@dataclass(frozen=True)
class Batch:
    """Runs to do. `inputs` (with parameters) has a row for each point, and `draws` for each run.

    Its job takes runs from `opened` to `deadline`. Unless the job has only just opened, no run
    starts with less than `need` seconds left. None starts once the batch has taken `seconds`.
    """

    name: str
    point: NDArray[np.int64]
    replicate: NDArray[np.int64]
    seed: NDArray[np.int64]
    inputs: dict[str, NDArray[Any]]
    draws: dict[str, list[str]]
    replace: bool = False
    need: float = 0.0
    opened: float = -math.inf
    deadline: float = math.inf
    seconds: float = BATCH_SECONDS
    watched: tuple[WatchedFile, ...] = ()  # the files of its draws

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
    """Why a run failed. Runs are grouped by `cause`; `log` is the end of what this one printed."""

    cause: str
    log: str = ""
    from_outside: bool = False  # killed by a signal that may have come from the batch system
    unreadable: bool = False  # the simulator finished, but its outputs could not be parsed
    is_final: bool = False  # another attempt would end the same way


class Outcome(NamedTuple):
    """The result of one attempt at the run in this `row` of a batch."""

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
    lost: bool = False  # the batch was cancelled, or its worker or supervisor died
    out_of_time: bool = False  # too little walltime was left to start the next run
    cut_short: bool = False  # a run was ended early, and will go on from its restart files
    first_on_worker: bool = False
    overran: float = 0.0  # how long a run had lasted when its worker's walltime ended it


def to_results(batch: Batch, outcomes: list[Outcome], provenance: str = "") -> Results:
    """Turn the outcomes of single runs into the columns that the store takes."""
    rows, seconds, values = zip(*outcomes, strict=True)
    columns: dict[str, dict[int, Any]] = {}
    streams: dict[str, bool] = {}
    failures: dict[int, Failed] = {}
    for index, value in enumerate(values):
        if isinstance(value, Failed):
            failures[index] = value
            continue
        for name, item in value.items():
            stream = type(item) is not float
            if name not in columns:
                columns[name], streams[name] = {}, stream
            if stream == streams[name]:
                columns[name][index] = item
            else:
                failures[index] = Failed(MIXED_SHAPES.format(name))
    seen: Counter[str] = Counter()
    logs = {}
    for index, failure in failures.items():
        seen[failure.cause] += 1
        if seen[failure.cause] <= LOGS_PER_CAUSE:
            logs[index] = failure.log
    numbers = {cause: number for number, cause in enumerate(seen)}
    cause = np.full(len(rows), -1, np.int32)
    cause[list(failures)] = [numbers[failure.cause] for failure in failures.values()]
    taken = np.array(rows)
    return Results(
        batch.point[taken],
        batch.replicate[taken],
        batch.seed[taken],
        np.array(seconds),
        cause,
        {name: _column(items, len(rows), streams[name]) for name, items in columns.items()},
        tuple(numbers),
        logs,
        batch.replace,
        provenance,
    )


def _column(items: dict[int, Any], size: int, stream: bool) -> Column:
    if not stream:
        column = np.full(size, np.nan)
        column[list(items)] = list(items.values())
        return column
    return Ragged.of([items.get(index, ()) for index in range(size)])
