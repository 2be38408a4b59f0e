"""The back end that runs each batch as a Dask task."""

import contextlib
import queue
from concurrent.futures import CancelledError, Future
from dataclasses import replace

from campaign._cluster import worker_state
from campaign._cluster.base import Cluster, Size
from campaign._simulate.messages import Batch, Report, SimulatorSpec
from campaign._simulate.walltime import is_fresh, need_within
from campaign._simulate.watching import not_shared_error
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
        ended = [(self._batches.pop(future), _report_of(future)) for future in futures]
        return [(batch, _with_saved(self._simulator, batch, report)) for batch, report in ended]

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
        return cancelled or worker.status == Status.closing

    if not simulator.layout.has_campaign:
        return Report(fault=not_shared_error(simulator.layout.root))
    if total_cores is None:  # someone else's worker: use only the cores that its memory can feed
        room = Size(worker.state.nthreads, worker.memory_manager.memory_limit)
        total_cores = room.holds(run) * run.cores
    with worker_state.share(run.cores, run.gpus, total_cores, is_cancelled) as gpus:
        if saved := _saved_report(simulator, batch):  # Dask repeats the task of a worker that died
            return saved
        if simulator.layout.stop.exists():
            return Report()
        worker_state.tasks_begun += 1
        first, ends_first = worker_state.tasks_begun == 1, worker_state.deadline < batch.deadline
        with worker_state.supervisor(simulator, gpus) as supervisor:
            batch = _within_walltime(simulator, batch, supervisor.longest)
            report = supervisor.run(batch, is_cancelled)
    if report.out_of_time and ends_first:
        # Take no more tasks. The worker leaves when its runs end, and a new job replaces it.
        worker.loop.add_callback(setattr, worker, "status", Status.paused)
        report.first_on_worker = first
    return report


def _within_walltime(simulator: SimulatorSpec, batch: Batch, longest: float) -> Batch:
    """The batch, bound by this worker's job if that ends before the driver's."""
    if worker_state.deadline < batch.deadline:
        batch = replace(batch, opened=worker_state.opened, deadline=worker_state.deadline)
    if is_fresh(batch.opened, batch.deadline):  # judged here, as loading a simulator can be slow
        return replace(batch, need=0.0)
    # The batch may have been sent before any run had ended.
    need = need_within(batch.deadline - batch.opened, simulator.timeout, longest)
    return replace(batch, need=max(batch.need, need))


def _with_saved(simulator: SimulatorSpec, batch: Batch, report: Report) -> Report:
    """A batch that was lost may have saved some of its runs."""
    is_silent = report.lost and not report.results
    return (is_silent and _saved_report(simulator, batch)) or report


def _saved_report(simulator: SimulatorSpec, batch: Batch) -> Report | None:
    found = read_file(simulator.layout.inbox / batch.name)
    return Report(found[0], saved=True) if found else None
