"""`run` and `resume`."""

import contextlib
import logging
import os
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Any, TypedDict, Unpack

from campaign._cluster.base import Cluster
from campaign._cluster.batch_workers import BatchWorkers
from campaign._cluster.choosing import choose_cluster, site_table
from campaign._driver.control import Control, obeying_signals
from campaign._driver.driver import Driver, driving, run_size
from campaign._driver.feeding import Ending
from campaign._driver.progress import showing_progress
from campaign._emulate.fitting import fit_outputs
from campaign._spec.reading import Spec, make_spec, read_spec
from campaign._store.layout import Layout, folder_of
from campaign._store.recorded import recorded_spec
from campaign._study.study import Study
from campaign._util.errors import CampaignError

if TYPE_CHECKING:
    from distributed import Client

StrPath = str | os.PathLike[str]

_log = logging.getLogger("campaign")


class ClusterOptions(TypedDict, total=False):
    workers: int | None
    scheduler: str | None
    cluster: StrPath | None
    client: "Client | None"
    accept_change: bool


class Options(ClusterOptions, total=False):
    retry_failed: bool
    redo_unparsed: bool
    fit: bool
    progress: bool


def run(file: StrPath, *, dir: StrPath | None = None, **options: Unpack[Options]) -> Study:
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
    return _finish(*located(Path(file), dir), **options)


def resume(study: StrPath, **options: Unpack[Options]) -> Study:
    """Finish the plan that a folder recorded, whatever its file says. The options are `run`'s."""
    folder = folder_of(Path(study))
    return _finish(recorded_spec(Layout(folder)), folder, **options)


def located(path: Path, folder: StrPath | None) -> tuple[Spec, Path]:
    """The campaign file and its folder. Given a folder, the file is as the folder recorded it."""
    if path.is_dir() and Layout(path).manifest.exists() and folder is None:
        return recorded_spec(Layout(path.absolute())), path.absolute()
    return read_spec(path), Path(folder).absolute() if folder else folder_of(path)


def with_site(
    spec: Spec, workers: int | None, scheduler: str | None, site_file: StrPath | None
) -> Spec:
    table = site_table(spec.source.get("cluster", {}), workers, scheduler, site_file)
    return replace(make_spec(spec.path, {**spec.source, "cluster": table}), recorded=spec.recorded)


@contextlib.contextmanager
def driver_and_cluster(
    spec: Spec,
    folder: Path,
    *,
    workers: int | None = None,
    scheduler: str | None = None,
    cluster: StrPath | None = None,
    client: "Client | None" = None,
    accept_change: bool = False,
) -> Iterator[tuple[Driver, Cluster]]:
    """The held campaign, and a cluster that starts when it is first given work."""
    site = with_site(spec, workers, scheduler, cluster).sections.cluster
    pool = choose_cluster(site, spec.base, Layout(folder).cluster, run_size(spec), client)
    if site.scheduler is None and client is None:
        pool.capacity(run_size(spec))  # refuse before a folder is made
    # A site file is recorded for `resume`, unless it names a scheduler, which may not last.
    recorded = spec if site.scheduler else with_site(spec, None, None, cluster)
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


def job_script(spec: Spec, folder: Path, workers: int | None, site_file: StrPath | None) -> str:
    site = with_site(spec, workers, None, site_file).sections.cluster
    cluster = choose_cluster(site, spec.base, Layout(folder).cluster, run_size(spec))
    if not isinstance(cluster, BatchWorkers):
        raise CampaignError(
            f"{spec.path} submits no batch jobs, so there is no job script. "
            "Set [cluster] kind, or use `campaign check --no-run` to see one run's input."
        )
    cluster.capacity(run_size(spec))
    return cluster.script()


def _finish(
    spec: Spec,
    folder: Path,
    *,
    retry_failed: bool = False,
    redo_unparsed: bool = False,
    fit: bool = True,
    progress: bool = True,
    **options: Any,
) -> Study:
    study = Study(folder)
    with driver_and_cluster(spec, folder, **options) as (driver, cluster):
        todo = driver.todo(retry_failed=retry_failed, redo_unparsed=redo_unparsed)
        study._ending = drive(driver, cluster, todo, progress=progress)
        if fit and study._ending == "finished" and driver.writer.tally.done.any():
            fit_outputs(study, cluster)
    return study
