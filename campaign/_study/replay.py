"""One run again, on this machine, outside the campaign's records."""

import os
import shutil
import tempfile
import warnings
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from campaign._driver.backlog import make_batch
from campaign._driver.new_inputs import added_inputs
from campaign._driver.reconcile import simulator_changes
from campaign._driver.rerun import is_as_stored, rerun
from campaign._driver.simulator import make_simulator
from campaign._emulate.current import StudyPaths
from campaign._spec.reading import Spec
from campaign._store.curves import as_lists, unpacked
from campaign._store.layout import Layout, run_name
from campaign._store.results import DONE
from campaign._store.snapshot import Snapshot
from campaign._util.durable import make_folder
from campaign._util.errors import CampaignError, CampaignWarning


@dataclass(frozen=True)
class Replay:
    """The result of `Study.replay`.

    Attributes
    ----------
    inputs : dict
        The run's inputs, parameters and draws, by name.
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
    added = added_inputs(spec, snapshot.manifest, snapshot.plan)
    plan = replace(snapshot.plan, columns=snapshot.plan.columns | added)
    batch = make_batch(spec, simulator, plan, np.array([point]), np.array([replicate]))
    with rerun(spec, simulator.spec, batch) as (results, temporary):
        folder = _keep_folder(temporary, layout, run_name(point, replicate))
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
        same=is_as_stored(snapshot, results, results.values) if is_stored else None,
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
