"""Fill `{{ name }}` and `{{ name:12.5E }}` into templates and commands, and start a command."""

import codecs
import contextlib
import os
import re
import shlex
import shutil
import signal
from collections.abc import Mapping
from decimal import Decimal
from functools import cache, cached_property
from pathlib import Path
from typing import Any

from campaign._simulate.launch import launch_words
from campaign._simulate.messages import SimulatorSpec
from campaign._spec.names import NAME

_SHELL = ["/bin/sh", "-c"]
_IGNORED_BY_PYTHON = (signal.SIGPIPE, signal.SIGXFSZ)
_PLAIN_WORDS = re.compile(r"[\w./][\w./+-]*( +[\w./+,:=@-]+)* *", re.ASCII)
# The shell's own commands that a program on PATH may share a name with.
_BUILT_IN = {"cd", "command", "echo", "kill", "printf", "pwd", "test", "time", "type", "wait"}
_MAX_WRITTEN_OUT = 40  # the largest exponent of a negative float that is written as zeros
PLACEHOLDER = re.compile(rf"\{{\{{[ \t]*({NAME})[ \t]*(?::([^{{}}\n]*?))?[ \t]*\}}\}}")


class Launch:
    """The value of `{{ launch }}`: several words, which are worked out when first used."""

    def __init__(self, simulator: SimulatorSpec) -> None:
        self._simulator = simulator

    @cached_property
    def words(self) -> list[str]:
        return launch_words(self._simulator)

    def __str__(self) -> str:
        return shlex.join(self.words)

    def __format__(self, spec: str) -> str:
        return format(str(self), spec)


def shape_values(simulator: SimulatorSpec) -> dict[str, Any]:
    """The placeholders that say how a run is spread. Inputs and draws of the same names win."""
    shape = simulator.shape
    values = {"cores": shape.cores, "ranks": shape.ranks, "threads": shape.threads, "segment": 0}
    return {**values, "launch": Launch(simulator)}


def value_text(match: re.Match[str], values: Mapping[str, Any]) -> str:
    value = values[match[1]]
    if match[2]:
        return format(value, match[2])
    if isinstance(value, bool):
        return str(value).lower()  # as the campaign file has it
    return float_text(value) if isinstance(value, float) else str(value)


def float_text(value: float) -> str:
    """The shortest digits that read back exactly, spelt so that most programs see a number.

    YAML 1.1 takes `1e-07` for text, since it has no point, and argparse takes `-7.5e-05` for an
    option, since it has an exponent.
    """
    text = str(value)
    digits, _, exponent = text.partition("e")
    if not exponent:
        return text
    if value < 0 and abs(int(exponent)) <= _MAX_WRITTEN_OUT:
        text = format(Decimal(text), "f")
        return text if "." in text else f"{text}.0"
    return text if "." in digits else f"{digits}.0e{exponent}"


def fill(text: str, values: Mapping[str, Any]) -> str:
    return PLACEHOLDER.sub(lambda match: value_text(match, values), text)


class Template:
    """A file in which every byte but the placeholders stays as it is."""

    def __init__(self, path: Path) -> None:
        content = path.read_bytes()
        marks = {codecs.BOM_UTF16_LE: "utf-16-le", codecs.BOM_UTF16_BE: "utf-16-be"}
        wide = marks.get(content[:2]) if len(content) % 2 == 0 else None
        self._codec = (wide, "surrogatepass") if wide else ("utf-8", "surrogateescape")
        self.text = content.decode(*self._codec)
        self.executable = bool(path.stat().st_mode & 0o100)

    def render(self, values: Mapping[str, Any]) -> bytes:
        return self.encoded(fill(self.text, values))

    def encoded(self, text: str) -> bytes:
        return text.encode(*self._codec)


def fill_shell(command: str, values: Mapping[str, Any]) -> str:
    """Fill a shell command. Values with special characters go through variables, which the shell
    never reads as code, wherever the placeholder stands."""
    assignments: list[str] = []

    def word(match: re.Match[str]) -> str:
        value, quote = values[match[1]], _open_quote(command[: match.start()])
        texts = value.words if isinstance(value, Launch) else [value_text(match, values)]
        return " ".join(quoted(text, quote) for text in texts)

    def quoted(text: str, quote: str) -> str:
        if shlex.quote(text) == text:
            return text
        variable = f"campaign_{len(assignments) + 1}"
        assignments.append(f"{variable}={shlex.quote(text)}; ")
        forms = {"'": "'\"${%s}\"'", '"': "${%s}"}
        return forms.get(quote, '"${%s}"') % variable

    filled = PLACEHOLDER.sub(word, command)
    return "".join(assignments) + filled


@cache
def _open_quote(prefix: str) -> str:
    """The quote, or the `$(`, inside which this start of a command ends."""
    stack = [""]
    for token in re.findall(r"""\\'|\\.|\$\(|['")]""", prefix, re.DOTALL):
        inside = stack[-1]
        if inside == "'":
            if token.endswith("'"):  # a backslash escapes nothing here
                stack.pop()
        elif (inside, token) in (('"', '"'), ("$(", ")")):
            stack.pop()
        elif token in ('"', "$(") or (token == "'" and inside != '"'):
            stack.append(token)
    return stack[-1]


def command_line(simulator: SimulatorSpec, values: dict[str, Any], segment: int = 0) -> list[str]:
    command = simulator.command
    if segment and simulator.restart:
        command = simulator.restart.command or command
    if isinstance(command, str):
        return [*_SHELL, fill_shell(command, values)]
    words = []
    for word in command or ():
        value = values[match[1]] if (match := PLACEHOLDER.fullmatch(word)) else None
        words += value.words if isinstance(value, Launch) else [fill(word, values)]
    return words


def call(words: list[str], folder: str, variables: dict[bytes, bytes], out: int, err: int) -> int:
    """Run a command in `folder`, where this process then is, and return its exit code.

    Like `make`, skip the shell (1 ms) if possible. `subprocess` would cost another 0.2 ms.
    """
    os.chdir(folder)
    variables[b"PWD"] = os.fsencode(folder)  # as a shell would: some programs trust it

    def spawn(program: str, arguments: list[str]) -> int:
        streams = [(os.POSIX_SPAWN_DUP2, out, 1), (os.POSIX_SPAWN_DUP2, err, 2)]
        return os.posix_spawnp(
            program, arguments, variables, file_actions=streams, setsigdef=_IGNORED_BY_PYTHON
        )

    pid = 0
    if words[:2] == _SHELL and len(words) == 3 and _PLAIN_WORDS.fullmatch(words[2]):
        plain = words[2].split()
        if program := _program(plain[0]):
            with contextlib.suppress(OSError):  # the shell may yet run it, or else says why not
                pid = spawn(program, plain)
    return os.waitstatus_to_exitcode(os.waitpid(pid or spawn(words[0], words), 0)[1])


@cache
def _program(name: str) -> str | None:
    if "/" in name:
        return name
    if name in _BUILT_IN or not all(map(os.path.isabs, os.get_exec_path())):
        return None  # a relative entry of PATH means another place in each run's folder
    return shutil.which(name)
