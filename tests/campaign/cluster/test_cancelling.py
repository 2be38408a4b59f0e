import asyncio
from pathlib import Path

from campaign._cluster.base import Size, _result
from campaign._cluster.existing import ExistingCluster
from campaign._spec.sections import Site
from tests.support.campaigns import wait_until


def test_a_task_that_is_cancelled_at_any_step_of_its_fetch_spares_later_ones(client):
    async def cancel_after(steps, task):
        fetch = asyncio.ensure_future(_result(task))
        for _ in range(steps):
            await asyncio.sleep(0)
        fetch.cancel()
        await asyncio.wait([fetch])

    cluster = ExistingCluster(Site(), Path(), client)
    for steps in range(12):
        task = client.submit(abs, steps, pure=False)
        wait_until(task.done)
        client.sync(cancel_after, steps, task)
        assert cluster.submit(Size(), 0, abs, -steps).result(60) == steps
