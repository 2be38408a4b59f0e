"""`run` and `resume`."""

import contextlib
import logging
import os
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, replace
from pathlib import Path
from typing import TYPE_CHECKING, Any

from campaign._cluster.base import Cluster
from campaign._cluster.batch_workers import BatchWorkers
from campaign._cluster.choosing import ClusterOptions, choose_cluster
from campaign._cluster.jobs.cluster import run_job_script
from campaign._driver.control import Control, obeying_signals
from campaign._driver.driver import Driver, driving, run_size
from campaign._driver.loop import Ending
from campaign._driver.progress import showing_progress
from campaign._driver.reconcile import simulator_changes
from campaign._driver.repeats import warn_of_repeats
from campaign._driver.simulator import make_simulator
from campaign._emulate.fit_all import fit_all
from campaign._spec.reading import Spec, make_spec, read_spec
from campaign._store.layout import Layout, folder_of
from campaign._store.manifest import read_manifest, recorded_spec
from campaign._store.snapshot import Snapshot
from campaign._store.tally import Tally
from campaign._store.writer import writing
from campaign._study.detach import in_background
from campaign._study.study import StrPath, Study, study_of
from campaign._study.study import open as open_study
from campaign._util.errors import CampaignError

if TYPE_CHECKING:
    from distributed import Client

Section = Mapping[str, Any] | None

_SECTIONS = (
    "inputs",
    "design",
    "simulator",
    "outputs",
    "parameters",
    "correlations",
    "draws",
    "emulator",
)
_SIZES = ("points", "replicates", "seed")

_log = logging.getLogger("campaign")


def run(
    file: StrPath | Callable[..., Any],
    *,
    inputs: Section = None,
    points: int | None = None,
    replicates: int | None = None,
    seed: int | None = None,
    design: Section = None,
    simulator: Section = None,
    outputs: Section = None,
    parameters: Section = None,
    correlations: Mapping[Any, Any] | None = None,
    draws: Section = None,
    emulator: Section = None,
    dir: StrPath | None = None,
    workers: int | None = None,
    scheduler: str | None = None,
    cluster: StrPath | Section = None,
    client: "Client | None" = None,
    accept_change: bool = False,
    retry_failed: bool = False,
    redo_unparsed: bool = False,
    fit: bool = True,
    progress: bool = True,
    detach: bool = False,
) -> Study:
    """Do every run of a campaign that is missing, then fit its emulators.

    The same call starts, resumes and extends a campaign. Ctrl-C saves the finished runs, then
    raises `KeyboardInterrupt`.

    Parameters
    ----------
    file : str, path or callable
        The campaign file. Or the simulator itself, called as a file's ``function`` is; the
        arguments from `inputs` to `emulator` then stand for the file.
    inputs : dict, optional
        By name: ``(low, high)``, a list of choices, a frozen SciPy distribution, or a dict with
        the keys of an entry under ``[inputs]``.
    points, replicates, seed : int, optional
        The design's points, the runs at each (1 by default), and its seed (0 by default).
    design, simulator, outputs, parameters, correlations, draws, emulator : dict, optional
        The rest of the sections with those names. A design's ``constraint`` may be a callable.
    dir : str or path, optional
        The campaign folder. By default `study.toml` uses `study.campaign`, beside it, and a
        function `f` uses `f.campaign`.
    workers : int, optional
        The number of local workers, or the most batch jobs at once.
    scheduler : str, optional
        The address of a running Dask scheduler to use.
    cluster : str, path or dict, optional
        A site file or a dict, which replaces the campaign file's `[cluster]` section.
    client : distributed.Client, optional
        Your own client of a Dask cluster to use. It is left open.
    accept_change : bool, default False
        Go on although the simulator has changed since the stored runs, and record the change.
    retry_failed : bool, default False
        Repeat the failed runs.
    redo_unparsed : bool, default False
        Repeat the good runs that lack an output since `[outputs]` changed.
    fit : bool, default True
        Fit an emulator of each output when the runs have ended.
    progress : bool, default True
        Show progress on standard error.
    detach : bool, default False
        Return once the work is under way. With ``mode = "jobs"``, the jobs go on alone, and a
        later call fits. Otherwise a driver stays in the background, and survives a logout.

    Returns
    -------
    Study
        The campaign. Failed runs raise no error; `Study.status` counts them.

    Raises
    ------
    CampaignError
        If the file is invalid, or the simulator has changed since the stored runs.
    StoppedError
        If the campaign cannot go on, as when all its first runs fail. Finished runs are kept.

    Examples
    --------
    >>> study = campaign.run("study.toml", fit=False, progress=False)
    >>> study.status().done
    8000
    >>> def wear(gap, rng):
    ...     return gap**2 + rng.normal(0, 0.1)
    >>> campaign.run(wear, inputs={"gap": (0, 1)}, points=10, fit=False, progress=False).outputs
    ['y']
    """
    given = {name: value for name, value in locals().items() if value is not None}
    sections = {name: given[name] for name in _SECTIONS if name in given}
    sizes = {name: given[name] for name in _SIZES if name in given}
    if callable(file):
        from campaign._spec.keywords import spec_of_callable

        spec = spec_of_callable(file, sections, sizes)
        folder = Path(dir or f"{spec.captured['function'].name}.campaign").absolute()
    elif not isinstance(file, str | os.PathLike):
        raise CampaignError(f"Give a campaign file or a function; got {type(file).__name__}.")
    elif stray := [*sections, *sizes]:
        raise CampaignError(f"{stray[0]}= goes with a function. For a file, put it in {file}.")
    elif (
        dir is None and not accept_change and _is_whole_once_repaired(Layout(Path(file).absolute()))
    ):
        return Study(Path(file).absolute(), ending="finished")
    else:
        spec, folder = located(Path(file), dir)
    if isinstance(cluster, Mapping):
        spec, cluster = _with_cluster(spec, dict(cluster)), None
    where = ClusterOptions(workers, scheduler, cluster, client)
    request = _Request(spec, folder, where, accept_change, retry_failed, redo_unparsed, fit)
    if not detach or cluster_for(spec, folder, where).job_site:
        return request.carry_out(Control(detach=detach), progress=progress)
    if client is not None:
        raise CampaignError(
            "A detached driver cannot share your `client`. Pass its address as `scheduler`."
        )
    with driver_and_cluster(spec, folder, where, accept_change=accept_change):
        pass  # so that errors and warnings about the file are shown here
    in_background(request.carry_out_detached, Layout(folder).cluster / "driver.log")
    return study_of(spec, folder, "detached")


@dataclass(frozen=True)
class _Request:
    """The arguments of `run`, in a form that another process can be given."""

    spec: Spec
    folder: Path
    where: ClusterOptions
    accept_change: bool
    retry_failed: bool
    redo_unparsed: bool
    fit: bool

    def carry_out(self, control: Control, *, progress: bool) -> Study:
        arguments = self.spec, self.folder, self.where
        with driver_and_cluster(*arguments, accept_change=self.accept_change) as (driver, pool):
            todo = driver.todo(retry_failed=self.retry_failed, redo_unparsed=self.redo_unparsed)
            ending = drive(driver, pool, todo, progress=progress, control=control)
            study = study_of(self.spec, self.folder, ending)
            warn_of_repeats(self.spec, driver.writer)
            if self.fit and ending == "finished" and driver.writer.tally.done.any():
                control.on_progress(driver.writer.tally, 0)
                fit_all(study, pool)
        return study

    def carry_out_detached(self, under_way: Callable[[], None]) -> None:
        self.carry_out(Control(on_progress=lambda tally, slots: under_way()), progress=True)


def resume(
    study: StrPath,
    *,
    workers: int | None = None,
    scheduler: str | None = None,
    cluster: StrPath | None = None,
    client: "Client | None" = None,
    accept_change: bool = False,
    retry_failed: bool = False,
    redo_unparsed: bool = False,
    fit: bool = True,
    progress: bool = True,
    detach: bool = False,
) -> Study:
    """Finish the plan that a campaign folder recorded, ignoring later edits to its file.

    Parameters
    ----------
    study : str or path
        The campaign folder, or the campaign file beside it.
    workers : int, optional
        The number of local workers, or the most batch jobs at once.
    scheduler : str, optional
        The address of a running Dask scheduler to use.
    cluster : str or path, optional
        A site file, whose `[cluster]` section replaces the campaign file's.
    client : distributed.Client, optional
        Your own client of a Dask cluster to use. It is left open.
    accept_change : bool, default False
        Go on although the simulator has changed since the stored runs, and record the change.
    retry_failed : bool, default False
        Repeat the failed runs.
    redo_unparsed : bool, default False
        Repeat the good runs that lack an output since `[outputs]` changed.
    fit : bool, default True
        Fit an emulator of each output when the runs have ended.
    progress : bool, default True
        Show progress on standard error.
    detach : bool, default False
        Return once the work is under way. With ``mode = "jobs"``, the jobs go on alone, and a
        later call fits. Otherwise a driver stays in the background, and survives a logout.

    Returns
    -------
    Study
        The campaign. Failed runs raise no error; `Study.status` counts them.

    Examples
    --------
    >>> campaign.resume("study.campaign", fit=False, progress=False).ending
    'finished'
    """
    return run(
        open_study(study).folder,
        workers=workers,
        scheduler=scheduler,
        cluster=cluster,
        client=client,
        accept_change=accept_change,
        retry_failed=retry_failed,
        redo_unparsed=redo_unparsed,
        fit=fit,
        progress=progress,
        detach=detach,
    )


def _is_whole_once_repaired(layout: Layout) -> bool:
    """Repair a damaged folder whose simulator has changed, is out of reach or never was."""
    if not layout.has_campaign or _has_simulator(layout) or not Snapshot(layout).is_damaged():
        return False
    with writing(layout.root) as writer:
        return not writer.tally.pending and not writer.manifest.unparsed


def _has_simulator(layout: Layout) -> bool:
    try:
        return not simulator_changes(
            read_manifest(layout), make_simulator(recorded_spec(layout), layout)
        )
    except CampaignError:
        return False


def located(path: Path, folder: StrPath | None) -> tuple[Spec, Path]:
    """A campaign's definition and folder. Given a folder, the definition that it recorded."""
    if path.is_dir() and Layout(path).has_campaign and folder is None:
        spec = recorded_spec(Layout(path.absolute()))
        spec.callable("function")  # refuse now what only the caller of `run` can do
        return spec, path.absolute()
    return read_spec(path), Path(folder).absolute() if folder else folder_of(path)


def with_site(spec: Spec, where: ClusterOptions) -> Spec:
    """The definition, with the caller's options in its `[cluster]`."""
    return _with_cluster(spec, where.applied_to(spec.source.get("cluster", {})))


def _with_cluster(spec: Spec, table: dict[str, Any]) -> Spec:
    checked = make_spec({**spec.source, "cluster": table}, spec.base, spec.path)
    return replace(spec, sections=checked.sections, source=checked.source)


def cluster_for(spec: Spec, folder: Path, where: ClusterOptions) -> Cluster:
    """A cluster, not yet started. If Campaign starts its workers, one run must fit on them."""
    site = with_site(spec, where).sections.cluster
    cluster = choose_cluster(site, spec.base, Layout(folder).cluster, run_size(spec), where.client)
    if site.scheduler is None and where.client is None:
        cluster.capacity(run_size(spec))
    return cluster


@contextlib.contextmanager
def driver_and_cluster(
    spec: Spec, folder: Path, where: ClusterOptions, *, accept_change: bool = False
) -> Iterator[tuple[Driver, Cluster]]:
    """A driver that holds the folder, and a cluster that starts when it is first given work."""
    pool = cluster_for(spec, folder, where)  # first, so that a refusal leaves no folder behind
    # A site file is recorded for `resume`, unless it names a scheduler, which may not last.
    joins = with_site(spec, where).sections.cluster.scheduler
    recorded = spec if joins else with_site(spec, ClusterOptions(site_file=where.site_file))
    with driving(recorded, folder, accept_change=accept_change) as driver, pool:
        yield driver, pool


def drive(
    driver: Driver,
    cluster: Cluster,
    todo: Any = None,
    *,
    progress: bool = True,
    control: Control | None = None,
) -> Ending:
    """Call `driver.run` with a progress display and signal handlers. Raise if it is interrupted."""
    given = control or Control()
    with showing_progress(progress and not given.detach) as show:

        def on_progress(tally: Tally, slots: int) -> None:
            show(tally, slots)
            given.on_progress(tally, slots)

        with obeying_signals(control := replace(given, on_progress=on_progress)):
            ending = driver.run(cluster, control, todo)
    if ending == "interrupted" or control.at_once:
        raise KeyboardInterrupt
    if ending == "out of time":
        _log.warning(
            "Too little of this job's walltime is left for another run. Resume in a new job."
        )
    return ending


def job_script(spec: Spec, folder: Path, where: ClusterOptions) -> str:
    """The script that each batch job would be submitted with."""
    cluster = cluster_for(spec, folder, where)
    if cluster.job_site:
        return run_job_script(spec, cluster.job_site, Layout(folder))[0]
    if not isinstance(cluster, BatchWorkers):
        raise CampaignError(
            f"{spec.origin} submits no batch jobs, so there is no job script. "
            "Set [cluster] kind, or use `campaign check --no-run` to see one run's input."
        )
    return cluster.script()
