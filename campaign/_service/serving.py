"""`serve`."""

import contextlib
import time
from collections.abc import Iterator
from pathlib import Path

from campaign._cluster.base import Cluster, Size
from campaign._cluster.batch_workers import cancel_leftovers
from campaign._cluster.choosing import MAX_LOCAL_WORKERS, ClusterOptions, choose_cluster
from campaign._cluster.local import usable_cores
from campaign._driver.control import Control, obeying_signals
from campaign._service.catalogue import OneStudy, Queued
from campaign._service.dispatching import Dispatcher
from campaign._service.folder import QueueFolder
from campaign._service.listening import listening
from campaign._service.queueing import StrPath
from campaign._service.submission_thread import naming_jobs
from campaign._spec.sections import Site
from campaign._store.lease import Lease
from campaign._study.study import open as open_study
from campaign._util.errors import CampaignError


def serve(
    study: StrPath | None = None,
    *,
    port: int | None = None,
    queue: StrPath | None = None,
    workers: int | None = None,
    scheduler: str | None = None,
    cluster: StrPath | None = None,
) -> None:
    """Work through the queue and answer HTTP on loopback, until a signal. It prints its address.

    study:     show only this campaign; run nothing, and start no cluster.
    port:      0 takes any free one. By default 8765, or a free one if that is taken.
    workers:   how many cores of this machine to use, or at most how many batch jobs.
    scheduler: the address of a Dask cluster to join.
    cluster:   a site file with a `[cluster]` table.

    Ctrl-C saves what is done, then raises. SIGUSR1 lets the runs in progress finish, then returns.
    """
    home, control = QueueFolder(queue), Control()
    where = ClusterOptions(workers, scheduler, cluster)
    if study is None:
        with (
            _holding(home) as lease,
            naming_jobs(),
            _shared_cluster(home, where) as pool,
            obeying_signals(control),
            listening(Queued(home), home, port),
        ):
            Dispatcher(home, pool, lease).run(control)
    else:
        if where != ClusterOptions():
            raise CampaignError(
                "Serving one study starts no cluster. Remove --workers, --scheduler and --cluster, "
                "or leave out the study and use `campaign submit`."
            )
        with obeying_signals(control), listening(OneStudy(open_study(study).folder), home, port):
            while not (control.at_once or control.gently):
                time.sleep(0.2)
    if control.at_once:
        raise KeyboardInterrupt


@contextlib.contextmanager
def _holding(home: QueueFolder) -> Iterator[Lease]:
    home.create()
    lease = Lease(
        home.lease,
        f"A service is already running on {home.root}: {{holder}}. "
        "Submit to that one, or choose another `--queue`.",
    )
    try:
        cancel_leftovers(home.cluster)
        yield lease
    finally:
        lease.release()


def _shared_cluster(home: QueueFolder, where: ClusterOptions) -> Cluster:
    import psutil

    site = Site.model_validate(where.applied_to({}))
    is_plain = site.kind == "local" and not site.scheduler and site.cores is None
    if is_plain and (site.jobs or 0) <= MAX_LOCAL_WORKERS:  # `choose_cluster` refuses more
        # One worker has all the cores, so that runs of any width fit, and share them. The runs
        # themselves are processes of their own, so its GIL does not hold them back.
        whole = Size(site.jobs or usable_cores(), site.memory or psutil.virtual_memory().total)
        site = site.model_copy(update={"jobs": 1, "cores": whole.cores, "memory": whole.memory})
    cluster = choose_cluster(site, Path.cwd(), home.cluster)
    if site.scheduler:
        cluster.workers()  # a wrong address should show now, not after the user has gone home
    return cluster
