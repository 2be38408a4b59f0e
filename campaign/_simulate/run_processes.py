"""Find the processes of the run in progress, on all its nodes, and signal the right ones."""

import contextlib
import os
import re
import signal
import sys
from collections.abc import Iterable
from pathlib import Path

import psutil

# They pass a signal on, or die of it and take the ranks with them.
_LAUNCHERS = re.compile(
    r"(mpirun|mpiexec|orterun|orted|prterun|prted?|hydra_\w+|pmi_proxy|srun|aprun|jsrun|ibrun"
    r"|timeout|time|apptainer|singularity|starter(-suid)?)(\..*)?"
)
_SHELLS = {"sh", "bash", "dash", "ash", "zsh", "ksh", "csh", "tcsh"}
_HAS_CHILD_LISTS = os.path.exists(f"/proc/self/task/{os.getpid()}/children")

Processes = list[psutil.Process]


def descendants(pid: int) -> Processes:
    """psutil reads every process of the machine for this, so use Linux's own lists if possible."""
    found: Processes = []
    with contextlib.suppress(OSError, psutil.Error):
        if not _HAS_CHILD_LISTS:
            return list(psutil.Process(pid).children(recursive=True))
        for path in Path(f"/proc/{pid}/task").glob("*/children"):
            for child in map(int, path.read_bytes().split()):
                with contextlib.suppress(psutil.Error):
                    found += [psutil.Process(child), *descendants(child)]
    return found


def marked(variable: str, mark: str) -> Processes:
    """The processes that inherited this mark. Ranks of `srun` are no descendants of the run."""
    found = []
    for process in psutil.process_iter():
        with contextlib.suppress(psutil.Error, OSError):
            if process.environ().get(variable) == mark:
                found.append(process)
    return found


def living(processes: Iterable[psutil.Process]) -> Processes:
    return [process for process in processes if _status(process) != psutil.STATUS_ZOMBIE]


def without_launchers(processes: Processes) -> Processes:
    return [process for process in processes if not _LAUNCHERS.fullmatch(_name(process))]


def program_among(processes: Processes, number: int) -> Processes:
    """The processes that a request to save is meant for. It would kill a wrapper around them.

    They are the programs that handle the signal; or else the innermost scripts that trap it; or
    else the innermost processes.
    """
    candidates = without_launchers(processes)
    handling = [process for process in candidates if _handles(process, number)]
    programs = [process for process in handling if not _is_shell(process)]
    return programs or _innermost(handling) or _innermost(candidates)


def send(processes: Processes, number: int) -> None:
    for process in processes:
        with contextlib.suppress(psutil.Error):
            process.send_signal(number)


def is_suspended(processes: Processes) -> bool:
    working = _innermost(without_launchers(living(processes)))
    return bool(working) and all(_status(process) == psutil.STATUS_STOPPED for process in working)


def resident_bytes(processes: Processes) -> int:
    total = 0
    for process in processes:
        with contextlib.suppress(psutil.Error):
            total += process.memory_info().rss
    return total


def main() -> None:
    """On another node of a run: VARIABLE MARK SIGNAL, then "program" or "all"."""
    variable, mark, name, whom = sys.argv[1:]
    processes, number = marked(variable, mark), signal.Signals[name]
    send(
        without_launchers(processes) if whom == "all" else program_among(processes, number), number
    )


def _innermost(processes: Processes) -> Processes:
    outer = set()
    for process in processes:
        with contextlib.suppress(psutil.Error):
            outer |= {parent.pid for parent in process.parents()}
    return [process for process in processes if process.pid not in outer]


def _handles(process: psutil.Process, number: int) -> bool:
    """Whether it catches the signal, or blocks it to wait for it. Only Linux tells."""
    try:
        status = Path(f"/proc/{process.pid}/status").read_text(errors="replace")
    except OSError:
        return False
    kinds = "SigCgt" if _is_shell(process) else "SigCgt|SigBlk"
    masks = re.findall(rf"^(?:{kinds}):\s*(\w+)", status, re.MULTILINE)
    return any(int(mask, 16) >> (number - 1) & 1 for mask in masks)


def _is_shell(process: psutil.Process) -> bool:
    with contextlib.suppress(psutil.Error):
        return os.path.basename(process.exe()) in _SHELLS  # `name` is that of its script
    return False


def _name(process: psutil.Process) -> str:
    with contextlib.suppress(psutil.Error):
        return str(process.name())
    return ""


def _status(process: psutil.Process) -> str:
    with contextlib.suppress(psutil.Error):
        return str(process.status())
    return str(psutil.STATUS_ZOMBIE)
