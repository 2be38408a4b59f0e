"""The driver's loop: keep the workers fed with batches, and store what comes back."""

import contextlib
import logging
import math
import queue
import time
import warnings
from collections import Counter
from collections.abc import Callable, Iterator
from concurrent.futures import CancelledError, Future
from dataclasses import replace
from typing import Any, Literal

import numpy as np

from campaign._cluster.base import Cluster, Size
from campaign._cluster.task import run_batch
from campaign._driver.backlog import Backlog
from campaign._driver.control import NOW, Control
from campaign._driver.pace import Pace
from campaign._driver.stop_rules import StopRules
from campaign._plan.plan import Ints
from campaign._simulate.messages import BATCH_SECONDS, Batch, Report, SimulatorSpec
from campaign._store.writer import Writer, disk_error
from campaign._util.errors import CampaignError, CampaignWarning, DamageError, StoppedError
from campaign._util.words import count

Ending = Literal["finished", "stopped", "interrupted", "out of time"]

_TICK_SECONDS = 0.1
_MAX_LOSSES = 8

_log = logging.getLogger("campaign")


class Feed:
    def __init__(
        self,
        writer: Writer,
        simulator: SimulatorSpec,
        size: Size,
        cluster: Cluster,
        control: Control,
        backlog: Backlog,
        make_batch: Callable[[Ints, Ints], Batch],
        omens: StopRules,
    ) -> None:
        self._writer, self._simulator, self._size = writer, simulator, size
        self._cluster, self._control = cluster, control
        self._backlog, self._make_batch, self._omens = backlog, make_batch, omens
        self._pace = Pace()
        self._flying: dict[Future[Report], tuple[Batch, int]] = {}  # with the runs issued before it
        self._landed: queue.SimpleQueue[Future[Report]] = queue.SimpleQueue()
        self._issued = 0
        self._losses: Counter[tuple[int, int]] = Counter()
        self._warned: set[str] = set()
        self._fault: CampaignError | None = None
        self._ending: Ending = "finished"
        self._slots = 0
        self._leave_by = self._next_look = self._first_sent = math.inf

    def run(self) -> Ending:
        self._omens.check_start()
        self._cluster.want(self, self._backlog.left, self._size)
        self._next_look = 0
        try:
            while self._goes_on():
                self._submit()
                self._receive()
        finally:
            for future in self._flying:
                future.cancel()
            self._cluster.want(self, 0)
        self._control.on_progress(self._writer.tally, self._slots)
        if self._fault and self._ending != "interrupted":
            raise self._fault
        all_done = not self._flying and not self._backlog.left
        return "finished" if all_done and self._ending == "out of time" else self._ending

    def _goes_on(self) -> bool:
        if time.monotonic() > self._next_look:
            self._look_around()
            self._next_look = time.monotonic() + _TICK_SECONDS
        if self._ending == "finished":
            return bool(self._flying or self._backlog.left)
        return bool(self._flying and self._slots and time.monotonic() < self._leave_by)

    def _look_around(self) -> None:
        control, writer = self._control, self._writer
        with contextlib.suppress(OSError):
            control.at_once |= writer.layout.stop.read_bytes() == NOW
            control.gently |= self._ending == "finished"
        try:
            self._slots = self._cluster.slots(self._size)
        except CampaignError as error:
            self._fail(error)
            self._slots = len(self._cluster.workers())
        if control.at_once and self._ending != "interrupted":
            self._wind_down("interrupted")
            self._leave_by = time.monotonic() + BATCH_SECONDS + 0.3  # short batches end by then
        elif control.gently and self._ending == "finished":
            self._wind_down("stopped")
            _log.info("Stopping: the runs in progress will finish, and no more will start.")
        elif self._ending == "finished" and self._omens.is_too_late():
            self._ending = "out of time"
        elif self._ending == "out of time" and time.time() > self._omens.deadline:
            self._leave_by = 0  # a job that the batch system has to end cannot requeue itself
            if fault := self._omens.cut_short(time.monotonic() - self._first_sent):
                self._fault = self._fault or fault
        waiting = self._backlog.left if self._ending == "finished" else 0
        tasks = len(self._flying) + math.ceil(waiting / self._pace.batch_size)
        self._cluster.want(self, tasks, self._size)
        writer.tally.rate = self._pace.rate
        if self._fault is None:
            with self._surviving_the_disk():
                writer.flush_if_due()
        control.on_progress(writer.tally, self._slots)

    @contextlib.contextmanager
    def _surviving_the_disk(self) -> Iterator[None]:
        """The runs in progress go on: the disk may have recovered by the time that they end."""
        try:
            yield
        except OSError as error:
            self._fail(disk_error(self._writer.layout.root, error))
        except DamageError as error:
            self._fail(error)

    def _wind_down(self, ending: Ending) -> None:
        """Tasks that are queued on workers look for this file before they begin."""
        self._ending = ending
        with contextlib.suppress(OSError):
            self._writer.layout.stop.touch()

    def _fail(self, fault: CampaignError) -> None:
        if self._fault is None:
            self._fault = fault
            if self._writer.tally.longest > 10 and self._flying:
                _log.warning("%s\nWaiting for the runs in progress; Ctrl-C ends them.", fault)
        if self._ending != "interrupted":
            self._wind_down("stopped")

    def _submit(self) -> None:
        while (
            self._ending == "finished"
            and self._backlog.left
            and len(self._flying) < self._cluster.batches_per_slot(self._size) * self._slots
        ):
            # Batches shrink towards the end, so that the workers finish together.
            share = math.ceil(self._backlog.left / (2 * self._slots))
            batch = self._make_batch(*self._backlog.take(min(self._pace.batch_size, share)))
            batch = replace(batch, need=self._omens.need, deadline=self._omens.deadline)
            call = run_batch, self._simulator, batch, self._cluster.cores, self._size
            future = self._cluster.submit(self._size, self._control.priority, *call)
            self._flying[future] = batch, self._issued
            self._issued += len(batch)
            self._pace.begin()
            self._first_sent = min(self._first_sent, time.monotonic())
            future.add_done_callback(self._landed.put)

    def _receive(self) -> None:
        landed: list[Future[Report]] = []
        with contextlib.suppress(queue.Empty):
            landed.append(self._landed.get(timeout=_TICK_SECONDS))
            while True:
                landed.append(self._landed.get_nowait())
        if not landed:
            return
        reports = [(self._flying.pop(future)[0], self._report_of(future)) for future in landed]
        with self._surviving_the_disk():
            self._writer.add([report.results for _, report in reports if report.results])
            for batch, report in reports:
                if report.saved:
                    (self._writer.layout.inbox / batch.name).unlink(missing_ok=True)
        for batch, report in reports:
            self._digest(batch, report)
        settled = min((before for _, before in self._flying.values()), default=self._issued)
        if fault := self._omens.fault(settled, is_last=not self._flying and not self._backlog.left):
            self._fail(fault)

    def _report_of(self, future: Future[Report]) -> Report:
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

    def _digest(self, batch: Batch, report: Report) -> None:
        self._pace.note(report)
        self._omens.note(report)
        for warning in set(report.warnings) - self._warned:
            self._warned.add(warning)
            warnings.warn(warning, CampaignWarning, stacklevel=1)
        if report.fault:
            self._fail(report.fault)
        left = np.ones(len(batch), bool)
        if report.results:
            left = _absent(batch, report.results) if len(report.results) < len(batch) else ~left
        if report.lost and left.any():
            run = int(batch.point[left][0]), int(batch.replicate[left][0])
            self._losses[run] += 1
            if self._losses[run] >= _MAX_LOSSES:
                left[left.argmax()] = False
                _log.warning(
                    "Point %d, replicate %d lost its worker %s, and stays pending. "
                    "It may need more memory.", *run, count(_MAX_LOSSES, "time"),
                )  # fmt: skip
        self._backlog.put_back(batch.point[left], batch.replicate[left])


def _absent(batch: Batch, results: Any) -> Any:
    return ~np.isin(batch.point << 32 | batch.replicate, results.point << 32 | results.replicate)
