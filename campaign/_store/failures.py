"""What failed runs printed, up to a cap for each cause."""

import contextlib
import json
from collections import Counter
from dataclasses import asdict, dataclass

import numpy as np

from campaign._store.layout import Layout
from campaign._store.outcomes import OTHER
from campaign._store.results import FAILED, LOGS_PER_CAUSE, Results
from campaign._store.snapshot import Snapshot


@dataclass(frozen=True)
class Failure:
    """A failed run, and why it failed.

    Attributes
    ----------
    point : int
        The number of its design point, from 0.
    replicate : int
        Its number among the runs at that point, from 0.
    cause : str
        A short reason, which similar failures share.
    log : str
        The end of what it printed.
    """

    point: int
    replicate: int
    cause: str
    log: str


def read_failures(layout: Layout) -> dict[tuple[int, int], Failure]:
    """The latest logged failure of each run, oldest first. The run may since have succeeded."""
    failures = {}
    with contextlib.suppress(FileNotFoundError):
        for line in layout.failures.read_bytes().splitlines():
            with contextlib.suppress(ValueError, TypeError):  # a line torn by a crash
                failure = Failure(**json.loads(line))
                failures[failure.point, failure.replicate] = failure
    return failures


def failed_runs(snapshot: Snapshot, per_cause: int | None = None) -> list[Failure]:
    """List the runs that stand as failed, in order, or only `per_cause` examples of each cause.

    Examples are runs with a log if possible, and early replicates, which spreads them over the
    points. A log of an earlier attempt that failed of another cause is left out.
    """
    outcomes, logs = snapshot.outcomes, {}
    codes = outcomes.codes
    for run, logged in read_failures(snapshot.layout).items():
        is_failed = run[0] < codes.shape[0] and run[1] < codes.shape[1] and codes[run] >= FAILED
        if is_failed and outcomes.cause(int(codes[run])) in (logged.cause, OTHER):
            logs[run] = logged.log
    chosen = codes >= FAILED
    if per_cause is not None:
        failed = np.flatnonzero(chosen)
        has_log = np.isin(failed, [point * codes.shape[1] + replicate for point, replicate in logs])
        replicates = failed % codes.shape[1]
        ordered = failed[np.lexsort((replicates, ~has_log, codes.flat[failed]))]
        causes = codes.flat[ordered]
        rank_in_cause = np.arange(len(ordered)) - np.searchsorted(causes, causes)
        chosen.flat[ordered[rank_in_cause >= per_cause]] = False
    runs = [(point, replicate) for point, replicate in np.argwhere(chosen).tolist()]
    return [Failure(*run, outcomes.cause(int(codes[run])), logs.get(run, "")) for run in runs]


def failures_in(results: Results) -> list[Failure]:
    point, replicate = results.point, results.replicate
    return [
        Failure(int(point[row]), int(replicate[row]), results.causes[results.cause[row]], log)
        for row, log in results.logs.items()
    ]


class FailureLog:
    def __init__(self, layout: Layout) -> None:
        self._path = layout.failures
        self._counts: Counter[int] = Counter()

    def add(self, results: Results, codes: list[int]) -> None:
        lines = []
        for code, failure in zip(codes, failures_in(results), strict=True):
            self._counts[code] += 1
            if self._counts[code] <= LOGS_PER_CAUSE:
                lines.append("\n" + json.dumps(asdict(failure)))
        if lines:
            with contextlib.suppress(OSError), self._path.open("a") as file:
                file.writelines(lines)
