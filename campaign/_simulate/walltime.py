"""When a run may start in a batch job, and when it is told to save.

A job takes runs from the time `opened` to the time `deadline`.
"""

import math
import time

from campaign._simulate.messages import MARGIN, Restart

_DEFAULT_WARNING_SECONDS = 300.0
_ENDING_SECONDS = 5.0  # for a run that can restart to end cleanly


def is_fresh(opened: float, deadline: float) -> bool:
    """Whether the job has only just opened, so that no other would give a run more time."""
    room = deadline - opened
    return room < math.inf and time.time() - opened < max(min(5, room / 10), room / 50)


def need_within(room: float, timeout: float | None, longest: float) -> float:
    """The time that should be left for a run to start, in jobs that give `room` seconds.

    The margin over the `longest` run so far takes at most half of what such a job has to spare.
    """
    return timeout or min(MARGIN * longest, (longest + room) / 2)


def warning_seconds(restart: Restart, room: float) -> float:
    """How long before the end of a job of `room` seconds a run gets its signal."""
    if restart.signal is None:
        return 0.0
    return restart.before or min(_DEFAULT_WARNING_SECONDS, room / 5)


def has_time(restart: Restart | None, need: float, opened: float, deadline: float) -> bool:
    """Whether to start a run now. One that cannot restart should have `need` seconds."""
    if deadline == math.inf:
        return True
    left, fresh = deadline - time.time(), is_fresh(opened, deadline)
    if restart is None:
        return left > (0 if fresh else need)
    room = deadline - opened if opened > -math.inf else left
    warning = warning_seconds(restart, room)
    return left > warning + (0 if fresh else max(room - warning, 0) / 10)


def is_whole_segment(opened: float, deadline: float) -> bool:
    """Whether a segment that starts now gets most of what any job could give it."""
    return opened == -math.inf or deadline - time.time() > 0.75 * (deadline - opened)


def cut_times(restart: Restart, opened: float, deadline: float) -> tuple[float, float]:
    """When a segment that starts now gets its signal, and when it is ended."""
    if deadline == math.inf:
        return math.inf, math.inf
    room = deadline - (opened if opened > -math.inf else time.time())
    warning = warning_seconds(restart, room)
    if not warning:
        return math.inf, deadline - min(_ENDING_SECONDS, room / 20)
    return deadline - warning, deadline
