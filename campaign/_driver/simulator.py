"""Build the simulator that workers get, and fingerprint all that its results depend on."""

import glob
import os
import socket
import time
from dataclasses import dataclass, fields, replace
from pathlib import Path
from typing import Any

from campaign._driver.sources import Command, function_files, normalized_source, python_files
from campaign._simulate.digests import digest_of, digest_text, watch
from campaign._simulate.messages import Output, Restart, SimulatorSpec, WatchedFile
from campaign._simulate.processes import THREAD_VARIABLES
from campaign._spec.names import lone_output
from campaign._spec.parameters import expressions
from campaign._spec.reading import Spec
from campaign._store.curves import Resampling
from campaign._store.layout import Layout
from campaign._util.durable import make_folder, write_atomically

ANY_RANGE = "any"  # a distribution is a question put to the emulator, and changes no run
PROGRAM = "the program "  # found on PATH, which may differ between hosts
_UNSET = (None, "", "1")
_SPEC_FIELDS = {field.name for field in fields(SimulatorSpec)}


@dataclass(frozen=True)
class Simulator:
    """`fingerprints` change when a run could differ; `parsers`, when an output could."""

    spec: SimulatorSpec
    draws: dict[str, list[str]]
    fingerprints: dict[str, str]
    parsers: dict[str, str]
    draw_files: dict[str, tuple[WatchedFile, ...]]  # by the path of each match


def make_simulator(spec: Spec, layout: Layout) -> Simulator:
    section = spec.sections.simulator
    staged = {key: _staged(spec, key, layout) for key in ("templates", "files", "links")}
    names = {name for files in staged.values() for name in files}
    started = time.time()
    paths = [*staged["files"].values(), *staged["links"].values()]
    command = Command(section.command or [], spec.base, names)
    restart = Restart(**section.restart.model_dump()) if section.restart else None
    again = Command((restart and restart.command) or [], spec.base, names)
    for path in [*command.scripts, *again.scripts, *(staged["files"] | staged["links"]).values()]:
        paths += _imported(path)
    captured = [each for key in ("function", "constraint") if (each := spec.callable(key))]
    if captured:
        paths += [found for each in captured for path in each.files for found in _imported(path)]
    elif section.function:
        paths += function_files(section.function, spec.base, f"{spec.origin}: [simulator] function")
    records = {path: watch(path) for path in dict.fromkeys([*staged["templates"].values(), *paths])}
    programs = {name: watch(path)[0] for name, path in (again.programs | command.programs).items()}
    draws = {
        name: [str(path) for path in _matches(spec, f"[draws] {name}", pattern, layout)]
        for name, pattern in spec.sections.draws.items()
    }
    draw_files = {match: watch(Path(match)) for matches in draws.values() for match in matches}
    settings = section.model_dump(include=_SPEC_FIELDS - {"command", "env", "restart"})
    settings.update(staged)
    derived = expressions(spec.sections.parameters, spec.sections.inputs)
    simulator_spec = SimulatorSpec(
        origin=spec.origin,
        base=spec.base,
        layout=layout,
        command=command.resolved or None,
        arguments=spec.sections.arguments,
        operands=tuple(name for expression in derived.values() for name in expression.names),
        outputs=_outputs(spec),
        derived=tuple(name for name, o in spec.sections.outputs.items() if o.expression),
        watched=tuple(file for path in dict.fromkeys(paths) for file in records[path]),
        watched_templates=tuple(records[path][0] for path in staged["templates"].values()),
        programs=tuple(programs.values()),
        driver_host=socket.gethostname(),
        started=started,
        shape=spec.sections.shape,
        env=_thread_variables(spec) | section.env,
        restart=restart and replace(restart, command=again.resolved or None),
        launcher=spec.sections.cluster.launcher,
        packed_function=_packed_path(layout, captured[0].fingerprints) if captured else None,
        **settings,
    )
    fingerprints = _setting_digests(spec)
    for each in captured:
        fingerprints |= each.fingerprints
    fingerprints |= {file_label(spec, p): digest_of(p, records[p]) for p in records}
    fingerprints |= {PROGRAM + name: programs[name].digest for name in command.programs}
    for name, matches in draws.items():
        digests = (digest_of(Path(match), draw_files[match]) for match in matches)
        fingerprints[f"[draws] {name}"] = digest_text(*digests)
    parsers = {output.name: _parser_digest(spec, output) for output in simulator_spec.outputs}
    return Simulator(simulator_spec, draws, fingerprints, parsers, draw_files)


def save_function(spec: Spec, path: Path | None) -> None:
    """Write a callable from Python where the workers will look for it."""
    if path is not None:
        make_folder(path.parent)
        write_atomically(path, spec.captured["function"].packed)


def _packed_path(layout: Layout, fingerprints: dict[str, str]) -> Path:
    """Named by content, since jobs of an earlier call may still need an earlier function."""
    return layout.cluster / f"function-{digest_text(*fingerprints.values())[:16]}.pickle"


def _imported(path: Path) -> list[Path]:
    return python_files(path, [path.parent]) if path.suffix == ".py" else [path]


def _thread_variables(spec: Spec) -> dict[str, str]:
    """The run's threads for OpenMP and BLAS, except where the user has set them."""
    section, prologue = spec.sections.simulator, " ".join(spec.sections.cluster.prologue)
    # Many sites export 1 for everyone, so that value says nothing of what this user wants.
    exported = {n: os.environ[n] for n in THREAD_VARIABLES if os.environ.get(n) not in _UNSET}
    own = ({} if section.threads else exported) | section.env
    threads = own.get("OMP_NUM_THREADS", str(spec.sections.shape.threads)).partition(",")[0]
    return {n: own.get(n, threads) for n in THREAD_VARIABLES if f"{n}=" not in prologue}


def file_label(spec: Spec, path: Path) -> str:
    """A file's name in the fingerprints, which stays the same if the campaign is moved."""
    path = path.parent.resolve() / path.name
    if path.is_relative_to(spec.base):
        return f"the file {path.relative_to(spec.base)}"
    return f"the file …/{path.parent.name}/{path.name}"


def _matches(spec: Spec, place: str, pattern: str, layout: Layout) -> list[Path]:
    pattern = os.path.expanduser(pattern)
    is_plain = (spec.base / pattern).exists()
    names = [pattern] if is_plain else glob.glob(pattern, root_dir=spec.base, recursive=True)
    paths = [spec.base / name for name in sorted(names)]
    paths = [path for path in paths if path.exists() and not path.is_relative_to(layout.root)]
    if not paths:
        message = f"nothing matches {spec.base / pattern}. Paths are relative to the campaign file."
        raise spec.error(place, message)
    if any(layout.root.is_relative_to(path.resolve()) for path in paths):
        raise spec.error(place, f"{pattern} holds the campaign's own folder. Name the files in it.")
    return paths


def _staged(spec: Spec, key: str, layout: Layout) -> dict[str, Path]:
    """Each file keeps its relative path in the run's folder; one from elsewhere, just its name."""
    files: dict[str, Path] = {}
    section, place = spec.sections.simulator, f"[simulator] {key}"
    for pattern in getattr(section, key):
        for path in _matches(spec, place, pattern, layout):
            if key == "templates" and path.is_dir():
                raise spec.error(place, f'{path} is a folder. Name its files, as in "{pattern}/*".')
            inside = (
                path.is_relative_to(spec.base) and ".." not in path.relative_to(spec.base).parts
            )
            name = str(path.relative_to(spec.base)) if inside else path.name
            if files.setdefault(name, path) != path:
                raise spec.error(place, f"two files would both be called {name}. Rename one.")
            if key != "links" and any(Path(name).is_relative_to(link) for link in section.links):
                raise spec.error(place, f"{name} is also under `links`. Remove it from one.")
    return files


def _outputs(spec: Spec) -> tuple[Output, ...]:
    entries = {name: o.model_dump(by_alias=True) for name, o in spec.sections.outputs.items()}
    outputs = tuple(_output(name, e) for name, e in entries.items() if not e["expression"])
    if outputs or not spec.sections.simulator.command:
        return outputs
    return (Output(lone_output(spec.sections.arguments)),)


def _output(name: str, entry: dict[str, Any]) -> Output:
    keys = {field.name for field in fields(Output)}
    thinning = Resampling.of(entry) if entry["steps"] and not entry["raw"] else None
    return Output(name, **{k: v for k, v in entry.items() if k in keys}, thinning=thinning)


def setting_digest(value: object) -> str:
    return digest_text(repr(value))


def _setting_digests(spec: Spec) -> dict[str, str]:
    """A digest of each setting that affects results. Folders store these, and their labels."""
    simulator, design = spec.sections.simulator, spec.sections.design
    values: dict[str, object] = {
        f"[simulator] {key}": getattr(simulator, key) for key in ("command", "function", "max_seed")
    }
    values["[simulator] env"] = sorted(
        item for item in simulator.env.items() if item[0] not in THREAD_VARIABLES
    )
    if simulator.restart:
        values["[simulator] restart.command"] = simulator.restart.command
    values |= {f"[design] {key}": getattr(design, key) for key in ("seed", "constraint")}
    values["[design] method"] = "file" if design.file else design.method
    for name, kind in spec.sections.inputs.items():
        limits = kind.low, kind.high, kind.log, kind.integer
        values[f"[inputs] {name}"] = list(kind.choices) or limits
    values |= {f"[parameters] {name}": value for name, value in spec.sections.parameters.items()}
    digests = {label: setting_digest(value) for label, value in values.items()}
    uncertain = [name for name, table in spec.source["inputs"].items() if "distribution" in table]
    return digests | {f"[inputs] {name}": ANY_RANGE for name in uncertain}


def _parser_digest(spec: Spec, output: Output) -> str:
    """A digest of how an output is read, or empty if it needs no parsing. Folders store it."""
    # A stored curve holds its coordinates, so it is as good under other steps or another label.
    is_read = output.column or output.json or output.dataset or not output.along
    output = replace(output, thinning=None, along=output.along if is_read else "coordinate")
    plain = Output(output.name)
    parts = [
        f"{key}={value!r}" for key, value in vars(output).items() if value != getattr(plain, key)
    ]
    if not spec.sections.simulator.command and replace(output, stream=False) == plain:
        return ""  # a function's stream is one whether or not it is declared
    if output.function:
        place = f"{spec.origin}: [outputs] {output.name}"
        files = function_files(output.function, spec.base, place)
        name = output.function.rpartition(":")[2].partition(".")[0]
        parts += [normalized_source(path, name if path == files[0] else None) for path in files]
    return digest_text(*parts)[:16] if parts else ""
