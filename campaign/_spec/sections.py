"""Every section and key of the campaign file."""

import re
import shlex
from typing import Annotated, Any, Literal, Self

from pydantic import (
    BeforeValidator,
    ConfigDict,
    Field,
    FiniteFloat,
    GetPydanticSchema,
    TypeAdapter,
    ValidationError,
    model_validator,
)

from campaign._spec.inputs import CheckedInput
from campaign._spec.parameters import checked_parameter
from campaign._spec.section import Section, check_order
from campaign._spec.shape import Shape, shape_of
from campaign._util.words import parse_duration, parse_size
from emulators import Input

MAX_SEED = 900_000_000
MAX_POINTS = 1_000_000
MAX_RUNS = 200_000_000
MAX_INPUTS = 500
MAX_STEPS = 100_000
_SIGNALS = ("USR1", "USR2", "TERM", "INT", "HUP", "QUIT", "ALRM", "URG", "XCPU", "WINCH")


def _listed(value: object) -> object:
    return [value] if isinstance(value, str) else value


def _words(value: object) -> object:
    return shlex.split(value) if isinstance(value, str) else value


def _whole(value: object) -> object:
    return int(value) if isinstance(value, float) and value.is_integer() else value


Seconds = Annotated[float, BeforeValidator(parse_duration)]
Size = Annotated[int, BeforeValidator(parse_size)]
Texts = Annotated[list[str], BeforeValidator(_listed)]
Text = Annotated[str, Field(pattern=r"^[^\x00]+$")]
Natural = Annotated[int, Field(ge=0), BeforeValidator(_whole)]
Count = Annotated[int, Field(ge=1), BeforeValidator(_whole)]


def _signal_name(value: object) -> str:
    name = str(value).upper().removeprefix("SIG")
    if name not in _SIGNALS:
        raise ValueError(f"must be one of {', '.join(_SIGNALS)}, got {value!r}")
    return name


def _variables(table: object) -> object:
    if not isinstance(table, dict):
        raise ValueError('must be a table, such as { POTENTIALS = "/opt/potentials" }')
    for name, value in table.items():
        if not re.fullmatch(r"[A-Za-z_]\w*", name, re.ASCII):
            raise ValueError(f"`{name}` is no variable's name. Use letters, digits and `_`")
        if type(value) not in (str, int, float) or "\0" in str(value):
            raise ValueError(f"the value of {name} must be text or a number. Put it in quotes")
    return {name: str(value) for name, value in table.items()}


class Restart(Section):
    files: Texts
    command: str | list[str] | None = None
    signal: Annotated[str, BeforeValidator(_signal_name)] | None = None
    before: Seconds | None = None
    done: Text | None = None

    @model_validator(mode="after")
    def _is_usable(self) -> Self:
        if not self.files or not all(self.files):
            raise ValueError('`files` is empty. Name the restart files, as in "restart.*"')
        for name in [*self.files, self.done or ""]:
            if name.startswith("/") or ".." in name.split("/") or name.rstrip("/") == ".":
                raise ValueError(f"{name} must lie inside the run's own folder. Give a plain name")
        if self.command is not None and not "".join(self.command).strip():
            raise ValueError("`command` is empty. Fill it in, or remove it")
        if self.before and not self.signal:
            raise ValueError('`before` says when to send a signal. Add, say, `signal = "USR1"`')
        return self


class Simulator(Section):
    command: str | list[str] | None = None
    function: Text | None = None
    templates: Texts = []
    files: Texts = []
    links: Texts = []
    timeout: Seconds | None = None
    retries: Natural = 0
    cores: Count = 1
    ranks: Count | None = None
    threads: Count | None = None
    nodes: Count = 1
    gpus: Natural = 0
    memory: Size | None = None
    env: Annotated[dict[str, str], BeforeValidator(_variables)] = {}
    restart: Restart | None = None
    workdir: str | None = None
    max_seed: Annotated[Count, Field(lt=2**32)] = MAX_SEED
    keep_folders: bool = False
    pack_after: Seconds = 60.0
    pack_limit: Size = 100_000_000

    @model_validator(mode="after")
    def _is_one_kind(self) -> Self:
        if (self.command is None) == (self.function is None):
            raise ValueError('give either `command = "…"` or `function = "model.py:simulate"`')
        if self.command is not None and not "".join(self.command).strip():
            raise ValueError("`command` is empty. Name the program to run")
        if self.function and self.restart and self.restart.command:
            raise ValueError("a function is restarted by calling it again. Remove restart.command")
        self.shape()
        return self

    def shape(self, *, is_launch_taken: bool = False) -> Shape:
        """`is_launch_taken` says that `{{ launch }}` means an input or a draw."""
        command = " ".join(self.command) if isinstance(self.command, list) else self.command or ""
        command = command.replace("launch", "input") if is_launch_taken else command
        cores = self.cores if "cores" in self.model_fields_set else None
        return shape_of(command, cores, self.ranks, self.threads, self.nodes, self.gpus)


def _valid_range(value: object) -> object:
    ends = value if isinstance(value, list | tuple) else ()
    if len(ends) != 2 or not all(type(end) in (int, float) for end in ends):
        raise ValueError("give the lowest and the highest value, as in [0, 1e6] or [0, inf]")
    if not ends[0] < ends[1]:
        raise ValueError(f"{ends[0]:g} must be below {ends[1]:g}. Swap them")
    return list(ends)


class StepRange(Section):
    low: float
    high: float
    count: Annotated[Count, Field(ge=2, le=MAX_STEPS)]
    log: bool = False


def _steps(value: object) -> object:
    wanted = "give rising numbers, or a range such as { low = 0, high = 10, count = 101 }"
    try:
        if isinstance(value, dict):
            span = StepRange.model_validate(value)
            value = span.model_dump()
            is_usable = span.low < span.high and (span.low > 0 or not span.log)
        else:
            steps = TypeAdapter(list[FiniteFloat]).validate_python(value, strict=True)
            is_usable = 0 < len(steps) <= MAX_STEPS and steps == sorted(set(steps))
    except ValidationError:
        is_usable = False
    if not is_usable:
        raise ValueError(f"{wanted}; at most {MAX_STEPS:,}, and above 0 with `log = true`")
    return value


class Output(Section):
    pattern: Text | None = None
    file: Text | None = None
    json_path: Text | None = Field(None, alias="json")
    column: str | Count | None = None
    dataset: Text | None = None
    decimal: Literal["point", "comma"] | None = None
    function: Text | None = None
    stream: bool = False
    skip: Natural = 0
    keep: Count | None = None
    along: Text | Count | None = None
    steps: Annotated[list[float] | dict[str, Any], BeforeValidator(_steps)] | None = None
    interpolate: Literal["linear", "previous"] = "linear"
    after_end: Literal["hold"] | float | None = None
    raw: bool = False
    expression: Text | None = None
    low: float | None = None
    high: float | None = None
    valid: (
        Annotated[list[Annotated[float, Field(allow_inf_nan=True)]], BeforeValidator(_valid_range)]
        | None
    ) = None

    @model_validator(mode="after")
    def _is_one_kind(self) -> Self:
        given = self.model_dump(by_alias=True, exclude_defaults=True).keys()
        if self.expression and (others := given - {"expression", "low", "high", "valid"}):
            raise ValueError(f"an `expression` uses other outputs. Remove `{min(others)}`")
        if self.along is None:
            if others := given & {"steps", "interpolate", "after_end", "raw"}:
                raise ValueError(f'`{min(others)}` belongs to a curve. Add, say, `along = "time"`')
        elif others := given & {"stream", "skip", "keep"}:
            raise ValueError(f"`along` makes it a curve, and no stream. Remove `{min(others)}`")
        elif isinstance(self.along, int) and not self.column:
            raise ValueError("`along` is a column's number, so give the values' `column` too")
        return self

    @model_validator(mode="after")
    def _has_one_source(self) -> Self:
        sources = (self.pattern, self.json_path, self.column, self.dataset, self.function)
        if sum(source is not None for source in sources) > 1:
            raise ValueError(
                "give only one of `pattern`, `json`, `column`, `dataset` and `function`"
            )
        if self.dataset and not self.file:
            raise ValueError('`dataset` needs the file that holds it. Add, say, `file = "out.h5"`')
        read = self.file or self.pattern or self.json_path or self.column
        if read and (self.skip or self.keep) and not self.stream:
            raise ValueError("`skip` and `keep` belong to a stream. Add `stream = true`")
        if self.function and self.file:
            raise ValueError("a `function` is called with the run's folder. Remove `file`")
        if self.file and (self.file.startswith("/") or ".." in self.file.split("/")):
            raise ValueError("`file` must lie inside the run's own folder. Give a plain name")
        check_order(self.low, self.high)
        try:
            re.compile(self.pattern or "")
        except (re.error, OverflowError, RecursionError) as error:
            raise ValueError(f"`pattern` is not a regular expression: {error}") from None
        return self


class Design(Section):
    method: Literal["lhs", "sobol", "uniform", "grid"] = "lhs"
    file: Text | None = None
    decimal: Literal["point", "comma"] | None = None
    points: Count | None = None
    levels: Count | dict[str, Count] | list[Count] | None = None
    replicates: Count = 1
    seed: Annotated[Natural, Field(lt=2**63)] = 0
    constraint: Text | None = None

    @model_validator(mode="after")
    def _has_a_size(self) -> Self:
        if self.file is not None:
            if "method" in self.model_fields_set or self.levels is not None:
                raise ValueError("`file` gives the points. Remove `method` and `levels`")
        elif self.method == "grid":
            if self.levels is None or self.points is not None:
                raise ValueError("a grid takes `levels`, such as `levels = 5`, and no `points`")
        elif self.levels is not None:
            raise ValueError('`levels` belongs to `method = "grid"`. Add that, or use `points`')
        elif self.points is None:
            raise ValueError("`points` is missing. Add, say, `points = 50`")
        return self


class Site(Section):
    """The `[cluster]` section."""

    kind: Literal["local", "slurm", "pbs", "sge", "lsf", "htcondor", "oar"] = "local"
    mode: Literal["workers", "jobs"] = "workers"
    scheduler: Text | None = None
    jobs: Count | None = None
    cores: Count | None = None
    memory: Size | None = None
    gpus: Natural | None = None
    walltime: Seconds | None = None
    launcher: Annotated[list[Text], BeforeValidator(_words), Field(min_length=1)] | None = None
    queue: str | None = None
    account: str | None = None
    interface: str | None = None
    python: str | None = None
    prologue: Texts = []
    directives: Texts = []
    tls_ca_file: str | None = None
    tls_cert: str | None = None
    tls_key: str | None = None

    @model_validator(mode="after")
    def _is_complete(self) -> Self:
        if self.kind != "local" and self.scheduler:
            raise ValueError("`scheduler` joins a cluster that exists. Remove it, or `kind`")
        if self.mode == "jobs" and self.kind not in ("slurm", "pbs", "sge", "lsf"):
            raise ValueError(
                f'`mode = "jobs"` needs `kind` to be slurm, pbs, sge or lsf, not {self.kind}. '
                "Remove `mode` to use Dask workers"
            )
        needed = ("walltime",) if self.mode == "jobs" else ("cores", "memory", "walltime")
        missing = [key for key in needed if getattr(self, key) is None]
        if self.kind != "local" and missing:
            raise ValueError(f"say what each {self.kind} job asks for: add {', '.join(missing)}")
        for key in ("queue", "account", "interface"):
            if not re.fullmatch(r"[\w@.,:+/-]*", getattr(self, key) or ""):
                raise ValueError(
                    f"`{key}` must be one plain word. Other options go in `directives`"
                )
        if any("\n" in directive for directive in self.directives):
            raise ValueError("each of `directives` must be one line. Split it into a list")
        if bool(self.tls_ca_file) != bool(self.tls_cert):
            raise ValueError("TLS needs both `tls_ca_file` and `tls_cert`")
        return self


class Method(Section):
    """The `[emulator]` section: a method, and that method's own options."""

    model_config = ConfigDict(extra="allow")
    method: str = "auto"

    @property
    def options(self) -> dict[str, Any]:
        return dict(self.model_extra or {})


class Sections(Section):
    simulator: Simulator
    inputs: dict[str, Annotated[Input, GetPydanticSchema(lambda _, schema: schema(CheckedInput))]]
    parameters: dict[str, Annotated[Any, BeforeValidator(checked_parameter)]] = {}
    correlations: dict[str, dict[str, float]] = {}
    draws: dict[str, str] = {}
    outputs: dict[str, Output] = {}
    design: Design
    cluster: Site = Site()
    emulator: Method = Method()

    @property
    def arguments(self) -> tuple[str, ...]:
        """The names of what each run is given."""
        return (*self.inputs, *self.parameters, *self.draws)

    @property
    def shape(self) -> Shape:
        """What one run occupies."""
        return self.simulator.shape(is_launch_taken="launch" in self.arguments)
