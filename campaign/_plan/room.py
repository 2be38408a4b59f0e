"""The room that a new input or a wider range opens beside the points that there are."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from campaign._plan import space
from campaign._plan.space import Columns
from emulators import Input

EXTENDED = "extended"  # the event in a folder's history; its `before` has the earlier ranges


def covered_ranges(history: Sequence[Mapping[str, Any]]) -> dict[str, Input]:
    """What the extended inputs spanned before the latest extensions, with no point between them."""
    events = [event for event in history if event["event"] == EXTENDED and event["before"]]
    return {
        name: Input(**table)
        for event in reversed(events)
        if event["points"] == events[-1]["points"]
        for name, table in event["before"].items()
    }


def is_new(covered: Mapping[str, Input], points: Columns) -> NDArray[np.bool_]:
    """Which points lie outside the `covered` ranges."""
    outside = np.zeros(space.length(points), bool)
    for name, kind in covered.items():
        values = points[name]
        if kind.choices:
            outside |= ~np.isin(values, kind.choices)
        else:
            outside |= (values < kind.low) | (values > kind.high)
    return outside
