"""Put runs' outcomes together as columns."""

from collections import Counter
from typing import Any

import numpy as np

from campaign._simulate.messages import Batch, Failed, Outcome
from campaign._store.failures import LOGS_PER_CAUSE
from campaign._store.results import MIXED_SHAPES, Results


def gather(batch: Batch, outcomes: list[Outcome]) -> Results:
    rows, seconds, values = zip(*outcomes, strict=True)
    columns: dict[str, dict[int, Any]] = {}
    streams: dict[str, bool] = {}
    failures: dict[int, Failed] = {}
    for index, value in enumerate(values):
        if isinstance(value, Failed):
            failures[index] = value
            continue
        for name, item in value.items():
            stream = type(item) is not float
            if name not in columns:
                columns[name], streams[name] = {}, stream
            if stream == streams[name]:
                columns[name][index] = item
            else:
                failures[index] = Failed(MIXED_SHAPES.format(name))
    seen: Counter[str] = Counter()
    logs = {}
    for index, failure in failures.items():
        seen[failure.cause] += 1
        if seen[failure.cause] <= LOGS_PER_CAUSE:
            logs[index] = failure.log
    numbers = {cause: number for number, cause in enumerate(seen)}
    cause = np.full(len(rows), -1, np.int32)
    cause[list(failures)] = [numbers[failure.cause] for failure in failures.values()]
    taken = np.array(rows)
    return Results(
        batch.point[taken],
        batch.replicate[taken],
        batch.seed[taken],
        np.array(seconds),
        cause,
        {name: _column(items, len(rows), streams[name]) for name, items in columns.items()},
        tuple(numbers),
        logs,
        batch.replace,
    )


def _column(items: dict[int, Any], size: int, stream: bool) -> np.ndarray:
    if not stream:
        column = np.full(size, np.nan)
        column[list(items)] = list(items.values())
        return column
    table = np.full((size, max(map(len, items.values()))), np.nan)
    for index, samples in items.items():
        table[index, : len(samples)] = samples
    return table
