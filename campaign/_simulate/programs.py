"""Identify the programs and container images of a command, on the node where it runs.

The driver cannot: `prologue` or `env` may put another version on the node's PATH.
"""

import contextlib
import os
import re
import shutil
import socket
import subprocess
from collections.abc import Iterator
from functools import cache
from pathlib import Path

from campaign._simulate.digests import digest
from campaign._simulate.messages import SimulatorSpec
from campaign._store.programs import Program, earlier_other
from campaign._util.errors import CampaignError

_IMAGES = (".sif", ".simg", ".sqsh", ".squashfs")
_ENGINES = ("docker", "podman")
# They differ between the nodes of many clusters, and compute nothing.
_UTILITIES = re.compile(
    r"(ba|da|z|k|t?c)?sh|env|time(out)?|nice|nohup|stdbuf|taskset|numactl|true|false|test|echo"
    r"|printf|sleep|cat|cp|mv|rm|ln|ls|mkdir|touch|tee|head|tail|grep|sed|cut|tr|wc|sort|date|kill"
    r"|hostname|pwd|tar|gzip|srun|mpirun|mpiexec|apptainer|singularity|docker|podman"
)
_SEPARATORS = re.compile(r"""\{\{.*?\}\}|\s*>>?\s*[^\s;|&<>()]+|[\s;|&<>()`'"]+""")
_MAX_SCRIPT_BYTES = 100_000


def check_programs(simulator: SimulatorSpec) -> CampaignError | None:
    """Return an error if this node would run another program than the earlier runs did."""
    for program in _programs(simulator):
        if other := earlier_other(simulator.layout, program):
            return CampaignError(
                f"`{program.name}` changed: on {program.host} it is {program.path}, which differs "
                f"from the {other.path} that earlier runs used on {other.host}. New runs may not "
                "agree with them. Undo the change (see `prologue`, `env` and PATH), start a new "
                "folder with `--dir`, or pass `--accept-change` to mix old runs and new."
            )
    return None


def _programs(simulator: SimulatorSpec) -> Iterator[Program]:
    host = socket.gethostname()
    commands = simulator.command, simulator.restart and simulator.restart.command
    text = "\n".join(c if isinstance(c, str) else " ".join(c) for c in commands if c)
    scripts = tuple((simulator.templates | simulator.files | simulator.links).items())
    tracked = frozenset(str(file.path) for file in simulator.watched)
    for name, path in _files(text, scripts, tracked).items():
        with contextlib.suppress(OSError):
            stat = os.stat(path)
            yield Program(
                name, _digest(path, stat.st_ino, stat.st_size, stat.st_mtime_ns), path, host
            )
    for name, identifier in _images(text).items():
        yield Program(name, identifier.rpartition(":")[2], identifier, host)


@cache
def _files(
    text: str, staged: tuple[tuple[str, Path], ...], tracked: frozenset[str]
) -> dict[str, str]:
    """The path of each program or image that the command, or a shell script of it, names."""
    words = _words(text)
    sources = dict(staged)
    for word in list(words):
        path = sources.get(word.removeprefix("./")) or (word in tracked and Path(word))
        if path and path.suffix == ".sh":
            with contextlib.suppress(OSError), path.open(errors="replace") as script:
                words += _words(re.sub(r"(?m)(^|\s)#.*", "", script.read(_MAX_SCRIPT_BYTES)))
    found = {}
    for word in words:
        place = os.path.expanduser(os.path.expandvars(word))
        if place in tracked or word in sources or _UTILITIES.fullmatch(os.path.basename(place)):
            continue
        if os.path.isabs(place) and place.endswith(_IMAGES):
            found[word] = place
        elif ("/" not in place or os.path.isabs(place)) and (program := shutil.which(place)):
            found[word] = program
    return found


def _words(text: str) -> list[str]:
    """An option's value counts too, as in `--container-image=solver.sqsh`."""
    return [word.rpartition("=")[2] for word in _SEPARATORS.split(text) if word.strip("=")]


@cache
def _digest(path: str, *_changes: int) -> str:
    return digest(Path(path))


@cache
def _images(text: str) -> dict[str, str]:
    """The id of the image in each `docker run`: its first word that is an image on this node."""
    found = {}
    for engine, rest in re.findall(rf"\b({'|'.join(_ENGINES)}) +run +([^;|&\n]*)", text):
        for word in _SEPARATORS.split(rest):
            if re.fullmatch(r"[\w$][^=]*", word) and (image := _image_id(engine, word)):
                found[word] = image
                break
    return found


def _image_id(engine: str, word: str) -> str:
    command = [engine, "image", "inspect", "--format", "{{.Id}}", os.path.expandvars(word)]
    with contextlib.suppress(OSError, subprocess.SubprocessError):
        answer = subprocess.run(command, capture_output=True, text=True, timeout=60, check=True)
        if re.fullmatch(r"(\w+:)?\w+", identifier := answer.stdout.strip()):
            return identifier
    return ""
