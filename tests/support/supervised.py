"""A campaign's runs under a real supervisor, with no driver and no Dask."""

import contextlib
import math
import time
from dataclasses import replace

import numpy as np

from campaign._driver.backlog import make_batch
from campaign._driver.simulator import make_simulator
from campaign._plan.planning import plan_for
from campaign._simulate.supervisor_client import SupervisorClient
from campaign._spec.reading import read_spec
from campaign._store.layout import Layout
from tests.support.campaigns import write_campaign


class Supervised:
    def __init__(self, folder, simulator, rest="", **options):
        self._spec = read_spec(write_campaign(folder, simulator=simulator, rest=rest, **options))
        self.layout = Layout(folder / "study.campaign")
        self.layout.root.mkdir(exist_ok=True)
        self.folder = self.layout.active / "0-0"
        self._simulator = make_simulator(self._spec, self.layout)

    def batch(self, runs):
        points, plan = np.zeros(runs, np.int64), plan_for(self._spec)
        return make_batch(self._spec, self._simulator, plan, points, np.arange(runs))

    def job(self, seconds=math.inf, until=bool, runs=1, batch_seconds=1):
        """Do runs of point 0 in a job of so many seconds, or until `until()` withdraws them."""
        with contextlib.closing(SupervisorClient(self._simulator.spec)) as supervisor:
            supervisor.run(self.batch(0))  # so that its start takes none of the job's time
            batch, now = self.batch(runs), time.time()
            batch = replace(batch, opened=now, deadline=now + seconds, seconds=batch_seconds)
            return supervisor.run(batch, until)
