"""`check`: try a campaign file with one run."""

import contextlib
import shlex
import warnings
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from campaign._cluster.base import Cluster
from campaign._cluster.choosing import ClusterOptions
from campaign._driver.backlog import make_batch
from campaign._driver.driver import Driver, run_size
from campaign._driver.fields import check_fields
from campaign._driver.reparsing import lacking
from campaign._driver.simulator import Simulator, make_simulator
from campaign._driver.spec_checks import check_spec
from campaign._driver.stop_rules import too_long
from campaign._plan.plan import Plan
from campaign._plan.planning import plan_for
from campaign._simulate.command import Template, command_line, fill, shape_values
from campaign._simulate.messages import SimulatorSpec
from campaign._simulate.supervisor_client import SupervisorClient
from campaign._spec.reading import Spec
from campaign._store.curves import as_lists
from campaign._store.failures import read_failures
from campaign._store.layout import Layout, run_name
from campaign._store.results import DONE, PENDING
from campaign._store.snapshot import Snapshot
from campaign._study.run import cluster_for, drive, driver_and_cluster, located, with_site
from campaign._study.study import StrPath
from campaign._util.errors import CampaignWarning

if TYPE_CHECKING:
    from distributed import Client

_LONG_SECONDS = 1800


@dataclass(frozen=True)
class Check:
    """The result of `check`: the input of the campaign's first run, and its outcome if it was run.

    Attributes
    ----------
    points, runs : int
        The number of design points, and of runs, in the plan.
    point : int
        The design point that was tried. The run is its replicate 0.
    inputs : dict
        The run's inputs and draws, by name.
    seed : int
        The run's seed.
    call : str
        The command line, or the function call.
    templates : dict of str to str
        The text of each template, filled in for this run.
    outputs : dict
        The run's outputs, by name. Empty if it failed or was not run.
    cause : str or None
        Why the run failed, if it did.
    log : str
        The end of what a failed run printed.
    folder : pathlib.Path or None
        The run's working folder, if it had one.
    seconds : float or None
        How long the run took.
    core_hours, seconds_left : float or None
        The estimated cost of the pending runs, and their wall time.
    at_once : int or None
        How many runs the cluster can do at the same time.
    ranks, threads, nodes, gpus : int
        What one run is given: its MPI ranks, the threads of each, its nodes and the GPUs on each.
    advice : str or None
        How runs of this length or width would better be done.
    """

    points: int
    runs: int
    point: int
    inputs: dict[str, Any]
    seed: int
    call: str
    templates: dict[str, str]
    outputs: dict[str, Any] = field(default_factory=dict)
    cause: str | None = None
    log: str = ""
    folder: Path | None = None
    seconds: float | None = None
    core_hours: float | None = None
    seconds_left: float | None = None
    at_once: int | None = None
    ranks: int = 1
    threads: int = 1
    nodes: int = 1
    gpus: int = 0
    advice: str | None = None


def check(
    file: StrPath,
    *,
    run: bool = True,
    dir: StrPath | None = None,
    workers: int | None = None,
    scheduler: str | None = None,
    cluster: StrPath | None = None,
    client: "Client | None" = None,
    accept_change: bool = False,
    on_input: Callable[[Check], None] = lambda _: None,
) -> Check:
    """Validate a campaign file, then do its first run on its cluster and store the result.

    Parameters
    ----------
    file : str or path
        The campaign file.
    run : bool, default True
        If false, only validate the file and prepare the run's input.
    dir : str or path, optional
        The campaign folder. By default `study.toml` uses `study.campaign`, beside it.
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
    on_input : callable, optional
        Called before the run starts, with a `Check` that holds its input.

    Returns
    -------
    Check
        The run's input and outcome. A failed run raises no error, but sets `Check.cause`.

    Examples
    --------
    >>> result = campaign.check("study.toml", run=False)
    >>> result.points, result.runs
    (40, 8000)
    """
    spec, folder = located(Path(file), dir)
    where = ClusterOptions(workers, scheduler, cluster, client)
    if not run:
        simulator = make_simulator(spec, Layout(folder))
        check_spec(spec, simulator.spec)
        site, pool = with_site(spec, where).sections.cluster, cluster_for(spec, folder, where)
        if fault := too_long(simulator.spec, pool.walltime):
            raise fault
        plan = plan_for(spec)
        check_fields(spec, simulator, plan)
        if site.kind == "local" and not site.scheduler:  # other hosts may have other packages
            _try_loading(spec, simulator, plan)
        on_input(preview := _preview(spec, simulator, plan))
        return replace(preview, advice=_advice(simulator.spec, pool, simulator.spec.timeout))
    with driver_and_cluster(spec, folder, where, accept_change=accept_change) as (driver, pool):
        on_input(preview := _preview(spec, driver.simulator, driver.writer.plan))
        at_once = pool.capacity(run_size(spec))
        pool.use_one_worker()
        if accept_change or not _has_kept_files(driver, preview.point):
            _run_first(driver, pool, preview.point)
        result = _with_outcome(preview, driver, at_once)
        return replace(result, advice=_advice(driver.simulator.spec, pool, result.seconds))


def _advice(simulator: SimulatorSpec, cluster: Cluster, seconds: float | None) -> str | None:
    """Recommend batch jobs, if losing the runs in progress with the driver would be costly."""
    is_long = (seconds or 0) >= min(_LONG_SECONDS, cluster.walltime / 4)
    if cluster.job_site or not (is_long or simulator.restart or simulator.shape.nodes > 1):
        return None
    return (
        "These runs may be long, and Dask workers end them if the driver dies. On Slurm, PBS, LSF "
        'or SGE, `mode = "jobs"` under [cluster] lets them go on with no driver.'
    )


def _preview(spec: Spec, simulator: Simulator, plan: Plan) -> Check:
    sim_spec, point = simulator.spec, int(np.flatnonzero(plan.asked)[0])
    batch = make_batch(spec, simulator, plan, np.array([point]), np.array([0]))
    inputs, seed = batch.arguments()[0], int(batch.seed[0])
    values = shape_values(sim_spec) | inputs | {"seed": seed, "point": point, "replicate": 0}
    words = command_line(sim_spec, values)
    call = words[-1] if isinstance(sim_spec.command, str) else shlex.join(words)
    if sim_spec.function:
        arguments = ", ".join(f"{name}={value!r}" for name, value in inputs.items())
        call = f"{sim_spec.function}({arguments})"
    texts = {name: fill(Template(path).text, values) for name, path in sim_spec.templates.items()}
    readable = {name: text.encode(errors="replace").decode() for name, text in texts.items()}
    points, runs = int(np.count_nonzero(plan.wanted)), int(plan.wanted.sum())
    shape = sim_spec.shape
    sizes: dict[str, Any] = {
        key: getattr(shape, key) for key in ("ranks", "threads", "nodes", "gpus")
    }
    return Check(points, runs, point, inputs, seed, call, readable, **sizes)


def _try_loading(spec: Spec, simulator: Simulator, plan: Plan) -> None:
    """Load the user's code, by giving a supervisor an empty batch."""
    none = np.zeros(0, np.int64)
    with contextlib.closing(SupervisorClient(simulator.spec)) as supervisor:
        report = supervisor.run(make_batch(spec, simulator, plan, none, none))
    if report.fault:
        raise report.fault
    for warning in report.warnings:
        warnings.warn(warning, CampaignWarning, stacklevel=3)


def _has_kept_files(driver: Driver, point: int) -> bool:
    """Whether the run's kept files can be parsed again, so that it need not be repeated."""
    outcomes, packed = driver.writer.outcomes, driver.writer.layout.packed
    code = int(outcomes.codes[point, 0])
    ended = code == DONE or bool(outcomes.unreadable(code))
    kept = (packed / f"{run_name(point, 0)}.zip").exists()
    return ended and kept and bool(driver.simulator.spec.command)


def _run_first(driver: Driver, cluster: Cluster, point: int) -> None:
    writer = driver.writer
    snapshot = Snapshot(writer.layout)
    unparsed = any(lacking(snapshot, name)[point, 0] for name in snapshot.stored_outputs)
    if writer.outcomes.codes[point, 0] == DONE and not unparsed:
        return
    is_first = not writer.tally.done.any()
    todo = np.zeros(writer.plan.shape, bool)
    todo[point, 0] = True
    simulator = replace(driver.simulator, spec=replace(driver.simulator.spec, keep_folders=True))
    trial = replace(driver, simulator=simulator, expects_failures=True)
    drive(trial, cluster, todo, progress=False)
    writer.set_manifest(replace(writer.manifest, only_checked=is_first))


def _with_outcome(preview: Check, driver: Driver, at_once: int) -> Check:
    layout, run = driver.writer.layout, (preview.point, 0)
    snapshot = Snapshot(layout)
    code = int(snapshot.outcomes.codes[run])
    if code == PENDING:
        return replace(preview, cause="it was stopped before it ended")
    folder = (layout.runs if code == DONE else layout.failed) / run_name(*run)
    seconds = float(snapshot.record("duration")[run])
    preview = replace(preview, seconds=seconds, folder=folder if folder.is_dir() else None)
    if code != DONE:
        failure = read_failures(layout).get(run)
        log = failure.log if failure else ""
        return replace(preview, cause=snapshot.outcomes.cause(code), log=log)
    if unread := [name for name in snapshot.stored_outputs if lacking(snapshot, name)[run]]:
        cure = f"`campaign replay` of point {preview.point}, replicate 0 shows why"
        return replace(preview, cause=f"`{unread[0]}` cannot be read; {cure}")
    pending = driver.writer.tally.pending
    return replace(
        preview,
        outputs={name: _as_python(snapshot, name, run) for name in snapshot.outputs},
        core_hours=pending * seconds * driver.simulator.spec.cores / 3600,
        seconds_left=-(-pending // at_once) * seconds,
        at_once=at_once,
    )


def _as_python(snapshot: Snapshot, name: str, run: tuple[int, int]) -> Any:
    if name in snapshot.curves:
        curve = snapshot.curve(name)
        return as_lists(curve.coordinates, curve.values[run])
    value = snapshot.of_run(name, *run)
    return value[~np.isnan(value)].tolist() if value.ndim else float(value)
