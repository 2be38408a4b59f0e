"""A campaign folder, as a script sees it."""

import os
import warnings
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import NDArray

from campaign._emulate.current import choose_output, staleness
from campaign._store.failures import Failure, read_failures
from campaign._store.layout import Layout, folder_of
from campaign._store.lease import current_holder
from campaign._store.manifest import read_manifest, read_plan
from campaign._store.results import FAILED
from campaign._study.status import Status, read_status
from campaign._util.durable import write_atomically
from campaign._util.errors import CampaignError, CampaignWarning
from campaign._util.words import count

if TYPE_CHECKING:
    from distributed import Client

    from campaign._store.snapshot import Snapshot
    from campaign._study.replay import Replay
    from emulators import Emulator

StrPath = str | os.PathLike[str]


def open(study: StrPath) -> "Study":
    """Open a campaign folder, or the one beside a campaign file. A driver may be running on it."""
    path = Path(study)
    opened = Study(folder_of(path), path.absolute() if path.is_file() else None)
    read_manifest(Layout(opened.folder))
    return opened


class Study:
    """Made by `run` and `open`. Each call reads the folder as it is at that moment."""

    def __init__(self, folder: Path, file: Path | None = None, ending: str | None = None) -> None:
        self.folder, self.file = folder, file
        self._layout, self._ending = Layout(folder), ending

    def __repr__(self) -> str:
        status = self.status()
        return (
            f"<Study {self.folder.name}: {', '.join(self.outputs) or 'no output yet'} of "
            f"{', '.join(self.inputs)}; {count(status.points, 'point')}, {status.done:,} of "
            f"{count(status.planned, 'run')} done, {status.failed:,} failed>"
        )

    @property
    def ending(self) -> str | None:
        return self._ending

    @property
    def inputs(self) -> dict[str, NDArray[Any]]:
        """Each input's value at each of the N points."""
        return read_plan(self._layout).columns

    @property
    def outputs(self) -> list[str]:
        return self._snapshot().outputs

    def samples(self, output: str | None = None) -> NDArray[np.float64]:
        """(N, R), or (N, R, samples) for a stream; NaN where a run is pending or failed."""
        snapshot = self._snapshot()
        if not snapshot.outputs:  # a function names its outputs when its first run ends
            return np.full(snapshot.plan.shape, np.nan)
        return snapshot.values(choose_output(self.folder, snapshot.outputs, output))

    def status(self) -> Status:
        return read_status(self._layout)

    def failures(self) -> list[Failure]:
        """Each failed run's point, replicate, cause and log. Past a cap, the log is empty."""
        outcomes, logged = self._snapshot().outcomes, read_failures(self._layout)
        failures = []
        for point, replicate in np.argwhere(outcomes.codes >= FAILED).tolist():
            cause = outcomes.cause(int(outcomes.codes[point, replicate]))
            known = logged.get((point, replicate))
            failures.append(Failure(point, replicate, cause, known.log if known else ""))
        return failures

    def emulator(self, output: str | None = None) -> "Emulator":
        """The output's current emulator. It warns if there are runs newer than the fit."""
        import emulators

        if output is None or not self._layout.emulator(Path(output).name).is_file():
            output = choose_output(self.folder, self.outputs, output)
        path = self._layout.emulator(Path(output).name)
        if not path.is_file():
            raise CampaignError(
                f"`{output}` has no emulator yet. Use `campaign fit {self.folder}`."
            )
        emulator = emulators.load(path)
        parser = read_manifest(self._layout).parsers.get(output, "")
        if stale := staleness(emulator, self.status().done, parser):
            newer = stale.newer_runs
            what = count(newer, "run") if newer else "its definition under [outputs]"
            cure = f"Use `campaign fit {self.folder}`."
            message = f"The emulator of `{output}` is older than {what}. {cure}"
            warnings.warn(message, CampaignWarning, stacklevel=2)
        return emulator

    def fit(
        self,
        output: str | None = None,
        method: str | None = None,
        *,
        workers: int | None = None,
        scheduler: str | None = None,
        cluster: StrPath | None = None,
        client: "Client | None" = None,
        **options: Any,
    ) -> "dict[str, Emulator]":
        """Fit one output or all, and return the emulators by output. `options` are the method's.

        Only the method and options of the campaign file replace the current emulators.
        """
        from campaign._cluster.choosing import ClusterOptions
        from campaign._emulate.fitting import fit_outputs, fitting_cluster

        with fitting_cluster(self, ClusterOptions(workers, scheduler, cluster, client)) as pool:
            return fit_outputs(self, pool, output, method, options)

    def replay(self, point: int, replicate: int) -> "Replay":
        """Do one run again on this machine, and keep its folder. The samples do not change."""
        from campaign._study.replay import replay

        return replay(self, point, replicate)

    def stop(self, *, now: bool = False) -> bool:
        """Ask the driver, on any host, to start no more runs; with `now`, to end those in progress.

        Return whether there was a driver to ask.
        """
        from campaign._driver.control import NOW

        running = current_holder(self._layout.lease) is not None
        if running:
            write_atomically(self._layout.stop, NOW if now else b"")
        return running

    def _snapshot(self) -> "Snapshot":
        from campaign._store.snapshot import Snapshot

        return Snapshot(self._layout)


def as_study(study: Study | StrPath) -> Study:
    """The study itself, or the one at a path."""
    return study if isinstance(study, Study) else open(study)
