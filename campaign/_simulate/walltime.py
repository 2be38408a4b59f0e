"""When a run may start in a batch job, and when it is told to save.

A job takes runs from the time `opened` to the time `deadline`.
"""

import math
import time

from campaign._simulate.messages import Restart

_DEFAULT_WARNING_SECONDS = 300.0


def is_fresh(opened: float, deadline: float) -> bool:
    """Whether the job has only just opened, so that no other would give a run more time."""
    room = deadline - opened
    return room < math.inf and time.time() - opened < max(min(5, room / 10), room / 50)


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
