"""From `[cluster]` and the command line's options to a cluster."""

import os
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Any

from campaign._cluster.base import Cluster, Size
from campaign._cluster.batch_workers import BatchWorkers
from campaign._cluster.existing import ExistingCluster
from campaign._cluster.jobs.cluster import JobCluster
from campaign._cluster.local import LocalWorkers
from campaign._simulate.machine import job_nodes, usable_cores, usable_memory, visible_gpus
from campaign._spec.reading import read_site
from campaign._spec.sections import Site
from campaign._util.errors import CampaignError
from campaign._util.words import count, format_size

if TYPE_CHECKING:
    from distributed import Client

MAX_LOCAL_WORKERS = 1024


@dataclass(frozen=True)
class ClusterOptions:
    """The caller's `workers`, `scheduler`, `cluster` and `client`, which override `[cluster]`."""

    workers: int | None = None  # local workers, or batch jobs
    scheduler: str | None = None
    site_file: str | os.PathLike[str] | None = None
    client: "Client | None" = None

    def applied_to(self, table: dict[str, Any]) -> dict[str, Any]:
        """A `[cluster]` table with these options in force."""
        if self.site_file is not None:
            table = read_site(Path(self.site_file))
        if self.scheduler is not None:
            table = {key: value for key, value in table.items() if key.startswith("tls_")}
            table["scheduler"] = self.scheduler
        if (workers := self.workers) is not None:
            if not isinstance(workers, int) or workers < 1:
                raise CampaignError(f"The number of workers must be 1 or more, got {workers!r}.")
            table = {**table, "jobs": workers}
        return table


def choose_cluster(
    site: Site, base: Path, folder: Path, run: Size | None = None, client: "Client | None" = None
) -> Cluster:
    """A cluster, not yet started, for runs of size `run`; by default, one core.

    Paths in `site` are relative to `base`. Batch jobs keep their files in `folder`.
    """
    run = run or Size()
    if client is not None or site.scheduler:
        return ExistingCluster(site, base, client)
    if site.mode == "jobs":
        return JobCluster(site)
    if site.kind != "local":
        gpus = run.gpus if site.gpus is None else site.gpus
        size = Size(site.cores or run.cores, site.memory, gpus, run.nodes)
        if run.gpus and not gpus:
            raise CampaignError("A run needs a GPU, but [cluster] gpus is 0. Raise or remove that.")
        return BatchWorkers(site, folder, size, max(size.holds(run), 1))
    return _local_workers(site, run)


def _local_workers(site: Site, run: Size) -> LocalWorkers:
    """Workers that fill this machine. In an allocation, a run of several nodes gets its own."""
    machine = Size(usable_cores(), usable_memory(), len(visible_gpus()))
    groups = len(job_nodes()) // run.nodes if run.nodes > 1 else 0
    run = run if groups else run.on_one_node()
    cores = site.cores or run.cores
    gpus = min(site.gpus or run.gpus * max(cores // run.cores, 1), machine.gpus)
    size = Size(cores, site.memory, gpus and max(gpus, run.gpus), run.nodes)
    fitting = groups or machine.holds(Size(cores, size.memory or run.memory, size.gpus))
    if not (fitting or site.jobs or site.cores):
        has = f"{count(machine.cores, 'core')}, {format_size(machine.memory or 0)}"
        has += f", {count(machine.gpus, 'GPU')}" * bool(run.gpus)
        raise CampaignError(
            f"One run needs more than this machine has ({has}). Ask for less under [simulator], "
            "use a [cluster], or insist with `--workers 1`."
        )
    workers = site.jobs or max(fitting, 1)
    if workers > MAX_LOCAL_WORKERS:
        raise CampaignError(
            f"{workers:,} local workers are past the limit of {MAX_LOCAL_WORKERS:,}."
        )
    return LocalWorkers(workers, size, max(size.holds(run), 1))
