"""One run again, on this machine, outside the campaign's records."""

import contextlib
import os
import shutil
import tempfile
import warnings
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from campaign._driver.backlog import make_batch
from campaign._driver.reconcile import simulator_changes
from campaign._driver.simulator import make_simulator, save_function
from campaign._emulate.current import StudyPaths
from campaign._simulate.supervisor_client import SupervisorClient
from campaign._spec.reading import Spec
from campaign._store.curves import as_lists, unpacked
from campaign._store.layout import Layout, run_name
from campaign._store.results import DONE, Results
from campaign._store.snapshot import Snapshot
from campaign._util.durable import make_folder
from campaign._util.errors import CampaignError, CampaignWarning, StoppedError


@dataclass(frozen=True)
class Replay:
    """The result of `Study.replay`.

    Attributes
    ----------
    inputs : dict
        The run's inputs and draws, by name.
    seed : int
        The run's seed.
    seconds : float
        How long it took.
    outputs : dict
        Its outputs, by name. A curve is a dict of its ``coordinates`` and ``values``.
    cause : str or None
        Why it failed, if it did.
    log : str
        The end of what it printed, if it failed.
    folder : pathlib.Path or None
        Its working folder, if it had one.
    same : bool or None
        Whether its outputs equal the stored ones. None if no good run is stored.
    """

    inputs: dict[str, Any]
    seed: int
    seconds: float
    outputs: dict[str, Any]
    cause: str | None
    log: str
    folder: Path | None
    same: bool | None


def replay(study: StudyPaths, spec: Spec, point: int, replicate: int) -> Replay:
    layout = Layout(study.folder)
    snapshot = Snapshot(layout)
    points, width = snapshot.plan.shape
    if not (0 <= point < points and 0 <= replicate < width):
        raise CampaignError(
            f"{study.folder} has no point {point}, replicate {replicate}. "
            f"Its points are 0 to {points - 1}, and its replicates 0 to {width - 1}."
        )
    simulator = make_simulator(spec, layout)
    if changes := simulator_changes(snapshot.manifest, simulator):
        message = f"The run may differ, since these have changed: {', '.join(changes)}."
        warnings.warn(message, CampaignWarning, stacklevel=3)
    batch = make_batch(spec, simulator, snapshot.plan, np.array([point]), np.array([replicate]))
    with tempfile.TemporaryDirectory(prefix="campaign-") as scratch:
        temporary = Layout(Path(scratch))
        simulator_spec = replace(
            simulator.spec, layout=temporary, keep_folders=True, retries=0, pack_after=np.inf
        )
        if simulator_spec.packed_function:  # the campaign folder may be read-only
            simulator_spec = replace(simulator_spec, packed_function=temporary.root / "function")
            save_function(spec, simulator_spec.packed_function)
        with contextlib.closing(SupervisorClient(simulator_spec)) as supervisor:
            report = supervisor.run(batch)
        if report.results is None:
            raise report.fault or StoppedError("The run was ended from outside. Try again.")
        folder = _keep_folder(temporary, layout, run_name(point, replicate))
    results = report.results
    curves = [output.name for output in simulator.spec.outputs if output.along]
    is_stored = snapshot.outcomes.codes[point, replicate] == DONE
    return Replay(
        inputs=batch.arguments()[0],
        seed=int(batch.seed[0]),
        seconds=float(results.duration[0]),
        outputs={
            name: as_lists(*unpacked(values[0])) if name in curves else values[0].tolist()
            for name, values in results.values.items()
        },
        cause=None if results.good[0] else results.causes[0],
        log=results.logs.get(0, ""),
        folder=folder,
        same=_is_same(snapshot, results) if is_stored else None,
    )


def _keep_folder(temporary: Layout, layout: Layout, name: str) -> Path | None:
    for folder in (temporary.runs / name, temporary.failed / name):
        if folder.is_dir():
            writable = os.access(layout.root, os.W_OK)
            home = layout.replays if writable else Path(tempfile.mkdtemp(prefix="campaign-replay-"))
            make_folder(home)
            shutil.rmtree(home / name, ignore_errors=True)
            return Path(shutil.move(folder, home / name))
    return None


def _is_same(snapshot: Snapshot, results: Results) -> bool:
    def stored(name: str) -> Any:
        values = np.atleast_1d(snapshot.of_run(name, results.point[0], results.replicate[0]))
        return values[~np.isnan(values)]

    pairs = [(stored(name), np.atleast_1d(values[0])) for name, values in results.values.items()]
    return bool(pairs) and all(np.array_equal(*pair) for pair in pairs)
