"""Do a run on this machine, outside the campaign's records, and compare it with the stored one."""

import contextlib
import tempfile
from collections.abc import Iterable, Iterator
from dataclasses import replace
from pathlib import Path

import numpy as np

from campaign._driver.simulator import save_function
from campaign._simulate.messages import Batch, SimulatorSpec
from campaign._simulate.supervisor_client import SupervisorClient
from campaign._spec.reading import Spec
from campaign._store.layout import Layout
from campaign._store.results import Results
from campaign._store.snapshot import Snapshot
from campaign._util.errors import StoppedError


@contextlib.contextmanager
def rerun(spec: Spec, simulator: SimulatorSpec, batch: Batch) -> Iterator[tuple[Results, Layout]]:
    """The results, and a temporary campaign folder that holds the run's own."""
    with tempfile.TemporaryDirectory(prefix="campaign-") as scratch:
        temporary = Layout(Path(scratch))
        simulator = replace(
            simulator, layout=temporary, keep_folders=True, retries=0, pack_after=np.inf
        )
        if simulator.packed_function:  # the campaign folder may be read-only
            simulator = replace(simulator, packed_function=temporary.root / "function")
            save_function(spec, simulator.packed_function)
        with contextlib.closing(SupervisorClient(simulator)) as supervisor:
            report = supervisor.run(batch)
        if report.results is None:
            raise report.fault or StoppedError("The run was ended from outside. Try again.")
        yield report.results, temporary


def is_as_stored(
    snapshot: Snapshot, results: Results, outputs: Iterable[str], tolerance: float = 0.0
) -> bool:
    """Whether the first run gave these outputs, one or more, within a relative `tolerance`."""

    def agrees(name: str) -> bool:
        if name not in results.values:
            return False
        stored = np.atleast_1d(snapshot.of_run(name, results.point[0], results.replicate[0]))
        stored, given = stored[~np.isnan(stored)], np.atleast_1d(results.values[name][0])
        return stored.shape == given.shape and np.allclose(given, stored, rtol=tolerance, atol=0)

    agreements = list(map(agrees, outputs))
    return bool(agreements) and all(agreements)
