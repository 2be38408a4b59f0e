"""Record further runs in a campaign's plan."""

import numpy as np

from campaign._decide.allocation import Allocation
from campaign._driver.driver import Driver
from campaign._spec.sections import MAX_POINTS, MAX_RUNS
from campaign._store.results import PENDING
from campaign._util.errors import CampaignError


def record(driver: Driver, batch: Allocation) -> None:
    """From now on the batch is pending, and `run` or `resume` would finish it."""
    plan, used = driver.writer.plan, driver.writer.outcomes.codes != PENDING
    # Imported runs, and those of a design that has shrunk, lie beyond what the plan wants.
    taken = np.where(used.any(axis=1), used.shape[1] - used[:, ::-1].argmax(axis=1), 0)
    old = np.where(batch.more > 0, np.maximum(taken, plan.wanted) + batch.more, 0)
    wanted = np.concatenate([old, batch.runs])
    points, width = len(wanted), max(int(wanted.max()), plan.width)
    if points > MAX_POINTS or points * width > MAX_RUNS:
        raise CampaignError(
            f"The store would need {points:,} points × {width:,} replicates, past its limit of "
            f"{MAX_POINTS:,} points and {MAX_RUNS:,} cells. Ask for fewer runs."
        )
    if width > (seeds := driver.spec.sections.simulator.max_seed):
        raise driver.spec.error(
            "[simulator] max_seed",
            f"{width:,} runs at one point need as many seeds, not {seeds:,}. Ask for fewer runs.",
        )
    driver.writer.set_plan(plan.with_points(batch.x).with_replicates(np.arange(points), wanted))
