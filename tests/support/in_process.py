"""A back end for tests of the store, which need many campaigns and no cluster."""

import os
import shutil
import tempfile
import time
from pathlib import Path

from campaign._simulate.messages import Outcome, Report, to_results
from campaign._simulate.run_folders import store_or_delete
from campaign._simulate.simulation import Simulation
from campaign._store.layout import run_name
from campaign._util.durable import write_atomically


class InProcess:
    """A back end that does each batch as it is submitted, and saves it in the inbox."""

    walltime = float("inf")

    def __init__(self, cluster, simulator, size):
        self.simulator, self.reports = simulator, []
        self.scratch = Path(tempfile.mkdtemp(dir=simulator.base))
        self.simulation = Simulation(simulator, self.scratch, lambda: None)

    def submit(self, batch, priority):
        self.simulation.load_batch(batch)
        outcomes = []
        for row in range(len(batch)):
            start = time.monotonic()
            value = self.simulation.run(row)
            outcomes.append(Outcome(row, time.monotonic() - start, value))
        results = to_results(batch, outcomes, self.simulator.provenance)
        write_atomically(self.simulator.layout.inbox / batch.name, results.encode())
        for row, outcome in enumerate(outcomes):
            folder = self.scratch / run_name(batch.point[row], batch.replicate[row])
            store_or_delete(self.simulator, folder, outcome)
        self.reports.append((batch, Report(results, saved=True, seconds=0.01)))

    def collect(self, timeout):
        reports, self.reports = self.reports, []
        return reports

    def close(self):
        os.close(self.simulation._home)
        shutil.rmtree(self.scratch)

    def set_demand(self, batches):
        pass

    def slots(self):
        return 1

    is_alive = batches_per_slot = slots
