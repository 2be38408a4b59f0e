"""`serve`: start the shared cluster, the dispatcher, and the HTTP server on loopback."""

import contextlib
import getpass
import os
import shlex
import socket
import sys
import threading
import time
import warnings
from collections.abc import Iterator
from pathlib import Path

import uvicorn

from campaign._cluster.base import Cluster, Size
from campaign._cluster.batch_workers import cancel_leftovers
from campaign._cluster.choosing import MAX_LOCAL_WORKERS, ClusterOptions, choose_cluster
from campaign._driver.control import Control, obeying_signals
from campaign._service.api import make_app
from campaign._service.catalogue import Catalogue, QueueCatalogue, StudyCatalogue
from campaign._service.dispatching import Dispatcher
from campaign._service.folder import QueueFolder
from campaign._service.submission_thread import campaign_ids_in_log
from campaign._simulate.machine import usable_cores, usable_memory
from campaign._spec.sections import Site
from campaign._store.lease import Lease
from campaign._study.study import StrPath
from campaign._study.study import open as open_study
from campaign._util.errors import CampaignError
from emulators import ExtrapolationWarning

DEFAULT_PORT = 8765
_HOST = "127.0.0.1"
_SWITCH_SECONDS = 0.001  # a request waits this long for the GIL, many times, while a fit runs
_HEADERS = [
    ("X-Content-Type-Options", "nosniff"),
    ("Referrer-Policy", "no-referrer"),
    ("Cache-Control", "no-store"),
]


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
            _listening(QueueCatalogue(queue_dir), queue_dir, port),
        ):
            Dispatcher(queue_dir, pool, lease).run(control)
    else:
        if where != ClusterOptions():
            raise CampaignError(
                "Serving one study starts no cluster. Remove --workers, --scheduler and --cluster, "
                "or leave out the study and use `campaign submit`."
            )
        catalogue = StudyCatalogue(open_study(study).folder)
        with obeying_signals(control), _listening(catalogue, queue_dir, port):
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
    site = Site.model_validate(where.applied_to({}))
    is_plain = site.kind == "local" and not site.scheduler and site.cores is None
    if is_plain and (site.jobs or 0) <= MAX_LOCAL_WORKERS:  # `choose_cluster` refuses more
        # One worker has all the cores, so that runs of any width fit, and share them. The runs
        # themselves are processes of their own, so its GIL does not hold them back.
        whole = Size(site.jobs or usable_cores(), site.memory or usable_memory())
        site = site.model_copy(update={"jobs": 1, "cores": whole.cores, "memory": whole.memory})
    cluster = choose_cluster(site, Path.cwd(), queue_dir.cluster)
    if site.scheduler:
        cluster.workers()  # a wrong address should show now, not after the user has gone home
    return cluster


@contextlib.contextmanager
def _listening(catalogue: Catalogue, queue_dir: QueueFolder, port: int | None) -> Iterator[None]:
    queue_dir.create()
    token = queue_dir.token()
    with _bind(port) as listener, warnings.catch_warnings():
        warnings.simplefilter("ignore", ExtrapolationWarning)  # each answer says so itself
        # The store's own filter does not hold while several threads make stores.
        warnings.filterwarnings("ignore", "Consolidated metadata")
        port = listener.getsockname()[1]
        config = uvicorn.Config(
            make_app(catalogue, token, f"campaign-{port}"),  # a browser shares cookies among ports
            lifespan="off",
            ws="none",
            log_config=None,
            log_level="error",
            access_log=False,  # it would record tokens
            proxy_headers=False,
            server_header=False,
            headers=_HEADERS,
            timeout_keep_alive=75,
            timeout_graceful_shutdown=2,
        )
        server = uvicorn.Server(config)
        thread = threading.Thread(target=server.run, args=[[listener]], daemon=True)
        thread.start()
        interval = sys.getswitchinterval()
        sys.setswitchinterval(_SWITCH_SECONDS)
        print(_greeting(port, token), flush=True)
        try:
            yield
        finally:
            server.should_exit = True
            thread.join(5)
            sys.setswitchinterval(interval)


def _bind(port: int | None) -> socket.socket:
    if port is None:
        with contextlib.suppress(CampaignError):
            return _bind(DEFAULT_PORT)
    # asyncio turns off Nagle's delay, 40 ms a request, only on sockets that name their protocol.
    listener = socket.socket(socket.AF_INET, socket.SOCK_STREAM, socket.IPPROTO_TCP)
    try:
        listener.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, 1)
        listener.bind((_HOST, port or 0))
        listener.listen(socket.SOMAXCONN)
    except (OSError, OverflowError) as error:
        listener.close()
        reason = getattr(error, "strerror", error)
        hint = "Choose another with `--port`; 0 takes any free one."
        raise CampaignError(f"Cannot listen on port {port}: {reason}. {hint}") from None
    return listener


def _greeting(port: int, token: str) -> str:
    try:
        user = f"{getpass.getuser()}@"
    except (KeyError, OSError):  # a container's user may have no name
        user = ""
    host = socket.gethostname()
    login = os.environ.get("SLURM_SUBMIT_HOST") or os.environ.get("PBS_O_HOST") or host
    jump = ["-J", user + login] if login != host else []
    tunnel = shlex.join(["ssh", "-N", "-L", f"{port}:{_HOST}:{port}", *jump, user + host])
    return (
        f"Campaign is serving at\n  http://{_HOST}:{port}/?token={token}\n"
        f"From another machine, first open a tunnel:\n  {tunnel}"
    )
