"""A run whose folder is on shared storage, and which may go on there after it was cut short."""

import contextlib
import math
import shutil
import time
from pathlib import Path

from campaign._simulate.checkpoints import Checkpoints
from campaign._simulate.messages import Batch, Failed, Outcome, SimulatorSpec
from campaign._simulate.runner_monitor import RunnerReply, Segment
from campaign._simulate.simulation import output_tail
from campaign._simulate.tracking import TrackedRun
from campaign._simulate.walltime import cut_times, is_whole_segment
from campaign._store.active import record_loss
from campaign._store.lease import Lease
from campaign._util.errors import CampaignError

_MAX_STALLS = 2
_MAX_FALLBACKS = 2
_AT_ONCE_SECONDS = 300.0  # a large code may take this long to read its restart files


class SharedRun(TrackedRun):
    """Its lease keeps a second worker out of the folder, while the first is still clearing up."""

    _lease: Lease | None = None

    def acquire(self) -> bool:
        with contextlib.suppress(CampaignError):
            self._lease = Lease(self.paths.lease, "")
        return self._lease is not None

    def is_taken_over(self) -> bool:
        """Whether another worker took the run for dead, as after a long freeze."""
        try:
            if self._lease:
                self._lease.check()
        except CampaignError:
            return True
        return False

    def release(self) -> None:
        if self._lease:
            self._lease.release()
            self._lease = None
            with contextlib.suppress(OSError):
                self.paths.lease.rmdir()

    def begin_segment(self, batch: Batch) -> Segment:
        self.begin()
        shutil.rmtree(self.folder, ignore_errors=True)
        return Segment(end_at=batch.deadline)


class RestartableRun(SharedRun):
    """One segment of a run that has `[simulator] restart`."""

    def __init__(self, simulator: SimulatorSpec, scratch: Path, point: int, replicate: int) -> None:
        super().__init__(simulator, scratch, point, replicate)
        assert simulator.restart is not None
        self._restart = simulator.restart
        self._checkpoints = Checkpoints(simulator, self.folder, self.paths.backups)

    def begin_segment(self, batch: Batch) -> Segment:
        """Go on from the restart files if there are any, and else start afresh."""
        earlier, checkpoint = self.paths.read(), self._checkpoints.digest()
        state = self.state = earlier or self.state
        if state.pid is not None:  # its supervisor died without a word
            self._close_segment(checkpoint, state.beat)
        if checkpoint:
            self._checkpoints.back_up(checkpoint)
            state.segment += 1
        else:
            record_loss(self._simulator.layout, state)
            shutil.rmtree(self.folder, ignore_errors=True)
            state.segment, state.seconds, state.lost_seconds = 0, 0.0, 0.0
        state.tries = state.tries + 1 if checkpoint == state.checkpoint else 1
        state.checkpoint, state.earlier_seconds, state.restarts = checkpoint, state.seconds, True
        self._claim(0)
        self.paths.write(state, sync=True)
        self._is_whole = is_whole_segment(batch.opened, batch.deadline)
        signal_at, end_at = cut_times(self._restart, batch.opened, batch.deadline)
        return Segment(state.segment, state.seconds, signal_at, end_at, self._is_saving)

    def end_segment(self, row: int, reply: RunnerReply) -> Outcome | None:
        """The outcome of the whole run, or None if it is to go on in another segment."""
        state, outcome = self.state, next(iter(reply.outcomes), None)
        seconds = outcome.seconds if outcome else reply.unfinished_seconds
        state.seconds = state.earlier_seconds + seconds
        failure = outcome.value if outcome and isinstance(outcome.value, Failed) else None
        has_exited = outcome is not None and (failure is None or failure.unreadable)
        done = self._restart.done
        is_finished = (self.folder / done).exists() if done else not reply.signalled
        if outcome and ((has_exited and is_finished) or reply.timed_out):
            return outcome._replace(seconds=state.seconds)
        checkpoint = self._checkpoints.digest()
        is_stalled = checkpoint == state.checkpoint
        if failure and not (has_exited or reply.signalled or failure.from_outside):
            at_once = state.segment and is_stalled and seconds < _AT_ONCE_SECONDS
            if not at_once or state.fallbacks >= _MAX_FALLBACKS:
                return Outcome(row, state.seconds, failure)
            self._checkpoints.step_back(checkpoint, within_series=not state.fallbacks)
            state.fallbacks, state.stepped_back_at = state.fallbacks + 1, state.segments
        elif is_stalled and not reply.worker_gone:
            # Only a segment that had its chance counts, and not one that was stopped or preempted.
            state.stalls += bool(outcome or reply.signalled or (reply.cut_short and self._is_whole))
            if state.stalls >= _MAX_STALLS:
                killed = (
                    failure if failure and failure.from_outside and not reply.signalled else None
                )
                cause = killed or self._stall(checkpoint)
                return Outcome(row, state.seconds, cause._replace(is_final=True))
        self._close_segment(checkpoint, reply.ended_at)
        self.paths.write(state, sync=True)
        return None

    def undo_segment(self) -> None:
        """Go back to the restart files that this segment began with. Earlier ones were sound."""
        if (checkpoint := self._checkpoints.digest()) not in ("", self.state.checkpoint):
            self._checkpoints.step_back(checkpoint, within_series=False)
        self._close_segment(self.state.checkpoint, time.time())
        self.paths.write(self.state, sync=True)

    def _must_save(self) -> bool:
        """`stop --now` is obeyed here, before the driver cancels a job and all that is in it."""
        with contextlib.suppress(OSError):
            return bool(self._restart.signal and self._simulator.layout.stop.read_bytes())
        return False

    def _close_segment(self, checkpoint: str, ended_at: float) -> None:
        """Count as lost what the segment did after it last wrote its restart files."""
        state, written_at = self.state, -math.inf
        if checkpoint != state.checkpoint:
            written_at, state.stalls = self._checkpoints.written_at(), 0
            if state.segment and state.segments > state.stepped_back_at + 1:
                state.fallbacks = 0  # it has got past the restart files that it could not read
        seconds = state.seconds - state.earlier_seconds
        state.lost_seconds += min(max(ended_at - written_at, 0), seconds)
        state.pid = None

    def _is_saving(self, within: float) -> bool:
        return time.time() - self._checkpoints.written_at() < within

    def _stall(self, checkpoint: str) -> Failed:
        files = ", ".join(self._restart.files)
        fault = f"its restart files ({files}) stayed the same"
        if not checkpoint:
            fault = f"it wrote no restart file ({files})"
        if self._restart.done:
            fault += f", and there was no {self._restart.done},"
        cure = "Have it save more often, or ask for a longer walltime."
        cause = f"no progress: {fault} through two segments"
        return Failed(cause, f"{output_tail(self.folder)}\n{cure}".strip())
