"""Start a run's ranks on its own share of the machine or job: `{{ launch }}`, and the variables
that keep a launcher within that share even where the user wrote it by hand."""

import os
import shlex
import shutil
import subprocess
from functools import cache
from pathlib import Path

from campaign._simulate.machine import (
    GPU_VARIABLES,
    NODES_VARIABLE,
    expand_hosts,
    job_nodes,
    this_node,
)
from campaign._simulate.messages import SimulatorSpec
from campaign._spec.shape import Shape

MARK_VARIABLE = "CAMPAIGN_RUN"  # every process of a run inherits it, on every node
_OTHERS_VARIABLE = "CAMPAIGN_OTHER_NODES"  # the nodes of the job that are not the run's
_MPI_LAUNCHERS = ("mpirun", "mpiexec")
# They describe the whole job or the worker's own step, and `srun` would take them for the run's.
_INHERITED_BY_SRUN = (
    "SLURM_NTASKS_PER_NODE",
    "SLURM_CPUS_PER_TASK",
    "SRUN_CPUS_PER_TASK",
    "SLURM_TRES_PER_TASK",
    "SLURM_CPU_BIND",
    "SLURM_DISTRIBUTION",
)


def run_nodes(shape: Shape) -> list[str]:
    """The nodes of a run that this process starts. With fewer than it wants, it makes do."""
    if NODES_VARIABLE in os.environ or (shape.nodes > 1 and not _is_in_a_step()):
        return job_nodes()[: shape.nodes]
    return [this_node()]


def other_nodes(shape: Shape) -> list[str]:
    here = this_node().partition(".")[0]
    return [node for node in run_nodes(shape) if node.partition(".")[0] != here]


def launch_words(simulator: SimulatorSpec) -> list[str]:
    """What `{{ launch }}` stands for. Call it in the run's own environment."""
    shape, launcher = simulator.shape, _launcher(simulator)
    if not simulator.launcher and shape.ranks == 1 and not shutil.which(launcher[0]):
        return []
    return _with_options(launcher, shape, run_nodes(shape), list(simulator.env))


def once_on_each(simulator: SimulatorSpec, nodes: list[str]) -> list[str]:
    """A launcher that starts one small process on each of these nodes, beside the run's ranks."""
    if "SLURM_JOB_ID" in os.environ:
        sizes = [f"--nodes={len(nodes)}", f"--ntasks={len(nodes)}", "--cpus-per-task=1"]
        return ["srun", "--overlap", *sizes, f"--nodelist={','.join(nodes)}"]
    return _with_options(_launcher(simulator), Shape(len(nodes), nodes=len(nodes)), nodes, [])


def uses_srun(simulator: SimulatorSpec) -> bool:
    named = simulator.shape.launcher
    return (os.path.basename(_launcher(simulator)[0]) if named == "launch" else named) == "srun"


def within_share(simulator: SimulatorSpec, variables: dict[str, str]) -> dict[str, str]:
    """The variables, with Slurm's description of the job narrowed to one run.

    `srun`, Open MPI and MPICH all size themselves by that description.
    """
    if "SLURM_JOB_ID" not in variables:
        return variables
    shape, nodes = simulator.shape, run_nodes(simulator.shape)
    ranks = -(-shape.ranks // len(nodes))
    slots = ranks if shape.launcher else ranks * shape.threads  # a script may start its own ranks
    share = {
        **dict.fromkeys(("SLURM_NODELIST", "SLURM_JOB_NODELIST"), ",".join(nodes)),
        **dict.fromkeys(("SLURM_NNODES", "SLURM_JOB_NUM_NODES"), len(nodes)),
        **dict.fromkeys(("SLURM_NTASKS", "SLURM_NPROCS"), shape.ranks),
        "SLURM_TASKS_PER_NODE": f"{slots}(x{len(nodes)})",
        "SLURM_JOB_CPUS_PER_NODE": f"{ranks * shape.threads}(x{len(nodes)})",
    }
    others = set(expand_hosts(variables.get("SLURM_JOB_NODELIST", ""))) - set(nodes)
    share[_OTHERS_VARIABLE] = ",".join(sorted(others))
    dropped: tuple[str, ...] = _INHERITED_BY_SRUN
    if uses_srun(simulator) or (shape.launcher is None and len(nodes) == 1):
        # Not for mpirun: its daemon, and so all its ranks, would be held to one task's cores.
        share["SLURM_CPUS_PER_TASK"] = shape.threads
    if uses_srun(simulator) and not _is_in_a_step():
        # A step would otherwise hold all the job's cores, memory and GPUs. Memory 0 holds none.
        share |= {"SLURM_EXACT": 1, "SRUN_CPUS_PER_TASK": shape.threads, "SLURM_MEM_PER_NODE": 0}
        share |= {"SLURM_GRES": f"gpu:{shape.gpus}"} if shape.gpus else {}
        dropped += ("SLURM_MEM_PER_CPU", "SLURM_MEM_PER_GPU")
    else:
        share |= {"SLURM_OVERLAP": 1, "SLURM_CPU_BIND": "none"}
    kept = {name: value for name, value in variables.items() if not name.startswith(dropped)}
    return kept | {name: str(value) for name, value in share.items()} | simulator.env


def confine_srun(scratch: Path) -> None:
    """Keep a plain `srun` on the run's nodes. No variable does that, so put a wrapper on PATH."""
    if (others := os.environ.get(_OTHERS_VARIABLE)) and (srun := shutil.which("srun")):
        wrapper = scratch / "bin" / "srun"
        wrapper.parent.mkdir(exist_ok=True)
        wrapper.write_text(f'#!/bin/sh\nexec {shlex.join([srun, f"--exclude={others}"])} "$@"\n')
        wrapper.chmod(0o700)
        os.environ["PATH"] = f"{wrapper.parent}{os.pathsep}{os.environ.get('PATH', os.defpath)}"


def _is_in_a_step() -> bool:
    """Whether `srun` started this process, whose step then holds the node's cores."""
    step = os.environ.get("SLURM_STEP_ID", "")
    return step.isdigit() and int(step) < 2**31  # above that are the batch and interactive steps


def _launcher(simulator: SimulatorSpec) -> list[str]:
    """MPI's own launcher comes first: if `srun` lacks its plug-in, each rank runs on its own."""
    if simulator.launcher:
        return simulator.launcher
    names = (*_MPI_LAUNCHERS, "srun") if "SLURM_JOB_ID" in os.environ else _MPI_LAUNCHERS
    path = simulator.env.get("PATH")
    return [next((name for name in names if shutil.which(name, path=path)), names[0])]


def _with_options(
    launcher: list[str], shape: Shape, nodes: list[str], exported: list[str]
) -> list[str]:
    name, hosts = os.path.basename(launcher[0]), ",".join(nodes)
    per_node = -(-shape.ranks // len(nodes))
    if name == "srun":
        return [*launcher, *_srun_options(shape, nodes)]
    words = [*launcher, "-n", str(shape.ranks)]
    if name == "aprun":
        return [*words, "-N", str(per_node), "-d", str(shape.threads)]
    if name == "jsrun":
        return [*words, "-c", str(shape.threads)]
    is_placed = len(job_nodes()) > 1 or nodes != [this_node()]
    kind = _kind_of_mpi(launcher[0]) if name.startswith(_MPI_LAUNCHERS) else ""
    if kind == "Open MPI":
        words += ["--allow-run-as-root"] * (os.geteuid() == 0)  # as in most containers
        if is_placed:
            words += ["--host", hosts, "--map-by", f"ppr:{per_node}:node:OVERSUBSCRIBE"]
            names = [name for name in (*exported, MARK_VARIABLE) if name in os.environ]
            if "SLURM_JOB_ID" not in os.environ:  # ssh passes on no variable
                words += [word for name in names for word in ("-x", name)]
    elif kind == "Hydra" and is_placed:
        words += ["-hosts", hosts, "-ppn", str(per_node)]
    return words


def _srun_options(shape: Shape, nodes: list[str]) -> list[str]:
    words = [f"--nodes={len(nodes)}", f"--ntasks={shape.ranks}"]
    words += [f"--nodelist={','.join(nodes)}"] * ("SLURM_JOB_ID" in os.environ)
    if not _is_in_a_step():
        gpus = [f"--gres=gpu:{shape.gpus}"] * bool(shape.gpus)
        return [*words, "--exact", f"--cpus-per-task={shape.threads}", *gpus]
    # Steps that overlap would all be given the same cores and GPUs, so the worker deals them out.
    own = [f"{name}={os.environ[name]}" for name in GPU_VARIABLES if name in os.environ]
    return [*words, "--overlap", *(["env", *own] if own and shape.gpus else [])]


@cache
def _kind_of_mpi(launcher: str) -> str:
    """Either "Open MPI", or "Hydra" for MPICH, MVAPICH and Intel MPI; else empty."""
    try:
        answer = subprocess.run(
            [launcher, "--version"], stdin=subprocess.DEVNULL, capture_output=True, timeout=60
        )
    except (OSError, subprocess.TimeoutExpired):
        return ""
    text = answer.stdout + answer.stderr
    if b"Open MPI" in text or b"OpenRTE" in text:
        return "Open MPI"
    return "Hydra" if b"HYDRA" in text or b"Intel" in text else ""
