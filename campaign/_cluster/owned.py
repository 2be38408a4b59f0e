"""A cluster whose scheduler lives in this process, and whose workers Campaign starts."""

import logging
import threading
import warnings
from abc import abstractmethod
from typing import TYPE_CHECKING, Any

from campaign._cluster.base import Cluster, Size
from campaign._util.errors import CampaignError, StoppedError
from campaign._util.words import count, format_size

if TYPE_CHECKING:
    from distributed import Client

DASK_CONFIG: dict[str, Any] = {
    "distributed.admin.tick.interval": "1s",
    "distributed.admin.tick.limit": "1h",
    "distributed.admin.system-monitor.interval": "5s",
    "distributed.admin.system-monitor.gil.enabled": False,
    "distributed.admin.low-level-log-length": 100,
    "distributed.client.scheduler-info-interval": "1h",
    "distributed.scheduler.http.routes": [],
    "distributed.scheduler.work-stealing-interval": "100ms",
    "distributed.scheduler.active-memory-manager.start": False,
    "distributed.worker.http.routes": [],
    "distributed.worker.profile.enabled": False,
}
# Dask always starts an HTTP server, with no TLS. It gets no routes, and stays on loopback.
HTTP_ADDRESS = "127.0.0.1:0"
MAX_FAILED_STARTS = 3


def quiet_dask() -> None:
    """Campaign reports lost workers itself. Call this after importing `distributed`."""
    for name in ("distributed", "tornado"):
        logging.getLogger(name).setLevel(logging.CRITICAL + 1)


class OwnedCluster(Cluster):
    """Runs a scheduler, and a thread that keeps up to `max_workers` workers of one `size`."""

    _maintain_seconds = 0.2

    def __init__(self, max_workers: int, size: Size, threads: int, host: str) -> None:
        super().__init__()
        self.max_workers, self.size, self._threads, self._host = max_workers, size, threads, host
        self.cores = size.cores
        self._failed_starts = 0  # workers in a row that died before they joined
        self._fault: CampaignError | None = None
        self._closing = threading.Event()
        self._maintainer = threading.Thread(target=self._keep_maintaining, daemon=True)

    def capacity(self, run: Size) -> int:
        if not self.size.holds(run):
            raise CampaignError(
                f"One run needs {_describe(run)}, but a job has only {_describe(self.size)}. "
                "Raise `cores`, `memory` or `gpus` in [cluster], or lower them in [simulator]."
            )
        return self.max_workers * self.size.holds(run)

    def slots(self, run: Size) -> int:
        if self._fault:
            raise self._fault
        self.client  # noqa: B018  (it starts the scheduler, which lives in this process)
        return len(self._scheduler.scheduler.workers) * self.size.holds(run)

    def use_one_worker(self) -> None:
        self.max_workers = 1

    def placement(self, run: Size) -> dict[str, Any]:
        memory = {"memory": run.memory} if run.memory and self.size.memory else {}
        gpus = {"gpus": min(run.gpus, self.size.gpus)} if run.gpus and self.size.gpus else {}
        # Runs are counted on a worker's first node, so one that spans several takes all of that.
        cores = self.size.cores // self.size.holds(run) if run.nodes > 1 else run.cores
        return {"resources": {"cores": cores, **memory, **gpus}}

    def close(self) -> None:
        self._closing.set()
        with self._lock:
            client, self._client = self._client, None
        if client is not None:
            if self._maintainer.is_alive():
                self._maintainer.join()
            try:
                self._end_workers()
            finally:
                client.close()
                self._scheduler.close()

    def _size_of(self, worker: dict[str, Any]) -> Size:
        return self.size

    def _worker_arguments(self) -> list[str]:
        memory = ["--memory", str(self.size.memory)] if self.size.memory else []
        gpus = ["--gpus", str(self.size.gpus)] if self.size.gpus else []
        return ["--cores", str(self.size.cores), "--threads", str(self._threads), *memory, *gpus]

    def _start(self) -> "Client":
        if self._closing.is_set():  # a thread that is still fitting must not start it again
            raise StoppedError("The cluster has been closed. Finished runs are safe; resume.")
        self._prepare_workers()
        import dask
        from distributed import Client, Scheduler, Security, SpecCluster

        quiet_dask()
        # Even on loopback: on a shared login node, any user could otherwise run code as this one.
        self._security: Any = Security.temporary()
        options = {
            "host": self._host,
            "port": 0,
            "protocol": "tls",
            "security": self._security,
            "dashboard": False,
            "dashboard_address": HTTP_ADDRESS,
        }
        with dask.config.set(DASK_CONFIG), warnings.catch_warnings():
            warnings.filterwarnings("ignore", module="distributed")
            self._scheduler: Any = SpecCluster(
                scheduler={"cls": Scheduler, "options": options},
                security=self._security,
                silence_logs=False,
                scheduler_sync_interval=3600,
            )
            client = Client(self._scheduler, security=self._security, set_as_default=False)
        self._address: str = self._scheduler.scheduler_address
        self._maintainer.start()
        return client

    def _keys(self) -> str:
        """The key and its certificate as one PEM text."""
        return f"{self._security.tls_worker_key}{self._security.tls_worker_cert}"

    def _joined(self) -> dict[str, Any]:
        """The scheduler's state of each worker, by name."""
        return {
            str(state.name): state for state in list(self._scheduler.scheduler.workers.values())
        }

    def _keep_maintaining(self) -> None:
        while True:
            try:
                if self._fault is None:
                    self._maintain_workers()
            except CampaignError as error:
                self._fault = error
            except Exception as error:  # or the driver would wait for ever
                self._fault = StoppedError(f"Cannot start a worker: {error!r}")
            if self._fault and not self._demands:
                # Everyone who wanted workers has seen the error, so later work may try again.
                self._fault, self._failed_starts = None, 0
            if self._closing.wait(self._maintain_seconds):
                return

    def _prepare_workers(self) -> None:
        """Do the part of starting workers that needs no scheduler yet."""

    @abstractmethod
    def _maintain_workers(self) -> None:
        """Start and replace workers."""

    @abstractmethod
    def _end_workers(self) -> None: ...


def _describe(size: Size) -> str:
    parts = [count(size.cores, "core"), *([format_size(size.memory)] if size.memory else [])]
    parts += [count(size.gpus, "GPU")] * bool(size.gpus)
    return " and ".join(parts) + f" on each of {size.nodes} nodes" * (size.nodes > 1)
