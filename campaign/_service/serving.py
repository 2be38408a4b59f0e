"""`serve`: start the shared cluster, the dispatcher and the HTTP server."""

import contextlib
import time
from collections.abc import Iterator
from pathlib import Path

from campaign._cluster.base import Cluster, Size
from campaign._cluster.batch_workers import cancel_leftovers
from campaign._cluster.choosing import MAX_LOCAL_WORKERS, ClusterOptions, choose_cluster
from campaign._cluster.local import usable_cores
from campaign._driver.control import Control, obeying_signals
from campaign._service.catalogue import QueueCatalogue, StudyCatalogue
from campaign._service.dispatching import Dispatcher
from campaign._service.folder import QueueFolder
from campaign._service.listening import listening
from campaign._service.queueing import StrPath
from campaign._service.submission_thread import campaign_ids_in_log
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
    """Run the queue's campaigns, and serve the live page and the HTTP API, until a signal.

    It listens on loopback only, and prints its address. Ctrl-C saves the finished runs and raises
    `KeyboardInterrupt`. SIGUSR1 lets the runs in progress finish, and then it returns.

    Parameters
    ----------
    study : str or path, optional
        A campaign folder or file. If given, show only this campaign, and run nothing.
    port : int, optional
        The port; 0 takes any free one. By default 8765, or a free one if that is taken.
    queue : str or path, optional
        The queue folder. By default ``~/.local/state/campaign/queue``.
    workers : int, optional
        How many cores of this machine to use, or at most how many batch jobs.
    scheduler : str, optional
        The address of a Dask cluster to join.
    cluster : str or path, optional
        A site file with a ``[cluster]`` table.

    Raises
    ------
    CampaignError
        If the port is taken, or another service is running on this queue.

    Examples
    --------
    It does not return until it is stopped.

    >>> campaign.serve(workers=4)  # doctest: +SKIP
    """
    queue_dir, control = QueueFolder(queue), Control()
    where = ClusterOptions(workers, scheduler, cluster)
    if study is None:
        with (
            _queue_lease(queue_dir) as lease,
            campaign_ids_in_log(),
            _shared_cluster(queue_dir, where) as pool,
            obeying_signals(control),
            listening(QueueCatalogue(queue_dir), queue_dir, port),
        ):
            Dispatcher(queue_dir, pool, lease).run(control)
    else:
        if where != ClusterOptions():
            raise CampaignError(
                "Serving one study starts no cluster. Remove --workers, --scheduler and --cluster, "
                "or leave out the study and use `campaign submit`."
            )
        with (
            obeying_signals(control),
            listening(StudyCatalogue(open_study(study).folder), queue_dir, port),
        ):
            while not (control.at_once or control.gently):
                time.sleep(0.2)
    if control.at_once:
        raise KeyboardInterrupt


@contextlib.contextmanager
def _queue_lease(queue_dir: QueueFolder) -> Iterator[Lease]:
    queue_dir.create()
    lease = Lease(
        queue_dir.lease,
        f"A service is already running on {queue_dir.root}: {{holder}}. "
        "Submit to that one, or choose another `--queue`.",
    )
    try:
        cancel_leftovers(queue_dir.cluster)
        yield lease
    finally:
        lease.release()


def _shared_cluster(queue_dir: QueueFolder, where: ClusterOptions) -> Cluster:
    import psutil

    site = Site.model_validate(where.applied_to({}))
    is_plain = site.kind == "local" and not site.scheduler and site.cores is None
    if is_plain and (site.jobs or 0) <= MAX_LOCAL_WORKERS:  # `choose_cluster` refuses more
        # One worker has all the cores, so that runs of any width fit, and share them. The runs
        # themselves are processes of their own, so its GIL does not hold them back.
        whole = Size(site.jobs or usable_cores(), site.memory or psutil.virtual_memory().total)
        site = site.model_copy(update={"jobs": 1, "cores": whole.cores, "memory": whole.memory})
    cluster = choose_cluster(site, Path.cwd(), queue_dir.cluster)
    if site.scheduler:
        cluster.workers()  # a wrong address should show now, not after the user has gone queue_dir
    return cluster
