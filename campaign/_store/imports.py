"""A copy of imported runs, since no simulator can make them again."""

import time
from typing import Any

import numpy as np

from campaign._plan.plan import Plan
from campaign._store.entries import Entries, cells_between, not_among
from campaign._store.group import Group
from campaign._store.journal import read_file
from campaign._store.layout import Layout
from campaign._store.outcomes import Outcomes
from campaign._store.results import DONE, Results
from campaign._util.durable import entries, make_folder, write_atomically

MOST_RUNS = 500_000  # of a larger table, the table itself is the copy


def keep_imported(layout: Layout, plan: Plan, results: Results) -> None:
    if len(results) <= MOST_RUNS and len(kept := results.take(~plan.designed[results.point])):
        write_atomically(layout.imports / str(time.time_ns()), kept.encode())


def keep_uncopied(group: Group, outcomes: Outcomes) -> None:
    """Copy the imported runs that have no copy, as after a kill or a copy during their import."""
    plan, shape = group.plan, group.plan.shape
    if plan.designed.all():
        return
    runs = Entries.at(cells_between(outcomes.codes, DONE, DONE), shape)
    runs = runs.take(~plan.designed[runs.point] & (runs.replicate >= plan.added[runs.point]))
    copies = [Entries(r.point, r.replicate, r.seed) for r in read_imported(group.layout, plan)]
    cells = not_among(runs.cells(shape), copies, shape)
    if not 0 < len(cells) <= MOST_RUNS:
        return

    def column(name: str) -> Any:
        pieces = (p.take(np.isin(p.cells(shape), cells)) for p in group.open(name).read())
        return Entries.join([Entries.at(cells, shape), *pieces]).in_order().values

    values = {name: column(name) for name in group.outputs()}
    records = np.nan_to_num(column("seed")).astype(np.int64), column("duration")
    good = np.full(len(cells), -1, np.int32)
    point, replicate = np.divmod(cells, shape[1])
    keep_imported(group.layout, plan, Results(point, replicate, *records, good, values))


def read_imported(layout: Layout, plan: Plan) -> list[Results]:
    """The copies. One of an import that the plan never heard of is set aside."""
    found = []
    for path in entries(layout.imports):
        for results in read_file(path):
            if np.all((results.point < len(plan)) & (results.replicate < plan.width)):
                found.append(results)
            else:
                make_folder(layout.set_aside)
                path.replace(layout.set_aside / f"import-{path.name}")
    return found
