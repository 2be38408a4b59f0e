"""When to stop a campaign early: all its first runs fail, or a run cannot fit in the walltime."""

import math
import time

from campaign._driver.backlog import MAX_WASTED_JOBS
from campaign._simulate.messages import BATCH_SECONDS, MARGIN, Report, SimulatorSpec
from campaign._simulate.walltime import has_time, need_within, warning_seconds
from campaign._store.failures import Failure, failures_in
from campaign._store.tally import Tally
from campaign._util.errors import CampaignError, StoppedError
from campaign._util.words import count, format_duration

_FIRST_RUNS = 16
_FIRST_LONG_RUNS, _LONG_SECONDS = 4, 600
_SAVING_SECONDS = 70.0  # a supervisor waits up to a minute for a run to write its restart files


class StopRules:
    """Watches the reports for a reason to stop.

    `walltime` is the length of a worker's batch job, and `deadline` the time at which the
    driver's own job ends. If `patient`, failed runs are never a reason.
    """

    def __init__(
        self,
        simulator: SimulatorSpec,
        tally: Tally,
        walltime: float,
        deadline: float,
        *,
        patient: bool,
    ) -> None:
        self._simulator, self._tally, self._walltime = simulator, tally, walltime
        self.opened, self.deadline = time.time(), deadline
        self._tolerates_failures = patient
        # Once a campaign has good runs, only failures where runs used to succeed are a bad sign.
        self._informative = tally.done > 0 if tally.done.sum() > 1 else tally.done >= 0
        self._first_failure: Failure | None = None
        self._failed = self._wasted_jobs = 0
        self._failed_seconds = self._overran = 0.0
        self._time_given, self._ended_any = deadline - time.time(), False

    @property
    def need(self) -> float:
        """The time that must be left for a run to start, unless its job has only just begun."""
        if self._simulator.restart:
            return 0.0
        room, longest = (
            min(self._walltime, self._time_given),
            max(self._tally.longest, self._overran),
        )
        return need_within(room, self._simulator.timeout, longest)

    @property
    def saving_seconds(self) -> float:
        """How long the runs in progress may take to end, when they are stopped at once."""
        restart = self._simulator.restart
        return _SAVING_SECONDS if restart and restart.signal else BATCH_SECONDS + 0.3

    def is_too_late(self) -> bool:
        """Whether a run started now would outlast the driver's own batch job."""
        restart, left = self._simulator.restart, self.deadline - time.time()
        return not has_time(restart, 0, self.opened, self.deadline) if restart else left < self.need

    def check_start(self) -> None:
        restart, room = self._simulator.restart, min(self._walltime, self._time_given)
        if restart and room < math.inf:
            if room <= warning_seconds(restart, room):
                raise self._no_time_to_save(
                    f"a job gives a run only {format_duration(max(room, 1))}"
                )
        elif self.is_too_late():
            left = format_duration(max(self.deadline - time.time(), 1))
            raise _walltime_error(
                self._simulator,
                self._simulator.timeout or self._tally.longest,
                f"the batch job that this driver runs in has {left} left",
            )
        if fault := self._walltime_fault():
            raise fault

    def note(self, report: Report) -> None:
        self._overran = max(self._overran, report.overran)
        self._wasted_jobs += report.out_of_time and report.first_on_worker
        if report.cut_short:
            self._wasted_jobs, self._ended_any = 0, True
        if results := report.results:
            self._wasted_jobs, self._ended_any = 0, True
            self._tolerates_failures |= bool(results.good.any())
            if not self._tolerates_failures:
                self._failed += int(self._informative[results.point].sum())
                self._failed_seconds += float(results.duration.sum())
                self._first_failure = self._first_failure or next(iter(failures_in(results)), None)

    def fault(self, settled: int, *, is_last: bool) -> CampaignError | None:
        """The error to stop with, if there is one.

        The first `settled` runs, in order of submission, have all ended. That order is used
        because failures tend to be quick, and so arrive before any good run.
        """
        enough = _FIRST_LONG_RUNS if self._failed_seconds > _LONG_SECONDS else _FIRST_RUNS
        all_failed = not self._tally.done.any() if is_last else min(settled, self._failed) >= enough
        if self._first_failure and not self._tolerates_failures and all_failed:
            first = self._first_failure
            return StoppedError(
                f"The first {count(self._failed, 'run')} failed, and none succeeded, so the "
                "campaign stops.\n"
                f"Point {first.point}, replicate {first.replicate}: {first.cause}\n"
                + (f"{first.log}\n" if first.log else "")
                + "Correct the cause and run again; `--retry-failed` repeats the failed runs."
            )
        return None if is_last else self._walltime_fault()

    def cut_short(self, seconds: float) -> CampaignError | None:
        """Return an error if the driver's next batch job could not finish a run either.

        Call it as this job ends, with the `seconds` since its first run was submitted.
        """
        is_bounded = self._simulator.timeout or self._simulator.restart
        if self._ended_any or is_bounded or MARGIN * seconds < self._time_given:
            return None
        room = f"the batch job that this driver runs in had {format_duration(self._time_given)}"
        return _walltime_error(self._simulator, seconds, room)

    def _walltime_fault(self) -> CampaignError | None:
        if fault := too_long(self._simulator, self._walltime):
            return fault
        if self._wasted_jobs >= MAX_WASTED_JOBS:
            room = "less is left of [cluster] walltime once a job has started"
            if self._simulator.restart:
                return self._no_time_to_save(room)
            return _walltime_error(self._simulator, max(self.need, self._overran), room)
        return None

    def _no_time_to_save(self, room: str) -> CampaignError:
        return CampaignError(
            f"{self._simulator.origin}: a run needs time before its restart signal, but {room}. "
            "Ask for a longer walltime, or shorten [simulator] restart.before."
        )


def too_long(simulator: SimulatorSpec, walltime: float) -> CampaignError | None:
    """An error if the run's own timeout says that it may not fit in any job."""
    if simulator.restart or (simulator.timeout or 0) < walltime:
        return None
    room = f"[cluster] walltime is {format_duration(walltime)}"
    return _walltime_error(simulator, simulator.timeout or 0, room)


def _walltime_error(simulator: SimulatorSpec, need: float, room: str) -> CampaignError:
    basis = "(its timeout)" if simulator.timeout else "or more"
    cure = "set a shorter [simulator] timeout" if simulator.timeout else "make runs shorter"
    return CampaignError(
        f"{simulator.origin}: a run needs {format_duration(need)} {basis}, but {room}. "
        f"Ask for a longer walltime, {cure}, or let runs go on with [simulator] restart."
    )
