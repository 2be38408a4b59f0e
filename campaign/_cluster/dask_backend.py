"""The back end that runs each batch as a Dask task."""

import contextlib
import queue
import time
from concurrent.futures import CancelledError, Future
from dataclasses import replace

from campaign._cluster import worker_state
from campaign._cluster.base import Cluster, Size
from campaign._simulate.messages import MARGIN, Batch, Report, SimulatorSpec
from campaign._simulate.supervisor import not_shared_error
from campaign._store.journal import read_file
from campaign._util.errors import StoppedError


class DaskBackend:
    """A `Backend` on a Dask cluster, which other campaigns and fits may share."""

    def __init__(self, cluster: Cluster, simulator: SimulatorSpec, run: Size) -> None:
        cluster.capacity(run)  # raises if a run does not fit
        self.walltime = cluster.walltime
        self._cluster, self._simulator, self._run = cluster, simulator, run
        self._batches: dict[Future[Report], Batch] = {}
        self._finished: queue.SimpleQueue[Future[Report]] = queue.SimpleQueue()

    def set_demand(self, batches: int) -> None:
        self._cluster.want(self, batches, self._run)

    def slots(self) -> int:
        return self._cluster.slots(self._run)

    def is_alive(self) -> bool:
        return bool(self._cluster.workers())

    def batches_per_slot(self) -> int:
        return self._cluster.batches_per_slot(self._run)

    def submit(self, batch: Batch, priority: int) -> None:
        arguments = self._simulator, batch, self._cluster.cores, self._run
        future = self._cluster.submit(self._run, priority, run_batch, *arguments)
        self._batches[future] = batch
        future.add_done_callback(self._finished.put)

    def collect(self, timeout: float) -> list[tuple[Batch, Report]]:
        futures: list[Future[Report]] = []
        with contextlib.suppress(queue.Empty):
            while True:
                futures.append(self._finished.get(block=not futures, timeout=timeout))
        return [(self._batches.pop(future), _report_of(future)) for future in futures]

    def close(self) -> None:
        for future in self._batches:
            future.cancel()
        self.set_demand(0)


def _report_of(future: Future[Report]) -> Report:
    from distributed import KilledWorker

    try:
        return future.result()
    except (KilledWorker, CancelledError):
        return Report(lost=True)
    except Exception as error:
        message = (
            f"A worker could not take a task: {error!r}. Workers need the same version of "
            "campaign-emulators as the driver, and must see the same files."
        )
        return Report(fault=StoppedError(message))


def run_batch(simulator: SimulatorSpec, batch: Batch, total_cores: int | None, run: Size) -> Report:
    """The Dask task. `total_cores` is the worker's, or None if Campaign did not start it."""
    from distributed import Status, get_worker

    worker = get_worker()
    key = worker.get_current_task()

    def is_cancelled() -> bool:
        # Dask cannot stop a task that is running, but it does mark it.
        task = worker.state.tasks.get(key)
        cancelled = task is None or task.state == "cancelled"
        return cancelled or worker.status == Status.closing or time.time() > worker_state.deadline

    if not simulator.layout.manifest.exists():
        return Report(fault=not_shared_error(simulator.layout.root))
    if total_cores is None:  # someone else's worker: use only the cores that its memory can feed
        room = Size(worker.state.nthreads, worker.memory_manager.memory_limit)
        total_cores = room.holds(run) * run.cores
    with worker_state.cores(simulator.cores, total_cores, is_cancelled):
        if saved := _saved_report(simulator, batch):  # Dask repeats the task of a worker that died
            return saved
        if simulator.layout.stop.exists():
            return Report()
        worker_state.tasks_begun += 1
        first = worker_state.tasks_begun == 1
        batch = replace(batch, deadline=min(batch.deadline, worker_state.deadline))
        start = time.time()
        with worker_state.supervisor(simulator) as supervisor:
            if not simulator.timeout:  # the batch may have been sent before any run had ended
                batch = replace(batch, need=max(batch.need, MARGIN * supervisor.longest))
            report = supervisor.run(batch, is_cancelled)
    if report.lost and time.time() > worker_state.deadline:
        report = Report(out_of_time=True, overran=time.time() - start)
    if report.out_of_time and worker_state.deadline - time.time() < batch.need:
        # Take no more tasks. The worker leaves when its runs end, and a new job replaces it.
        worker.loop.add_callback(setattr, worker, "status", Status.paused)
        report.first_on_worker = first
    return ((report.lost or report.overran) and _saved_report(simulator, batch)) or report


def _saved_report(simulator: SimulatorSpec, batch: Batch) -> Report | None:
    found = read_file(simulator.layout.inbox / batch.name)
    return Report(found[0], saved=True) if found else None
