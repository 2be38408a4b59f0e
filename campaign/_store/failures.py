"""What failed runs printed, up to a cap for each cause."""

import contextlib
import json
from collections import Counter
from dataclasses import asdict, dataclass

from campaign._store.layout import Layout
from campaign._store.results import Results

LOGS_PER_CAUSE = 100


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
