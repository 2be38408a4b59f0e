"""The driver's loop in `mode = "jobs"`: queue the runs, keep jobs submitted, store results.

The jobs need none of this to go on, so the driver may leave, or be killed, at any instant.
"""

import logging
import math
import os
import time
from collections.abc import Callable
from dataclasses import replace

import numpy as np
from numpy.typing import NDArray

from campaign._cluster.jobs.cluster import run_job_script
from campaign._cluster.jobs.control import require_no_jobs, stop_jobs
from campaign._cluster.jobs.queue import JobQueue, Settings
from campaign._cluster.jobs.submitter import Submitter
from campaign._cluster.systems import batch_system
from campaign._cluster.systems.base import Job, JobState, Refusal
from campaign._driver.backlog import Backlog
from campaign._driver.bundles import Bundle, Work, bundle_size
from campaign._driver.control import NOW, Control
from campaign._driver.loop import Ending
from campaign._driver.pace import Pace
from campaign._plan.plan import Ints
from campaign._simulate.digests import digest_text
from campaign._simulate.messages import Batch, Report
from campaign._simulate.text_search import tail
from campaign._spec.reading import Spec
from campaign._spec.sections import Site
from campaign._store.journal import read_folder
from campaign._store.results import PENDING
from campaign._store.writer import Writer
from campaign._util.durable import entries, make_folder, write_atomically
from campaign._util.errors import CampaignError, StoppedError
from campaign._util.words import count

_TICK_SECONDS = 0.2
# The pauses between two looks at the folder, and between two queries, grow with the driver's age.
_FOLDER_PAUSES, _QUERY_PAUSES = (0.2, 5.0), (2.0, 30.0)
_LEAVING_SECONDS = 15.0  # that a job may take to leave, once it has nothing to do
_FAILED_ROUNDS = 3  # of jobs that all die as they start; twice as many if their logs are empty

_log = logging.getLogger("campaign")


class JobLoop:
    """Has batch jobs do some runs, some or all of which they may have been given already."""

    def __init__(
        self, spec: Spec, site: Site, writer: Writer, control: Control, work: Work, deadline: float
    ) -> None:
        self._site, self._writer, self._control, self._work = site, writer, control, work
        self._script, digest = run_job_script(spec, site, writer.layout)
        self._queue = JobQueue(writer.layout)
        self._submitter = Submitter(self._queue, batch_system(site.kind, site.directives))
        root, token = str(writer.layout.root.resolve()), os.urandom(6).hex()
        simulator = digest_text(*map(str, sorted(writer.manifest.fingerprints.items())))
        saves = bool(work.simulator.restart and work.simulator.restart.signal)
        self._settings = Settings(
            root, site.kind, site.directives, self._limit, digest, simulator, token, saves
        )
        self._deadline, self._began = deadline, time.monotonic()
        self._awaited: set[str] = set()  # the bundles that hold this call's runs
        self._jobs: list[Job] | None = None  # by the last query
        self._pace = Pace()
        self._next_look = self._next_query = 0.0
        self._failed_rounds, self._last_start = 0, self._queue.last_start()
        self._is_silent = self._is_stopping = False

    def run(self, todo: NDArray[np.bool_], make_batch: Callable[[Ints, Ints], Batch]) -> Ending:
        self._attach()
        self._queue_runs(todo, make_batch)
        self._pace.begin()
        while (ending := self._step()) is None:
            time.sleep(_TICK_SECONDS)
        self._collect()
        if ending == "finished" and not self._queue.bundle_names():
            self._see_jobs_out()
        if ending == "interrupted" and not self._queue.is_stopped():
            _log.info("The batch jobs go on. `campaign stop --now` ends them.")
        if ending in ("finished", "stopped") and (fault := self._queue.fault()):
            raise fault
        if ending == "finished" and (fault := self._work.rules.fault(0, is_last=True)):
            raise fault
        if ending == "finished" and (left := np.sum(self._writer.outcomes.codes[todo] == PENDING)):
            _log.warning(
                "The jobs left %s pending, perhaps for lack of memory. Their logs are in %s.",
                count(int(left), "run"), self._queue.layout.cluster / "logs",
            )  # fmt: skip
        return ending

    @property
    def _limit(self) -> int:
        """The most jobs at once: all that the site allows, unless a service shares them out."""
        return math.ceil((self._site.jobs or 1) * self._control.share - 1e-9)

    def _attach(self) -> None:
        """Tell the jobs that are there, and those to come, what holds from here on."""
        queue, old = self._queue, self._queue.settings()
        if old and old.kind != self._site.kind:
            require_no_jobs(queue.layout)
        jobs = self._submitter.poll() if old else []
        if old and jobs != []:
            old.require_same_version()
        queue.withdraw(waiting=not old or jobs == [] or old.simulator != self._settings.simulator)
        make_folder(queue.layout.cluster / "logs")
        write_atomically(queue.script, os.fsencode(self._script))
        queue.write_work(self._work)
        queue.write_settings(self._settings)
        queue.resume()
        if jobs and old and old.script != self._settings.script:
            self._submitter.cancel_queued(jobs)  # those that are running hand over by themselves

    def _queue_runs(
        self, todo: NDArray[np.bool_], make_batch: Callable[[Ints, Ints], Batch]
    ) -> None:
        """Queue the runs that are in no bundle yet."""
        queue, writer = self._queue, self._writer
        # A job removes a bundle only after it has saved the results, so bundles are read first.
        bundles = {name: queue.read_runs(name) for name in queue.bundle_names()}
        before = writer.outcomes.status
        self._collect()
        status = writer.outcomes.status
        todo = todo & (status == before)
        for name, runs in bundles.items():
            if runs is not None:
                point, replicate, status_when_queued = runs.T
                is_open = status[point, replicate] == status_when_queued
                open_runs = point[is_open], replicate[is_open]
                if todo[open_runs].any():
                    self._awaited.add(name)
                todo[open_runs] = False
        backlog, order = Backlog(todo), time.time_ns()
        while backlog.left and not self._control.at_once:
            batch = make_batch(*backlog.take(bundle_size(backlog.left, self._site.jobs or 1)))
            name = f"{order:x}-{len(self._awaited):06d}"
            present = status[batch.point, batch.replicate]
            bundle = Bundle(batch, present, self._work.simulator.keep_folders)
            queue.add(name, bundle, np.column_stack([batch.point, batch.replicate, present]))
            self._awaited.add(name)

    def _step(self) -> Ending | None:
        control, queue = self._control, self._queue
        if control.at_once:
            return "interrupted"
        if time.time() > self._deadline:
            return "out of time"
        if time.monotonic() < self._next_look:
            return None
        self._next_look = self._after(*_FOLDER_PAUSES)
        self._awaited &= set(queue.bundle_names())
        self._collect()
        seats = len(queue.seats())
        control.on_progress(self._writer.tally, seats)
        if not self._awaited:
            return "finished"
        if control.gently or queue.is_stopped():
            return self._stopping(seats)
        if self._settings.limit != self._limit:
            self._settings = replace(self._settings, limit=self._limit)
            queue.write_settings(self._settings)
        if time.monotonic() < self._next_query or self._query() is None:
            return None
        return "detached" if self._keep_jobs() and control.detach else None

    def _stopping(self, seats: int) -> Ending | None:
        queue = self._queue
        now = queue.is_stopped_now() or (queue.layout.stop.exists() and _asks_now(queue))
        if now or not self._is_stopping:
            self._is_stopping = True
            stop_jobs(queue.layout, now=now)
            if seats and not now:
                _log.info("Stopping: the runs in progress will finish, and no more will start.")
        elif time.monotonic() >= self._next_query:
            self._query()
        if seats and not now:
            return None
        self._see_jobs_out()
        return "interrupted" if now else "stopped"

    def _query(self) -> list[Job] | None:
        self._jobs = self._submitter.poll()
        self._next_query = self._after(*_QUERY_PAUSES)
        if self._jobs is None and not self._is_silent:
            self._submitter.system.require_commands()
            _log.warning("The batch system does not answer. Waiting; its jobs are not affected.")
        self._is_silent = self._jobs is None
        return self._jobs

    def _keep_jobs(self) -> bool:
        """Replace the jobs that are gone. Return whether the work would go on with no driver."""
        submitter, jobs = self._submitter, self._jobs or []
        seated = {seat.job for seat in self._queue.seats()}
        # A running job with no seat may have found the queue empty a moment ago, and be leaving.
        is_sure = all(job.id in seated for job in jobs if job.state is JobState.RUNNING)
        is_sure |= time.monotonic() - self._began > _LEAVING_SECONDS + _QUERY_PAUSES[1]
        submitter.cancel_queued(jobs, keep=self._limit)
        if not (shortage := submitter.shortage(jobs, self._limit)):
            return is_sure and bool(jobs)
        if not jobs:
            self._check_that_jobs_start()
        accepted = submitter.submit(shortage, len(jobs))
        self._failed_rounds += bool(accepted and not jobs)
        error = submitter.refusal
        if error and error.refusal is Refusal.SILENT:
            return False
        if error and not jobs and not accepted:
            if error.refusal is not Refusal.CAP:
                raise error.explained()
            left = count(self._queue.runs_left(), "run")
            full = f"The batch system takes no more jobs for now: {error}\nStill to do: {left}."
            if self._control.detach:
                raise StoppedError(f"{full} Run again when your other jobs have ended.")
            _log.warning("%s Waiting for your other jobs to end.", full)
        return is_sure and bool(jobs or accepted)

    def _check_that_jobs_start(self) -> None:
        if (start := self._queue.last_start()) != self._last_start:
            self._failed_rounds, self._last_start = 0, start
        if self._failed_rounds < _FAILED_ROUNDS:
            return
        logs = entries(self._queue.layout.cluster / "logs")
        path = max(logs, key=lambda path: path.stat().st_mtime, default=None)
        text = tail(path) if path else ""
        if not text and self._failed_rounds < 2 * _FAILED_ROUNDS:
            return
        silence = f"They were cancelled, or their nodes cannot see {self._queue.layout.root}."
        raise CampaignError(
            f"The jobs ended before they took any run, {self._failed_rounds} times in a row. Check "
            "`prologue` and `python` under [cluster]. "
            + (f"The last log, {path}, ends:\n{text}" if text else silence)
        )

    def _collect(self) -> None:
        writer = self._writer
        for results in read_folder(writer.layout.inbox):
            report = Report(results, seconds=float(results.duration.sum()))
            self._pace.note(report)
            self._work.rules.note(report)
        writer.collect_inbox()
        writer.tally.rate = self._pace.rate
        writer.flush_if_due()

    def _see_jobs_out(self) -> None:
        """Cancel the jobs that have not started, and wait a little for the others to leave."""
        until, pause = time.monotonic() + _LEAVING_SECONDS, 0.3
        while (jobs := self._query()) and time.monotonic() < until and not self._control.at_once:
            self._submitter.cancel_queued(jobs)
            time.sleep(pause := 1.5 * pause)

    def _after(self, shortest: float, longest: float) -> float:
        now = time.monotonic()
        return now + min(max((now - self._began) * longest / 600, shortest), longest)


def _asks_now(queue: JobQueue) -> bool:
    try:
        return queue.layout.stop.read_bytes() == NOW
    except OSError:
        return False
