"""The Dask task: one batch of runs."""

import time
from dataclasses import replace

from campaign._cluster import worker_state as residence
from campaign._cluster.base import Size
from campaign._simulate.messages import MARGIN, Batch, Report, SimulatorSpec
from campaign._simulate.supervisor import not_shared_error
from campaign._store.journal import read_file


def run_batch(simulator: SimulatorSpec, batch: Batch, total_cores: int | None, run: Size) -> Report:
    from distributed import Status, get_worker

    worker = get_worker()
    key = worker.get_current_task()

    def is_withdrawn() -> bool:
        # Dask cannot stop a task that is running, but it does mark it.
        task = worker.state.tasks.get(key)
        cancelled = task is None or task.state == "cancelled"
        return cancelled or worker.status == Status.closing or time.time() > residence.deadline

    if not simulator.layout.manifest.exists():
        return Report(fault=not_shared_error(simulator.layout.root))
    if total_cores is None:  # someone else's worker: use only the cores that its memory can feed
        room = Size(worker.state.nthreads, worker.memory_manager.memory_limit)
        total_cores = room.holds(run) * run.cores
    with residence.cores(simulator.cores, total_cores, is_withdrawn):
        if saved := _saved(simulator, batch):  # Dask repeats the task of a worker that died
            return saved
        if simulator.layout.stop.exists():
            return Report()
        residence.tasks_begun += 1
        first = residence.tasks_begun == 1
        batch = replace(batch, deadline=min(batch.deadline, residence.deadline))
        start = time.time()
        with residence.supervisor(simulator) as handle:
            if not simulator.timeout:  # the batch may have been sent before any run had ended
                batch = replace(batch, need=max(batch.need, MARGIN * handle.longest))
            report = handle.run(batch, is_withdrawn)
    if report.lost and time.time() > residence.deadline:
        report = Report(out_of_time=True, overran=time.time() - start)
    if report.out_of_time and residence.deadline - time.time() < batch.need:
        # Take no more tasks. The worker leaves when its runs end, and a new job replaces it.
        worker.loop.add_callback(setattr, worker, "status", Status.paused)
        report.first_on_worker = first
    return ((report.lost or report.overran) and _saved(simulator, batch)) or report


def _saved(simulator: SimulatorSpec, batch: Batch) -> Report | None:
    found = read_file(simulator.layout.inbox / batch.name)
    return Report(found[0], saved=True) if found else None
