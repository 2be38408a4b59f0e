"""Build and start the user's command, through a shell only if it needs one."""

import contextlib
import os
import re
import shutil
import subprocess
from functools import cache
from pathlib import Path
from typing import IO, Any

from campaign._simulate.messages import SimulatorSpec
from campaign._simulate.placeholders import fill, fill_shell

_SHELL = ["/bin/sh", "-c"]
_PLAIN_WORDS = re.compile(r"[\w./][\w./+-]*( +[\w./+,:=@-]+)* *", re.ASCII)
# The shell's own commands that a program on PATH may share a name with.
_BUILT_IN = {"cd", "command", "echo", "kill", "printf", "pwd", "test", "time", "type", "wait"}


def command_line(simulator: SimulatorSpec, values: dict[str, Any]) -> list[str]:
    if isinstance(simulator.command, str):
        return [*_SHELL, fill_shell(simulator.command, values)]
    return [fill(word, values) for word in simulator.command or ()]


def call(words: list[str], folder: Path, out: IO[bytes], err: IO[bytes]) -> int:
    """Run a command and return its exit code. Like `make`, skip the shell (1 ms) if possible."""
    os.putenv("PWD", folder)  # as a shell would: some programs trust it
    if words[:2] == _SHELL and len(words) == 3 and _PLAIN_WORDS.fullmatch(words[2]):
        plain = words[2].split()
        if program := _program(plain[0]):
            with contextlib.suppress(OSError):  # the shell may yet run it, or else says why not
                return subprocess.call(
                    plain, executable=program, cwd=folder, stdout=out, stderr=err
                )
    return subprocess.call(words, cwd=folder, stdout=out, stderr=err)


@cache
def _program(name: str) -> str | None:
    if "/" in name:
        return name
    if name in _BUILT_IN or not all(map(os.path.isabs, os.get_exec_path())):
        return None  # a relative entry of PATH means another place in each run's folder
    return shutil.which(name)
