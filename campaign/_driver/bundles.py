"""What a driver leaves in the queue for batch jobs."""

from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from campaign._driver.stop_rules import StopRules
from campaign._plan.plan import Ints
from campaign._simulate.messages import Batch, SimulatorSpec

_MAX_RUNS = 20_000
_MIN_SHARES = 64


@dataclass(frozen=True)
class Work:
    """What holds for all bundles. Each driver replaces it, and jobs take it up between runs."""

    simulator: SimulatorSpec
    wanted: Ints  # the replicates of each point
    rules: StopRules
    done: int  # the good runs that were stored by then


@dataclass(frozen=True)
class Bundle:
    """Runs for one job to do in turn, and the status that each had when it was queued."""

    batch: Batch
    status: NDArray[np.uint8]
    keep_folders: bool

    def is_open(self, status: NDArray[np.uint8]) -> NDArray[np.bool_]:
        """Which of its runs have not ended since, given the status of all the campaign's runs."""
        return np.asarray(status[self.batch.point, self.batch.replicate] == self.status)

    def part(self, rows: Ints) -> Batch:
        batch = self.batch
        points = np.searchsorted(np.unique(batch.point), np.unique(batch.point[rows]))
        draws = {name: [picks[row] for row in rows] for name, picks in batch.draws.items()}
        drawn = {Path(pick) for picks in draws.values() for pick in picks}
        watched = [f for f in batch.watched if drawn & {Path(f.path), *Path(f.path).parents}]
        return replace(
            batch,
            point=batch.point[rows],
            replicate=batch.replicate[rows],
            seed=batch.seed[rows],
            inputs={name: column[points] for name, column in batch.inputs.items()},
            draws=draws,
            watched=tuple(watched),
        )


def bundle_size(runs_left: int, jobs: int) -> int:
    """A share of what is left, so that bundles shrink to one run and the jobs finish together.

    This is guided self-scheduling. It needs no knowledge of how long a run takes.
    """
    return min(max(runs_left // max(4 * jobs, _MIN_SHARES), 1), _MAX_RUNS)
