"""What this process may use: the nodes of its batch job, and this node's cores, memory and GPUs."""

import contextlib
import itertools
import math
import os
import re
import socket
from collections.abc import Iterator
from pathlib import Path

NODES_VARIABLE = "CAMPAIGN_NODES"  # a worker's share of a job's nodes
GPU_VARIABLES = ("CUDA_VISIBLE_DEVICES", "ROCR_VISIBLE_DEVICES", "ZE_AFFINITY_MASK")
_JOB_VARIABLES = ("SLURM_JOB_ID", "PBS_JOBID", "LSB_JOBID", "JOB_ID", "OAR_JOB_ID")
_CORE_VARIABLES = ("SLURM_CPUS_ON_NODE", "NCPUS", "LSB_DJOB_NUMPROC", "NSLOTS")
_CGROUPS, _OWN_CGROUPS = Path("/sys/fs/cgroup"), Path("/proc/self/cgroup")


def job_id() -> str:
    """The batch job that this process runs in, as its batch system lists it; or empty."""
    if task := os.environ.get("SLURM_ARRAY_TASK_ID"):
        return f"{os.environ.get('SLURM_ARRAY_JOB_ID')}_{task}"
    return next(filter(None, map(os.environ.get, _JOB_VARIABLES)), "")


def this_node() -> str:
    return os.environ.get("SLURMD_NODENAME") or socket.gethostname()


def job_nodes() -> list[str]:
    """The nodes on which this process may start ranks. Outside a job, just this one."""
    variables = os.environ
    if names := variables.get(NODES_VARIABLE) or variables.get("SLURM_JOB_NODELIST"):
        return expand_hosts(names)
    nodes = variables.get("LSB_MCPU_HOSTS", "").split()[::2]
    for name in ("PBS_NODEFILE", "PE_HOSTFILE", "OAR_NODEFILE"):
        with contextlib.suppress(KeyError, OSError):
            lines = Path(variables[name]).read_text().splitlines()
            nodes = [line.split()[0] for line in lines if line.strip()]
    return list(dict.fromkeys(nodes)) or [this_node()]


def expand_hosts(text: str) -> list[str]:
    """The names in one of Slurm's lists, such as "n[08-10,12],gpu1"."""
    hosts: list[str] = []
    for item in re.findall(r"(?:[^,\[]|\[[^\]]*\])+", text):
        parts = re.split(r"\[([^\]]*)\]", item)
        choices = [list(_numbers(part)) if i % 2 else [part] for i, part in enumerate(parts)]
        hosts += map("".join, itertools.product(*choices))
    return hosts


def _numbers(ranges: str) -> Iterator[str]:
    for span in ranges.split(","):
        first, _, last = span.partition("-")
        for number in range(int(first), int(last or first) + 1):
            yield str(number).zfill(len(first))


def usable_cores() -> int:
    """The least of the affinity mask, the control groups' quotas and the batch job's request."""
    affinity = getattr(os, "sched_getaffinity", None)
    limits = [len(affinity(0)) if affinity else os.cpu_count() or 1]
    for folder in _control_groups("cpu"):
        quota = _integers(folder / "cpu.max") or [
            *_integers(folder / "cpu.cfs_quota_us"),
            *_integers(folder / "cpu.cfs_period_us"),
        ]
        if len(quota) == 2:
            limits.append(math.ceil(quota[0] / quota[1]))
    if job_id():
        limits += filter(None, map(_variable, _CORE_VARIABLES))
    return min(limits)


def usable_memory() -> int:
    """The least of the machine's memory, the control groups' limits and the batch job's request."""
    limits = [os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")]
    for folder in _control_groups("memory"):
        limits += _integers(folder / "memory.max") + _integers(folder / "memory.limit_in_bytes")
    per_core = _variable("SLURM_MEM_PER_CPU") * _variable("SLURM_CPUS_ON_NODE")
    if megabytes := _variable("SLURM_MEM_PER_NODE") or per_core:
        limits.append(megabytes * 2**20)
    return min(limits)


def visible_gpus() -> tuple[str, ...]:
    """The GPUs that this process was given, or else those of the machine."""
    for name in GPU_VARIABLES:
        if name in os.environ:
            devices = os.environ[name].split(",")
            return tuple(device for device in devices if device not in ("", "-1", "NoDevFiles"))
    return tuple(map(str, range(len(list(Path("/dev").glob("nvidia[0-9]*"))))))


def gpu_environment(devices: tuple[str, ...]) -> dict[str, str]:
    """The variables that show a program only these GPUs."""
    if not devices:
        return {}
    names = [name for name in GPU_VARIABLES if name in os.environ] or GPU_VARIABLES[:1]
    chosen = dict.fromkeys(names, ",".join(devices))
    if {"ROCR_VISIBLE_DEVICES", "CUDA_VISIBLE_DEVICES"} <= set(names) and Path("/dev/kfd").exists():
        # AMD's runtime applies both, the second to what the first has left.
        chosen["CUDA_VISIBLE_DEVICES"] = ",".join(map(str, range(len(devices))))
    return chosen


def _control_groups(controller: str) -> Iterator[Path]:
    """This process's control group and those above it, in version 1 or 2."""
    with contextlib.suppress(OSError):
        for line in _OWN_CGROUPS.read_text().splitlines():
            _, controllers, path = line.split(":", 2)
            if not controllers or controller in controllers.split(","):
                own = Path(path.lstrip("/"))
                yield from (_CGROUPS / controllers / part for part in (own, *own.parents))


def _integers(path: Path) -> list[int]:
    """The numbers in a control group's file. "max" and -1 mean no limit, and are left out."""
    try:
        return [int(word) for word in path.read_text().split() if word.isdigit()]
    except OSError:
        return []


def _variable(name: str) -> int:
    text = os.environ.get(name, "")
    return int(text) if text.isdigit() else 0
