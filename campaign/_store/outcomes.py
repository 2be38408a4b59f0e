"""How each run ended, as one byte: 0 pending, 1 done, 2 + k failed of the k-th cause."""

import json
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from campaign._store.layout import Layout
from campaign._store.results import DONE, FAILED, Results
from campaign._store.spare import read_or_spare
from campaign._util.durable import write_atomically

_MAX_CAUSES = 250
OTHER = "other causes"
OTHER_CODE = FAILED + _MAX_CAUSES
# Part of the folder's format, not free wording: it marks a stored cause as a failure to parse.
UNREADABLE = "cannot read "


@dataclass
class Outcomes:
    codes: NDArray[np.uint8]
    causes: list[str]

    @property
    def status(self) -> NDArray[np.uint8]:
        return np.minimum(self.codes, np.uint8(FAILED))

    def cause(self, code: int) -> str:
        return self.causes[code - FAILED] if code - FAILED < len(self.causes) else OTHER

    def unreadable(self, codes: int | NDArray[np.uint8]) -> NDArray[np.bool_]:
        """Which of these codes mean that the simulator finished, but parsing its output failed."""
        table = np.zeros(256, bool)
        table[FAILED : FAILED + len(self.causes)] = [c.startswith(UNREADABLE) for c in self.causes]
        return np.asarray(table[codes])

    def only_new(self, results: Results) -> Results:
        """Drop results outside the plan, and those of finished runs unless they `replace` them."""
        points, width = self.codes.shape
        results = results.take((results.point < points) & (results.replicate < width))
        unfinished = self.codes[results.point, results.replicate] != DONE
        return results.take(unfinished | (results.good & results.replace))

    def codes_of(self, results: Results) -> NDArray[np.uint8]:
        table = [FAILED + self._number(cause) for cause in results.causes]
        return np.array([*table, DONE], np.uint8)[results.cause]

    def apply(self, results: Results) -> Results:
        """Record the results that `only_new` accepts, and return them."""
        results = self.only_new(results)
        self.codes[results.point, results.replicate] = self.codes_of(results)
        return results

    def _number(self, cause: str) -> int:
        if cause not in self.causes:
            if len(self.causes) >= _MAX_CAUSES:
                return _MAX_CAUSES
            self.causes.append(cause)
        return self.causes.index(cause)


def read_causes(layout: Layout) -> list[str]:
    try:
        return read_or_spare(layout, layout.causes, lambda content: list(json.loads(content)))
    except (FileNotFoundError, ValueError):
        return []


def write_causes(layout: Layout, causes: list[str]) -> None:
    if causes != read_causes(layout):
        write_atomically(layout.causes, json.dumps(causes, indent=1).encode())
