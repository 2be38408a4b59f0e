"""A campaign folder, as a script sees it."""

import os
import warnings
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import NDArray

from campaign._emulate.current import choose_output, curve_fault, staleness
from campaign._spec.derived import curves_among
from campaign._spec.reading import Spec, read_spec
from campaign._store.definitions import declared_outputs, definition
from campaign._store.failures import Failure, failed_runs
from campaign._store.layout import Layout, folder_of
from campaign._store.lease import current_holder
from campaign._store.manifest import read_manifest, read_plan, recorded_spec
from campaign._store.validity import judged_snapshot
from campaign._study.activity import Activity, Run
from campaign._study.status import Status, read_status
from campaign._util.durable import write_atomically
from campaign._util.errors import CampaignError, CampaignWarning
from campaign._util.tabular import html_table
from campaign._util.words import count

if TYPE_CHECKING:
    from distributed import Client

    from campaign._store.snapshot import Snapshot
    from campaign._study.replay import Replay
    from emulators import Emulator, JointEmulator

StrPath = str | os.PathLike[str]


def open(study: StrPath) -> "Study":
    """Open a campaign. This is safe while a driver is running it.

    Parameters
    ----------
    study : str or path
        The campaign folder, or the campaign file beside it.

    Returns
    -------
    Study
        The campaign.

    Examples
    --------
    >>> campaign.open("study.toml").outputs
    ['margin']
    """
    path = Path(study)
    opened = Study(folder_of(path), path.absolute() if path.is_file() else None)
    read_manifest(Layout(opened.folder))
    return opened


class Study:
    """A campaign's runs and emulators. Get one from `run` or `open`.

    Nothing is cached: each call reads the folder as it is at that moment.

    Parameters
    ----------
    folder : pathlib.Path
        The campaign folder.
    file : pathlib.Path, optional
        The campaign file, if the study was opened by it. Its `[emulator]`, `[outputs]` and
        `[cluster]` then take precedence over those that the folder recorded.
    ending : str, optional
        Why the driver that made this object returned.

    Examples
    --------
    >>> study = campaign.open("study.toml")
    >>> study.folder.name, list(study.inputs)
    ('study.campaign', ['width', 'span'])
    """

    def __init__(self, folder: Path, file: Path | None = None, ending: str | None = None) -> None:
        self.folder, self.file = folder, file
        self._layout, self._ending = Layout(folder), ending
        self._from_python: Spec | None = None  # only the caller of `run` has its callables

    def __repr__(self) -> str:
        status = self.status()
        return (
            f"<Study {self.folder.name}: {', '.join(self.outputs) or 'no output yet'} of "
            f"{', '.join(self.inputs)}; {count(status.points, 'point')}, {status.done:,} of "
            f"{count(status.planned, 'run')} done, {status.failed:,} failed>"
        )

    def _repr_html_(self) -> str:
        from campaign._study.frames import summary

        return html_table([repr(self).strip("<>")], summary(self._snapshot()))

    @property
    def ending(self) -> str | None:
        """Why `run` returned: "finished", "stopped", "out of time" or "detached"; else None."""
        return self._ending

    @property
    def inputs(self) -> dict[str, NDArray[Any]]:
        """The design: for each input's name, an array of its values at the N points."""
        return read_plan(self._layout).columns

    @property
    def outputs(self) -> list[str]:
        """The outputs' names. A function's are known once its first run has succeeded."""
        return self._snapshot().outputs

    def samples(self, output: str | None = None) -> NDArray[np.float64]:
        """Read every run's value of one output.

        Parameters
        ----------
        output : str, optional
            The output's name. It may be left out if there is only one.

        Returns
        -------
        numpy.ndarray
            Shape (points, replicates), with a last axis for a stream's samples or a curve's steps.
            It is NaN where a run is pending or failed, or is outside a `valid` range.

        Examples
        --------
        >>> study.samples("margin").shape
        (40, 200)
        """
        snapshot = self._snapshot()
        if not snapshot.outputs:  # a function names its outputs when its first run ends
            return np.full(snapshot.plan.shape, np.nan)
        return snapshot.values(choose_output(self.folder, snapshot.outputs, output))

    def coordinates(self, output: str | None = None) -> NDArray[np.float64]:
        """Read where a curve's steps lie.

        Parameters
        ----------
        output : str, optional
            The curve's name. It may be left out if there is only one.

        Returns
        -------
        numpy.ndarray
            The coordinate of each step, along the last axis of `samples`.

        Examples
        --------
        >>> rows = [[1, 20, 31, 35], [2, 20, 42, 50]]
        >>> np.savetxt("heat.csv", rows, "%g", ",", header="power,T_0,T_30,T_60", comments="")
        >>> heat = campaign.import_runs("heat.csv", "T", "heat.campaign", along="time")
        >>> campaign.open(heat.folder).coordinates("T")
        array([ 0., 30., 60.])
        """
        snapshot = self._snapshot()
        if not snapshot.curves or (output in snapshot.outputs and output not in snapshot.curves):
            what = f"`{output}` is" if output else f"{self.folder} has"
            raise CampaignError(f"{what} no curve. A curve has `along` under [outputs].")
        return snapshot.curve(choose_output(self.folder, list(snapshot.curves), output)).coordinates

    def to_dataframe(self) -> Any:
        """Give the finished runs, failed ones included, as `export_runs` writes them.

        Returns
        -------
        pandas.DataFrame
            A row for each run: its point, replicate, inputs, outputs, seed, status, duration and
            cause of failure. A stream or a curve has a column for each sample or step.

        Examples
        --------
        >>> study.to_dataframe().shape
        (8000, 9)
        """
        from campaign._study.frames import to_dataframe

        return to_dataframe(self._snapshot())

    def to_xarray(self) -> Any:
        """Give every run in the layout of `samples.zarr`. This alone needs xarray.

        Returns
        -------
        xarray.Dataset
            The inputs by point, and the outputs and records by point and replicate.

        Examples
        --------
        >>> study.to_xarray()["margin"].dims
        ('point', 'replicate')
        """
        from campaign._study.frames import to_xarray

        return to_xarray(self._snapshot())

    def status(self) -> Status:
        """Count the runs that are done, failed and pending.

        Returns
        -------
        Status
            The counts, the rate of progress and the causes of failure.

        Examples
        --------
        >>> status = study.status()
        >>> status.done, status.failed, status.pending
        (8000, 0, 0)
        """
        return read_status(self._layout, self.file)

    def runs(self, limit: int | None = None) -> list[Run]:
        """List the runs, with where and when each one ran.

        Parameters
        ----------
        limit : int, optional
            The most runs to list of those that are queued, and of those that have ended.

        Returns
        -------
        list of Run
            The runs in progress, then the queued ones, then those that ended, the latest first.
            Pending runs that nothing is about to start are left out.

        Examples
        --------
        >>> [run.state for run in study.runs(limit=2)]
        ['done', 'done']
        """
        if limit is not None and limit < 0:
            raise CampaignError(f"`limit` must be 0 or more, got {limit}.")
        return Activity(self._layout).runs(limit)

    def failures(self) -> list[Failure]:
        """List the failed runs.

        Returns
        -------
        list of Failure
            Each one's point, replicate, cause and log. Logs are kept for the first 100 failures
            of each cause, and are empty for the rest.

        Examples
        --------
        >>> study.failures()
        []
        """
        return failed_runs(self._snapshot())

    def emulator(self, output: str | None = None) -> "Emulator":
        """Load an output's saved emulator.

        Parameters
        ----------
        output : str, optional
            The output's name. It may be left out if there is only one.

        Returns
        -------
        emulators.Emulator
            The emulator of the latest fit with the campaign file's method.

        Warns
        -----
        CampaignWarning
            If runs have finished, or the output's definition has changed, since that fit.

        Examples
        --------
        >>> law = study.emulator("margin").predict({"width": 30, "span": 400})
        >>> bool(law.mean() > 0)
        True
        """
        import emulators

        if output is None or not self._layout.emulator(Path(output).name).is_file():
            output = choose_output(self.folder, self.outputs, output)
        path = self._layout.emulator(Path(output).name)
        declared = declared_outputs(self._layout, self.file)
        if output in curves_among(declared):
            raise CampaignError(curve_fault(output))
        if not path.is_file():
            raise CampaignError(
                f"`{output}` has no emulator yet. Use `campaign fit {self.folder}`."
            )
        emulator = emulators.load(path)
        parser = definition(output, declared, read_manifest(self._layout).parsers)
        if stale := staleness(emulator, self.status().done, parser):
            newer = stale.newer_runs
            what = count(newer, "run") if newer else "its definition under [outputs]"
            cure = f"Use `campaign fit {self.folder}`."
            message = f"The emulator of `{output}` is older than {what}. {cure}"
            warnings.warn(message, CampaignWarning, stacklevel=2)
        return emulator

    def joint(self) -> "JointEmulator":
        """Get the emulator of whole runs: the joint law of all outputs but streams.

        It is fitted on first use and kept, and is fitted again once runs have been added or an
        output's definition has changed.

        Returns
        -------
        emulators.JointEmulator
            The emulator. For each output that is a number, it holds the one that `emulator` gives.

        Examples
        --------
        >>> law = study.joint().predict({"width": 30, "span": 400})
        >>> bool(law.of("margin / width").median() > 0)
        True
        """
        from campaign._emulate.joint import current_joint

        return current_joint(self)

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
        """Fit emulators to the runs so far.

        They replace the saved ones only if the method and options are the campaign file's.

        Parameters
        ----------
        output : str, optional
            The output to fit. By default, all of them.
        method : str, optional
            A method of `emulators.fit`. By default, the campaign file's.
        workers : int, optional
            The number of local workers, or the most batch jobs at once.
        scheduler : str, optional
            The address of a running Dask scheduler to use.
        cluster : str or path, optional
            A site file, whose `[cluster]` section replaces the campaign file's.
        client : distributed.Client, optional
            Your own client of a Dask cluster to use. It is left open.
        **options
            The method's own options, as in `emulators.fit`.

        Returns
        -------
        dict of str to emulators.Emulator
            The new emulators, by output. That of a curve is the `joint` one.

        Examples
        --------
        >>> study.fit()["margin"].info["method"]
        'auto'
        """
        from campaign._cluster.choosing import ClusterOptions
        from campaign._emulate.fit_all import fit_all
        from campaign._emulate.fitting import fitting_cluster

        with fitting_cluster(self, ClusterOptions(workers, scheduler, cluster, client)) as pool:
            return fit_all(self, pool, output, method, options)

    def replay(self, point: int, replicate: int) -> "Replay":
        """Repeat one run on this machine, and keep its folder. The stored samples do not change.

        Parameters
        ----------
        point, replicate : int
            The run's design point and replicate, both counted from 0.

        Returns
        -------
        Replay
            The run's outcome, and whether it equals the stored one.

        Examples
        --------
        >>> study.replay(3, 0).same
        True
        """
        from campaign._study.replay import replay

        return replay(self, spec_of(self), point, replicate)

    def stop(self, *, now: bool = False) -> bool:
        """Ask the campaign's driver and its batch jobs, on any host, to start no more runs.

        Parameters
        ----------
        now : bool, default False
            End the runs in progress too, instead of letting them finish.

        Returns
        -------
        bool
            Whether a driver or a batch job was running.

        Examples
        --------
        >>> study.stop()
        False
        """
        from campaign._cluster.jobs.control import stop_jobs
        from campaign._driver.control import NOW

        running = current_holder(self._layout.lease) is not None
        if running:
            write_atomically(self._layout.stop, NOW if now else b"")
        return stop_jobs(self._layout, now=now) or running

    def _snapshot(self) -> "Snapshot":
        return judged_snapshot(self._layout, self.file)


def study_of(spec: Spec, folder: Path, ending: str | None = None) -> Study:
    """The study that a driver of this definition leaves."""
    study = Study(folder, ending=ending)
    study._from_python = spec if spec.captured else None
    return study


def spec_of(study: Study) -> Spec:
    """That of the study's file, or else the recorded one, with any callables that it was given."""
    if study.file:
        return read_spec(study.file)
    spec, given = recorded_spec(Layout(study.folder)), study._from_python
    return (
        replace(spec, base=given.base, captured=given.captured) if given and not spec.path else spec
    )


def as_study(study: Study | StrPath) -> Study:
    """The study itself, or the one at a path."""
    return study if isinstance(study, Study) else open(study)
