"""Bring a plan up to date with the campaign file."""

from collections import defaultdict, deque
from dataclasses import replace

import numpy as np

from campaign._plan import space
from campaign._plan.designs import listed_points, sample_points
from campaign._plan.plan import Ints, Plan
from campaign._spec.reading import Spec
from campaign._spec.sections import MAX_RUNS


def plan_for(spec: Spec, plan: Plan | None = None) -> Plan:
    """Add to `plan` the points that the file asks for and it lacks. Nothing is taken away."""
    inputs, design = spec.sections.inputs, spec.sections.design
    if plan is None:
        plan = Plan.empty(space.from_unit(inputs, np.zeros((0, len(inputs)))))
    if design.file or design.method == "grid":
        plan, active = _with_listed(plan, listed_points(spec))
    else:
        assert design.points is not None
        sampled = int(plan.designed.sum())
        if design.points > sampled:
            new = sample_points(spec, plan.columns, sampled, design.points - sampled)
            plan = plan.with_points(new, designed=True)
        active = np.flatnonzero(plan.designed)[: design.points]
    spec.check_size(len(plan))
    if len(plan) * plan.width > MAX_RUNS:
        raise spec.error(
            "[design]",
            f"the folder keeps room for {plan.width:,} replicates of each point, so {len(plan):,} "
            f"points are past the limit of {MAX_RUNS:,} runs. Start a new folder with `--dir`.",
        )
    asked = np.zeros(len(plan), np.int64)
    asked[active] = design.replicates
    return replace(plan, asked=asked).with_width(design.replicates)


def _with_listed(plan: Plan, listed: space.Columns) -> tuple[Plan, Ints]:
    """Match listed points to the plan's by value, so that moving a row repeats no run."""
    known: defaultdict[object, deque[int]] = defaultdict(deque)
    for index, key in enumerate(_keys([plan.columns[name] for name in listed])):
        if plan.designed[index]:
            known[key].append(index)
    keys = _keys(list(listed.values()))
    found = np.array([known[key].popleft() if known.get(key) else -1 for key in keys])
    new = found < 0
    found[new] = len(plan) + np.arange(new.sum())
    return plan.with_points(space.take(listed, new), designed=True), found


def _keys(columns: list[np.ndarray]) -> list[tuple[object, ...]]:
    return list(zip(*(column.tolist() for column in columns), strict=True))
