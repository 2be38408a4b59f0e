"""Tasks that change priority, on a real worker with one core."""

import time

import pytest

from campaign._cluster.base import Size
from campaign._cluster.local import LocalWorkers
from campaign._service.priority_cluster import PriorityCluster
from campaign._util.errors import StoppedError
from tests.support.campaigns import lines, wait_until

pytestmark = pytest.mark.slow


def test_waiting_tasks_move_or_are_abandoned_and_one_that_began_is_left_alone(tmp_path):
    def task(name):
        with open(tmp_path / "log", "a") as log:
            print(name, file=log)
        while not (tmp_path / "go").exists():
            time.sleep(0.02)
        return name

    def priorities(dask_worker):
        waiting = (t for t in dask_worker.state.tasks.values() if t.state == "constrained")
        return sorted(-t.priority[0] for t in waiting)

    with LocalWorkers(1, Size(), 1) as cluster:

        def expect(*waiting):
            wait_until(lambda: [*cluster.client.run(priorities).values()] == [[*waiting]])

        low, high, abandoned = (PriorityCluster(cluster, priority) for priority in (0, 5, 7))
        futures = {"begun": low.submit(Size(), 0, task, "begun")}
        wait_until(lambda: lines(tmp_path / "log"))
        futures["high"] = high.submit(Size(), 5, task, "high")
        futures["moved"] = low.submit(Size(), 0, task, "moved")
        dropped = abandoned.submit(Size(), 7, task, "dropped")
        expect(0, 5, 7)
        low.set_priority(9)
        abandoned.abandon()
        expect(5, 9)
        (tmp_path / "go").touch()
        assert [future.result(60) for future in futures.values()] == [*futures]
        assert lines(tmp_path / "log") == ["begun", "moved", "high"]
        assert isinstance(dropped.exception(), StoppedError)
        with pytest.raises(StoppedError):
            abandoned.submit(Size(), 7, task, "later")
