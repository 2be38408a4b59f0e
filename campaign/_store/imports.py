"""A copy of imported runs, since no simulator can make them again."""

import time

import numpy as np

from campaign._plan.plan import Plan
from campaign._store.journal import read_file
from campaign._store.layout import Layout
from campaign._store.results import Results
from campaign._util.durable import entries, make_folder, write_atomically

MOST_RUNS = 500_000  # of a larger table, the table itself is the copy


def keep_imported(layout: Layout, plan: Plan, results: Results) -> None:
    if len(results) <= MOST_RUNS and len(kept := results.take(~plan.designed[results.point])):
        write_atomically(layout.imports / str(time.time_ns()), kept.encode())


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
