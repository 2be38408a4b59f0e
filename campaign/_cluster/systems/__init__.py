"""The batch systems: how each is asked for a job, lists its jobs and cancels them."""

import math
import os
from collections.abc import Sequence

from campaign._cluster.systems.base import BatchSystem
from campaign._cluster.systems.jobqueue import HTCondor, Oar
from campaign._cluster.systems.lsf import Lsf
from campaign._cluster.systems.pbs import Pbs
from campaign._cluster.systems.sge import GridEngine
from campaign._cluster.systems.slurm import Slurm

_SYSTEMS: dict[str, type[BatchSystem]] = {
    "slurm": Slurm,
    "pbs": Pbs,
    "sge": GridEngine,
    "lsf": Lsf,
    "htcondor": HTCondor,
    "oar": Oar,
}


def batch_system(kind: str, directives: Sequence[str] = ()) -> BatchSystem:
    """The system that `[cluster] kind` names, with the user's own options for its jobs."""
    return _SYSTEMS[kind](directives)


def own_deadline() -> float:
    """When the batch job that this process runs in will end; infinity outside any."""
    if end := os.environ.get("CAMPAIGN_DEADLINE", "").strip():
        return float(end) if end.isdigit() else math.inf
    return Slurm().wait_for_deadline()
