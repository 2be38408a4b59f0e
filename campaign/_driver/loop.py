"""The driver's loop: submit batches to a back end, and store their results."""

import contextlib
import logging
import math
import time
import warnings
from collections import Counter
from collections.abc import Callable, Iterator
from dataclasses import replace
from typing import Literal

from campaign._cluster.backend import Backend
from campaign._driver.backlog import MAX_LOSSES, Backlog, not_done
from campaign._driver.control import NOW, Control
from campaign._driver.pace import Pace
from campaign._driver.stop_rules import StopRules
from campaign._plan.plan import Ints
from campaign._simulate.messages import Batch, Report
from campaign._store.active import ActivePaths, remove_finished
from campaign._store.writer import Writer, disk_error
from campaign._util.durable import read_bytes
from campaign._util.errors import CampaignError, CampaignWarning, DamageError
from campaign._util.words import count

Ending = Literal["finished", "stopped", "interrupted", "out of time", "detached"]

_TICK_SECONDS, _LONGEST_TICK_SECONDS = 0.1, 1.0

_log = logging.getLogger("campaign")


class RunLoop:
    """Works through a backlog until it is empty, or there is a reason to stop."""

    def __init__(
        self,
        writer: Writer,
        backend: Backend,
        control: Control,
        backlog: Backlog,
        make_batch: Callable[[Ints, Ints], Batch],
        rules: StopRules,
    ) -> None:
        self._writer, self._backend, self._control = writer, backend, control
        self._backlog, self._make_batch, self._rules = backlog, make_batch, rules
        self._pace = Pace()
        self._in_flight: dict[str, int] = {}  # by batch name: the runs submitted before it
        self._submitted = 0
        self._losses: Counter[tuple[int, int, str]] = Counter()  # by run and its restart files
        self._warned: set[str] = set()
        self._fault: CampaignError | None = None
        self._ending: Ending = "finished"
        self._slots = 0
        self._return_by = self._next_poll = self._first_sent = math.inf

    def run(self) -> Ending:
        self._rules.check_start()
        self._backend.set_demand(self._backlog.left)
        self._next_poll = 0
        try:
            while self._should_continue():
                self._submit()
                self._receive()
        finally:
            self._backend.close()
        remove_finished(self._writer.layout, self._writer.outcomes.codes)
        self._control.on_progress(self._writer.tally, self._slots)
        if self._ending == "out of time" and time.time() > self._rules.deadline:
            self._fault = self._fault or self._rules.cut_short(time.monotonic() - self._first_sent)
        if self._fault and self._ending != "interrupted":
            raise self._fault
        all_done = not self._in_flight and not self._backlog.left
        return "finished" if all_done and self._ending == "out of time" else self._ending

    @property
    def _tick(self) -> float:
        """Where batches are long, frequent polls would cost more than the batches do."""
        share = self._pace.batch_seconds / 60 if self._ending == "finished" else 0
        return min(max(share, _TICK_SECONDS), _LONGEST_TICK_SECONDS)

    def _should_continue(self) -> bool:
        if time.monotonic() > self._next_poll:
            self._poll()
            self._next_poll = time.monotonic() + self._tick
        if self._ending == "finished":
            return bool(self._in_flight or self._backlog.left)
        return bool(self._in_flight and self._slots and time.monotonic() < self._return_by)

    def _poll(self) -> None:
        """Check for stop requests and deadlines, update the demand, and report progress."""
        control, writer = self._control, self._writer
        with contextlib.suppress(OSError):
            control.at_once |= read_bytes(writer.layout.stop) == NOW
            control.gently |= self._ending == "finished"
        try:
            self._slots = self._backend.slots()
        except CampaignError as error:
            self._fail(error)
            self._slots = int(self._backend.is_alive())
        if control.at_once and self._ending != "interrupted":
            self._begin_stopping("interrupted")
            self._return_by = time.monotonic() + self._rules.saving_seconds
        elif control.gently and self._ending == "finished":
            self._begin_stopping("stopped")
            _log.info("Stopping: the runs in progress will finish, and no more will start.")
        elif self._ending == "finished" and self._rules.is_too_late():
            self._ending = "out of time"
        elif self._ending == "out of time" and time.time() > self._rules.deadline:
            self._return_by = 0  # a job that the batch system has to end cannot requeue itself
        waiting = self._backlog.left if self._ending == "finished" else 0
        self._backend.set_demand(len(self._in_flight) + math.ceil(waiting / self._pace.batch_size))
        self._pace.set_share(control.share)
        self._pace.slots = self._slots
        writer.tally.rate = self._pace.rate
        if self._fault is None:
            with self._catching_disk_errors():
                writer.flush_if_due()
        control.on_progress(writer.tally, self._slots)

    @contextlib.contextmanager
    def _catching_disk_errors(self) -> Iterator[None]:
        """Stop, but let the runs in progress finish: the disk may have recovered by then."""
        try:
            yield
        except OSError as error:
            self._fail(disk_error(self._writer.layout.root, error))
        except DamageError as error:
            self._fail(error)

    def _begin_stopping(self, ending: Ending) -> None:
        """Submit nothing more, and make the stop file, which keeps queued batches from starting."""
        self._ending = ending
        with contextlib.suppress(OSError):
            self._writer.layout.stop.touch()
            if ending == "interrupted":
                self._writer.layout.stop.write_bytes(NOW)

    def _fail(self, fault: CampaignError) -> None:
        if self._fault is None:
            self._fault = fault
            if self._writer.tally.longest > 10 and self._in_flight:
                _log.warning("%s\nWaiting for the runs in progress; Ctrl-C ends them.", fault)
        if self._ending != "interrupted":
            self._begin_stopping("stopped")

    def _submit(self) -> None:
        while (
            self._ending == "finished"
            and self._backlog.left
            and len(self._in_flight) < self._backend.batches_per_slot() * self._slots
        ):
            # Batches shrink towards the end, so that the workers finish together.
            share = math.ceil(self._backlog.left / (2 * self._slots))
            batch = self._make_batch(*self._backlog.take(min(self._pace.batch_size, share)))
            rules, seconds = self._rules, self._pace.batch_seconds
            batch = replace(
                batch,
                need=rules.need,
                opened=rules.opened,
                deadline=rules.deadline,
                seconds=seconds,
            )
            self._backend.submit(batch, self._control.priority)
            self._in_flight[batch.name] = self._submitted
            self._submitted += len(batch)
            self._pace.begin()
            self._first_sent = min(self._first_sent, time.monotonic())

    def _receive(self) -> None:
        if not (reports := self._backend.collect(self._tick)):
            return
        for batch, _ in reports:
            del self._in_flight[batch.name]
        with self._catching_disk_errors():
            self._writer.add([report.results for _, report in reports if report.results])
            for batch, report in reports:
                if report.saved:
                    (self._writer.layout.inbox / batch.name).unlink(missing_ok=True)
        for batch, report in reports:
            self._handle_report(batch, report)
        settled = min(self._in_flight.values(), default=self._submitted)
        is_last = not self._in_flight and not self._backlog.left
        if fault := self._rules.fault(settled, is_last=is_last):
            self._fail(fault)

    def _handle_report(self, batch: Batch, report: Report) -> None:
        """Pass on a batch's warnings and errors, and return its unfinished runs to the backlog."""
        self._pace.note(report)
        self._rules.note(report)
        for warning in set(report.warnings) - self._warned:
            self._warned.add(warning)
            warnings.warn(warning, CampaignWarning, stacklevel=1)
        if report.fault:
            self._fail(report.fault)
        left = not_done(batch, report.results)
        if report.lost and left.any():
            run = int(batch.point[left][0]), int(batch.replicate[left][0])
            begun = ActivePaths.of(self._writer.layout, *run).read()
            self._losses[key := (*run, begun.checkpoint if begun else "")] += 1
            if self._losses[key] >= MAX_LOSSES:
                left[left.argmax()] = False
                _log.warning(
                    "Point %d, replicate %d lost its worker %s, and stays pending. "
                    "It may need more memory.", *run, count(MAX_LOSSES, "time"),
                )  # fmt: skip
        self._backlog.put_back(batch.point[left], batch.replicate[left])
