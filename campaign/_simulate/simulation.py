"""One run of the user's function or program, in the runner process."""

import os
import random
import re
import shutil
import signal
import traceback
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np

from campaign._simulate.command import PLACEHOLDER, Template, call, command_line, shape_values
from campaign._simulate.generators import Generators
from campaign._simulate.messages import (
    CONSOLE,
    STDERR,
    STDOUT,
    Batch,
    Failed,
    SimulatorSpec,
    Values,
)
from campaign._simulate.outputs import Parser, UnreadableError
from campaign._simulate.run_folders import folders_of_runs
from campaign._simulate.text_search import tail
from campaign._simulate.unseeded import UnseededSources
from campaign._store.layout import run_name
from campaign._usercode import accepted_arguments, load, user_frames
from campaign._util.errors import CampaignError, StoppedError

_OUTSIDE_SIGNALS = (signal.SIGKILL, signal.SIGTERM, signal.SIGHUP, signal.SIGINT)
_WRITE = os.O_WRONLY | os.O_CREAT
_NUMBER = re.compile(r"(?<![\w.])[-+]?\d[\d.]*(?:[eE][-+]?\d+)?")


def output_tail(folder: Path) -> str:
    """The end of what a run printed."""
    parts = [(name, tail(folder / file)) for name, file in (("stdout", STDOUT), ("stderr", STDERR))]
    return "\n".join(f"{name}:\n{text}" for name, text in parts if text)


def exit_failure(code: int, log: str) -> Failed:
    """The failure of a process. A negative code is a signal, which a shell reports as 128 more."""
    number = -code if code < 0 else code - 128
    name = next((known.name for known in signal.Signals if known == number), None)
    cause = f"exit code {code}" + (f" ({name})" if name else "")
    if code < 0:
        cause = f"killed by {name or number} ({signal.strsignal(number)})"
    return Failed(cause, log, from_outside=number in _OUTSIDE_SIGNALS)


class Simulation:
    """The loaded simulator. `on_parsing` is called when a run ends and its parsing begins."""

    def __init__(
        self, simulator: SimulatorSpec, scratch: Path, on_parsing: Callable[[], None]
    ) -> None:
        self._simulator, self._scratch, self._on_parsing = simulator, scratch, on_parsing
        self._needs_folder, self._folders = (
            simulator.needs_folder,
            folders_of_runs(simulator, scratch),
        )
        self._shape_values = shape_values(simulator)
        self._templates = {name: Template(path) for name, path in simulator.templates.items()}
        self._copied_outputs = {
            output.file
            for output in simulator.outputs
            if output.file
            and any(Path(output.file).is_relative_to(name) for name in simulator.files)
        }
        self.warnings: list[str] = []
        self._unseeded: UnseededSources | None = None
        if simulator.function:
            self._load_function(simulator.function)
        self._parser = Parser(simulator)
        self._variables = dict(os.environb)
        self._home = os.open(".", os.O_RDONLY)  # where loading left us, and each run starts

    def later_warnings(self) -> list[str]:
        """The warnings that only the runs so far could show."""
        return self._unseeded.warnings() if self._unseeded else []

    def load_batch(self, batch: Batch, segment: int = 0) -> None:
        """Get ready for the rows of this batch. After segment 0, a run goes on in its folder."""
        self._segment = self._shape_values["segment"] = segment
        self._batch, self._arguments = batch, batch.arguments()
        self._seeds: list[int] = batch.seed.tolist()
        self._generators = Generators(batch.seed)

    def run(self, row: int) -> Values | Failed:
        os.fchdir(self._home)
        if not self._needs_folder:
            return self._call(row)
        point, replicate = int(self._batch.point[row]), int(self._batch.replicate[row])
        folder = self._folders / run_name(point, replicate)
        values = self._shape_values | self._arguments[row]
        values |= {"point": point, "replicate": replicate, "seed": self._seeds[row]}
        (self._restage if self._segment else self._stage)(folder, values)
        copied = {} if self._segment else self._backdate_outputs(folder)
        try:
            result = self._call_in(folder, row) if self._simulator.function else {}
            if self._simulator.command:
                result = self._execute(folder, values)
            self._on_parsing()
            _require_space(folder)
            if isinstance(result, Failed):
                return result
            for name, stamp in copied.items():
                if (folder / name).exists() and (folder / name).stat().st_mtime_ns == stamp:
                    return Failed(
                        f"the run did not write {name}: it is the old copy", output_tail(folder)
                    )
            return result | self._parser.from_folder(folder)
        except UnreadableError as error:
            return error.as_failure(output_tail(folder))

    def _load_function(self, reference: str) -> None:
        simulator, place = self._simulator, f"{self._simulator.origin}: [simulator] function"
        if simulator.packed_function:
            self._function = _unpacked(simulator.packed_function, place)
        else:
            self._function = load(reference, simulator.base, place)
        names = accepted_arguments(
            self._function, list(simulator.arguments), place, ("rng", "seed")
        )
        self._takes_rng, self._takes_seed = "rng" in names, "seed" in names
        if not self._takes_rng and not self._takes_seed:
            self._unseeded = UnseededSources((file.path for file in simulator.watched), place)
        self._unused = [name for name in simulator.arguments if name not in names]
        if not simulator.templates:
            self.warnings += [
                f"{place} has no argument `{name}`, so nothing uses it."
                for name in self._unused
                if name not in simulator.operands
            ]

    def _call(self, row: int) -> Values | Failed:
        if os.lseek(1, 0, os.SEEK_END):
            os.ftruncate(1, 0)
        keywords, seed = self._arguments[row].copy(), self._seeds[row]
        for name in self._unused:
            del keywords[name]
        if self._takes_rng:
            keywords["rng"] = self._generators[row]
        if self._takes_seed:
            keywords["seed"] = seed
        elif not self._takes_rng:
            random.seed(seed)
            np.random.seed(seed)
        try:
            return self._parser.from_return(self._function(**keywords))
        except UnreadableError as error:
            return error.as_failure(tail(self._scratch / CONSOLE))
        except BaseException as error:
            _require_space(self._scratch)
            return _raised(error, tail(self._scratch / CONSOLE))

    def _call_in(self, folder: Path, row: int) -> Values | Failed:
        os.chdir(folder)
        try:
            return self._call(row)
        finally:
            os.chdir(self._simulator.base)
            shutil.copyfile(self._scratch / CONSOLE, folder / STDOUT)

    def _stage(self, folder: Path, values: dict[str, Any]) -> None:
        """Create the run's folder, with its files, filled templates and links."""

        def target(name: str) -> str:  # `pathlib` would slow a run of milliseconds
            if "/" in name:
                (folder / name).parent.mkdir(parents=True, exist_ok=True)
            return f"{folder}/{name}"

        os.mkdir(folder)
        for name, source in self._simulator.files.items():
            (shutil.copytree if source.is_dir() else shutil.copy)(source, target(name))
        for name, template in self._templates.items():
            path = target(name)
            if self._simulator.files:  # a copied folder may hold it, read-only
                Path(path).unlink(missing_ok=True)
            descriptor = os.open(path, _WRITE | os.O_TRUNC, 0o666)
            try:
                content = template.render(values)
                while content:
                    content = content[os.write(descriptor, content) :]
            finally:
                os.close(descriptor)
            if template.executable:
                os.chmod(path, 0o755)
        for name, source in self._simulator.links.items():
            os.symlink(source, target(name))

    def _restage(self, folder: Path, values: dict[str, Any]) -> None:
        """Fill the templates that name the segment again. The run may have edited the others."""
        for name, template in self._templates.items():
            if any(match[1] == "segment" for match in PLACEHOLDER.finditer(template.text)):
                (folder / name).write_bytes(template.render(values))

    def _backdate_outputs(self, folder: Path) -> dict[str, int]:
        """Backdate outputs copied in by `files`, to detect a run that does not rewrite them."""
        stamps = {}
        for name in self._copied_outputs:
            if (folder / name).is_file():
                earlier = (folder / name).stat().st_mtime_ns - 10**10
                os.utime(folder / name, ns=(earlier, earlier))
                stamps[name] = (folder / name).stat().st_mtime_ns
        return stamps

    def _execute(self, folder: Path, values: dict[str, Any]) -> Values | Failed:
        words = command_line(self._simulator, values, self._segment)
        flags = _WRITE | (os.O_APPEND if self._segment else os.O_TRUNC)
        streams = [os.open(f"{folder}/{name}", flags, 0o666) for name in (STDOUT, STDERR)]
        try:
            code = call(words, str(folder), self._variables, *streams)
        except (FileNotFoundError, PermissionError) as error:
            raise CampaignError(
                f"{self._simulator.origin}: [simulator] command: cannot start {words[0]}: "
                f"{error.strerror}. Install it, put it on PATH, or give its path."
            ) from None
        except OSError as error:
            return Failed(f"cannot start the command: {error.strerror}")
        finally:
            os.fchdir(self._home)
            for stream in streams:
                os.close(stream)
        return exit_failure(code, output_tail(folder)) if code else {}


def _unpacked(path: Path, place: str) -> Callable[..., Any]:
    from campaign._spec.captured import unpack

    try:
        return unpack(path.read_bytes())
    except Exception as error:
        raise CampaignError(
            f"{place}: a worker cannot load it ({type(error).__name__}: {error}). Workers need "
            "the campaign folder, and the same Python and packages as the caller."
        ) from None


def _require_space(folder: Path) -> None:
    """Stop the campaign if the disk is full: the run's failure or output cannot be trusted."""
    disk = os.statvfs(folder)
    if disk.f_blocks and not disk.f_bavail and not (os.geteuid() == 0 and disk.f_bfree):
        raise StoppedError(
            f"The disk that holds {folder} is full. Finished runs are safe. "
            "Free some space or set [simulator] workdir, then resume."
        )


def _raised(error: BaseException, console: str) -> Failed:
    """The failure for an exception. Numbers are masked in the cause, so similar ones group."""
    message = _NUMBER.sub("#", str(error).strip().partition("\n")[0])[:100]
    lines = traceback.format_list(user_frames(error)[-8:]) + traceback.format_exception_only(error)
    cause = f"{type(error).__name__}: {message}".rstrip(": ")
    return Failed(cause, f"{console}\n{''.join(lines)[-3000:]}".strip("\n"))
