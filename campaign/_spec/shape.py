"""The ranks, threads, nodes and GPUs of one run."""

import math
import re
from dataclasses import dataclass

# An MPI launcher as a word of a command, with the rest of that simple command.
_LAUNCHER = re.compile(
    r"""(?<![^\s;|&(/'"])(mpirun|mpiexec|orterun|prterun|srun|aprun|jsrun|ibrun)"""
    r"""(?:\.(?:openmpi|mpich|hydra))?(?![^\s'"])([^;|&\n]*)"""
)
_OWN_LAUNCHER = re.compile(r"\{\{[ \t]*launch[ \t]*\}\}")
# Its count of ranks, among the options before the program's name.
_RANKS = re.compile(
    r"(?:\s+-\S+(?:\s+[^-\s]\S*)?)*?\s+(?:--?np?|--ntasks)[\s=]*(\d+|\{\{[^}]*\}\}|\$\S+)(?!\S)"
)


@dataclass(frozen=True)
class Shape:
    """What one run occupies. `gpus` are for each node.

    `launcher` is the MPI launcher that the command names: "launch" for the placeholder.
    """

    ranks: int = 1
    threads: int = 1
    nodes: int = 1
    gpus: int = 0
    launcher: str | None = None

    @property
    def cores(self) -> int:
        return self.ranks * self.threads

    @property
    def ranks_per_node(self) -> int:
        return math.ceil(self.ranks / self.nodes)

    @property
    def cores_per_node(self) -> int:
        return self.ranks_per_node * self.threads


def shape_of(
    command: str, cores: int | None, ranks: int | None, threads: int | None, nodes: int, gpus: int
) -> Shape:
    """Work out the settings that are None. Raise `ValueError` if the others disagree."""
    launcher, named_ranks = launcher_in(command)
    if ranks is None and threads is None:
        total = cores or nodes
        ranks = min(named_ranks or total, total) if launcher else nodes
        return _checked(Shape(max(ranks, 1), max(total // ranks, 1), nodes, gpus, launcher))
    if ranks is None:
        assert threads is not None
        ranks = max(cores // threads, 1) if cores else named_ranks or nodes
    threads = threads or max((cores or ranks) // ranks, 1)
    if cores not in (None, ranks * threads):
        raise ValueError(
            f"`cores` is {cores}, but ranks × threads is {ranks} × {threads}. Remove `cores`"
        )
    return _checked(Shape(ranks, threads, nodes, gpus, launcher))


def launcher_in(command: str) -> tuple[str | None, int | None]:
    """The launcher that a command names, and the number of ranks if that is written out."""
    if _OWN_LAUNCHER.search(command):
        return "launch", None
    launchers = _LAUNCHER.findall(command)
    if not launchers:
        return None, None
    counts = []
    for name, arguments in launchers:
        if found := _RANKS.match(arguments):
            counts.append(int(found[1]) if found[1].isdigit() else 0)
        else:  # srun then starts one task, and the others a rank for each slot
            counts.append(int(name == "srun"))
    return launchers[0][0], max(counts) if all(counts) else None


def _checked(shape: Shape) -> Shape:
    if shape.ranks < shape.nodes:
        raise ValueError(
            f"{shape.nodes} nodes need at least as many ranks, not {shape.ranks}. "
            "Raise `ranks`, or lower `nodes`"
        )
    return shape
