"""`run` and `resume`."""

import contextlib
import logging
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Any

from campaign._cluster.base import Cluster
from campaign._cluster.batch_workers import BatchWorkers
from campaign._cluster.choosing import ClusterOptions, choose_cluster
from campaign._driver.control import Control, obeying_signals
from campaign._driver.driver import Driver, driving, run_size
from campaign._driver.feeding import Ending
from campaign._driver.progress import showing_progress
from campaign._emulate.fitting import fit_outputs
from campaign._spec.reading import Spec, make_spec, read_spec
from campaign._store.layout import Layout, folder_of
from campaign._store.recorded import recorded_spec
from campaign._study.study import StrPath, Study
from campaign._study.study import open as open_study
from campaign._util.errors import CampaignError

if TYPE_CHECKING:
    from distributed import Client

_log = logging.getLogger("campaign")


def run(
    file: StrPath,
    *,
    dir: StrPath | None = None,
    workers: int | None = None,
    scheduler: str | None = None,
    cluster: StrPath | None = None,
    client: "Client | None" = None,
    accept_change: bool = False,
    retry_failed: bool = False,
    redo_unparsed: bool = False,
    fit: bool = True,
    progress: bool = True,
) -> Study:
    """Do every run of a campaign file that is missing, then fit. So it starts, resumes and extends.

    dir:           the campaign folder; by default, beside the file.
    workers:       how many local workers, or at most how many batch jobs.
    scheduler:     the address of a Dask cluster to join; or `client`, your own client of one.
    cluster:       a site file, whose `[cluster]` replaces the campaign file's.
    retry_failed:  repeat the failed runs.
    redo_unparsed: repeat the runs that lack an output since `[outputs]` changed.
    accept_change: go on although the simulator has changed, and record that.
    fit, progress: false to fit nothing, or to print no progress.

    Failed runs raise nothing; see `study.status()`. Ctrl-C saves what is done, then raises.
    """
    spec, folder = located(Path(file), dir)
    where = ClusterOptions(workers, scheduler, cluster, client)
    with driver_and_cluster(spec, folder, where, accept_change=accept_change) as (driver, pool):
        todo = driver.todo(retry_failed=retry_failed, redo_unparsed=redo_unparsed)
        study = Study(folder, ending=drive(driver, pool, todo, progress=progress))
        if fit and study.ending == "finished" and driver.writer.tally.done.any():
            fit_outputs(study, pool)
    return study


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
) -> Study:
    """Finish the plan that a folder recorded, whatever its file says. The options are `run`'s."""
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
    )


def located(path: Path, folder: StrPath | None) -> tuple[Spec, Path]:
    """The campaign file and its folder. Given a folder, the file is as the folder recorded it."""
    if path.is_dir() and Layout(path).manifest.exists() and folder is None:
        return recorded_spec(Layout(path.absolute())), path.absolute()
    return read_spec(path), Path(folder).absolute() if folder else folder_of(path)


def with_site(spec: Spec, where: ClusterOptions) -> Spec:
    """The definition, with the caller's options in its `[cluster]`."""
    table = where.applied_to(spec.source.get("cluster", {}))
    return replace(
        make_spec({**spec.source, "cluster": table}, spec.base, spec.path), recorded=spec.recorded
    )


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


def drive(driver: Driver, cluster: Cluster, todo: Any = None, *, progress: bool = True) -> Ending:
    """`driver.run` at a terminal: it shows progress, obeys signals, and raises if interrupted."""
    control = Control()
    with showing_progress(progress) as control.on_progress, obeying_signals(control):
        ending = driver.run(cluster, control, todo)
    if ending == "interrupted" or control.at_once:
        raise KeyboardInterrupt
    if ending == "out of time":
        _log.warning(
            "Too little of this job's walltime is left for another run. Resume in a new job."
        )
    return ending


def job_script(spec: Spec, folder: Path, where: ClusterOptions) -> str:
    """The script that each worker's batch job would be submitted with."""
    cluster = cluster_for(spec, folder, where)
    if not isinstance(cluster, BatchWorkers):
        raise CampaignError(
            f"{spec.origin} submits no batch jobs, so there is no job script. "
            "Set [cluster] kind, or use `campaign check --no-run` to see one run's input."
        )
    return cluster.script()
