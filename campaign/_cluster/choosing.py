"""From `[cluster]` and the command line's options to a cluster."""

import os
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Any

from campaign._cluster.base import Cluster, Size
from campaign._cluster.batch_workers import BatchWorkers
from campaign._cluster.existing import ExistingCluster
from campaign._cluster.local import LocalWorkers, usable_cores
from campaign._spec.reading import read_site
from campaign._spec.sections import Site
from campaign._util.errors import CampaignError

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
    size = Size(site.cores or run.cores, site.memory)
    threads = max(size.holds(run), 1)
    if site.kind != "local":
        return BatchWorkers(site, folder, size, threads)
    workers = site.jobs or _default_workers(size, run, chosen=site.cores is not None)
    if workers > MAX_LOCAL_WORKERS:
        raise CampaignError(
            f"{workers:,} local workers are past the limit of {MAX_LOCAL_WORKERS:,}."
        )
    return LocalWorkers(workers, size, threads)


def _default_workers(size: Size, run: Size, *, chosen: bool) -> int:
    import psutil

    machine = Size(usable_cores(), psutil.virtual_memory().total)
    workers = machine.holds(Size(size.cores, size.memory or run.memory))
    if not workers and not chosen:
        raise CampaignError(
            f"One run needs more than this machine has ({machine.cores} cores). Lower `cores` or "
            "`memory` under [simulator], use a [cluster], or insist with `--workers 1`."
        )
    return max(workers, 1)
