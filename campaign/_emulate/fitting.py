"""From a folder's samples to its emulators."""

import contextlib
import logging
import os
import shutil
import tempfile
import warnings
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

import emulators
from campaign._cluster.base import Cluster
from campaign._cluster.choosing import ClusterOptions, choose_cluster
from campaign._cluster.executor import ClusterExecutor
from campaign._emulate.current import StudyPaths, choose_output, curve_fault
from campaign._plan.plan import Plan
from campaign._spec.reading import distribution_tables, read_spec
from campaign._spec.sections import Site
from campaign._store.entries import Entries
from campaign._store.layout import Layout
from campaign._store.manifest import read_manifest
from campaign._store.results import DONE, FAILED
from campaign._store.snapshot import Snapshot
from campaign._store.validity import Range, judged_snapshot, valid_range
from campaign._util.durable import make_folder
from campaign._util.errors import CampaignError, CampaignWarning
from campaign._util.words import count

_SETTINGS = ("emulator", "outputs", "cluster", "inputs", "correlations")

_log = logging.getLogger("campaign")


@dataclass(frozen=True)
class Data:
    """One output's samples, as `emulators.fit` takes them. `points` are the rows that have any."""

    output: str
    x: dict[str, NDArray[Any]]
    y: NDArray[Any]
    inputs: dict[str, emulators.Input]
    bounds: tuple[float | None, float | None]
    points: NDArray[np.intp]
    runs: int
    extremes: list[float]
    valid: Range


def settings(study: StudyPaths) -> dict[str, Any]:
    """The sections that bear on a fit, from the campaign file or else from the folder."""
    manifest = read_manifest(Layout(study.folder))
    recorded = dict(manifest.source or {}, outputs=manifest.outputs, emulator=manifest.emulator)
    source = read_spec(study.file).source if study.file else recorded
    return {name: source.get(name, {}) for name in _SETTINGS}


def chosen_method(
    study: StudyPaths, method: str | None = None, options: dict[str, Any] | None = None
) -> tuple[str, dict[str, Any]]:
    """The method and options to fit with: the caller's, or else the campaign file's."""
    own_options = dict(settings(study)["emulator"])
    own_method = own_options.pop("method", "auto")
    method = method or own_method
    return method, (own_options if method == own_method else {}) | (options or {})


def is_own_method(study: StudyPaths, method: str | None, options: dict[str, Any]) -> bool:
    return chosen_method(study, method, options) == chosen_method(study)


def training_data(study: StudyPaths, snapshot: Snapshot, output: str | None) -> Data:
    output = choose_output(study.folder, snapshot.outputs, output)
    return data_of(study, snapshot, output, snapshot.entries(output))


def data_of(study: StudyPaths, snapshot: Snapshot, output: str, found: Entries) -> Data:
    """One output's samples, checked against its declared bounds."""
    if not len(found):
        raise CampaignError(
            f"{study.folder} has no sample of `{output}` yet. See `campaign status`."
        )
    points, y = _rows(found, snapshot.plan.width)
    x = {name: column[points] for name, column in snapshot.plan.columns.items()}
    inputs = {
        name: covering_input(snapshot.manifest.inputs[name], column) for name, column in x.items()
    }
    declared = settings(study)["outputs"].get(output, {})
    for key, beyond in (("low", np.less), ("high", np.greater)):
        if key in declared and (outside := beyond(found.numbers, declared[key])).any():
            run, value = found.run_of(outside.argmax()), found.numbers[outside.argmax()]
            raise CampaignError(
                f"{study.folder}: [outputs] {output}.{key} is {declared[key]:g}, but point "
                f"{found.point[run]}, replicate {found.replicate[run]} gave {value:g}. "
                "Correct that bound."
            )
    bounds = declared.get("low"), declared.get("high")
    extremes = _ends(found.numbers)
    return Data(output, x, y, inputs, bounds, points, len(found), extremes, valid_range(declared))


def _rows(found: Entries, width: int) -> tuple[NDArray[np.intp], NDArray[Any]]:
    """Points and their runs: one padded array, or an array for each point if that is far smaller.

    Streams of very unequal length at one point get several rows, which a fit merges again.
    """
    points, rows = np.unique(found.point, return_inverse=True)
    if not found.is_mostly_padding((len(points), width)):
        values = found.padded()
        if len(found) == len(points) * width:  # every run is there, so long streams need no copy
            return points, values.reshape(len(points), width, *values.shape[1:])
        y = np.full((len(points), width, *values.shape[1:]), np.nan)
        y[rows, found.replicate] = values
        return points, y
    groups = []
    for runs in found.by_point():
        order = np.log2(runs.sizes).astype(int) * runs.is_mostly_padding((1, len(runs)))
        groups += [runs.take(order == each) for each in np.unique(order)]
    ragged = np.fromiter((runs.padded() for runs in groups), object, len(groups))
    return np.array([runs.point[0] for runs in groups]), ragged


def covering_input(declared: emulators.Input, column: NDArray[Any]) -> emulators.Input:
    """The declared range, stretched over any runs outside it; of choices, those that have runs."""
    if declared.choices:
        seen = np.unique(column).tolist()
        return emulators.Input(
            choices=tuple(dict.fromkeys(c for c in [*declared.choices, *seen] if c in seen))
        )
    low, high = float(column.min()), float(column.max())
    low, high = min(declared.low, low), max(declared.high, high)
    return emulators.Input(low, high, declared.log and low > 0, declared.integer)


@contextlib.contextmanager
def local_cluster(base: Path) -> Iterator[Cluster]:
    """This machine, so that a page never waits in a queue. It starts when first given work."""
    with (
        tempfile.TemporaryDirectory() as scratch,
        choose_cluster(Site(), base, Path(scratch)) as pool,
    ):
        yield pool


@contextlib.contextmanager
def fitting_cluster(study: StudyPaths, where: ClusterOptions) -> Iterator[Cluster]:
    """The study's cluster, not yet started. It is separate from any running driver's."""
    layout = Layout(study.folder)
    table = settings(study)["cluster"] if os.access(layout.root, os.W_OK) else {}
    site = Site.model_validate(where.applied_to(table))
    base = (study.file or Path(read_manifest(layout).file or layout.root)).parent
    folder = layout.cluster / f"fit-{os.urandom(4).hex()}"
    with choose_cluster(site, base, folder, client=where.client) as cluster:
        yield cluster
    shutil.rmtree(folder, ignore_errors=True)


def fit_outputs(
    study: StudyPaths,
    cluster: Cluster,
    output: str | None = None,
    method: str | None = None,
    options: dict[str, Any] | None = None,
) -> dict[str, emulators.Emulator]:
    """Fit one output, or all but curves. Save them if the method is the campaign file's."""
    method, options = chosen_method(study, method, options)
    own = is_own_method(study, method, options)
    snapshot = judged_snapshot(Layout(study.folder), study.file)
    done, failed = snapshot.count(DONE), snapshot.count(FAILED)
    bias = (
        f"{count(failed, 'run')} of {done + failed:,} failed. If failing depends on the output, "
        "the emulator is biased: it describes only the runs that succeed."
    )
    if failed and done:
        warnings.warn(bias, CampaignWarning, stacklevel=3)
    fitted, errors = {}, []
    with ClusterExecutor(cluster) as executor:
        for name in outputs_to_fit(study, snapshot, output):
            try:
                data = training_data(study, snapshot, name)
                emulator = fit_data(study, snapshot, data, method, options, executor)
            except CampaignError as error:  # still fit the other outputs
                errors.append(error)
                continue
            if own:
                save(emulator, Layout(study.folder).emulator(data.output))
            fitted[data.output] = emulator
    if errors:
        raise errors[0]
    return fitted


def outputs_to_fit(study: StudyPaths, snapshot: Snapshot, output: str | None) -> list[str]:
    """The named output, or else all that have an emulator of their own."""
    if output is None and snapshot.outputs:
        return [name for name in snapshot.outputs if name not in snapshot.curves]
    if output in snapshot.curves:
        raise CampaignError(curve_fault(str(output)))
    return [choose_output(study.folder, snapshot.outputs, output)]


def fit_data(
    study: StudyPaths,
    snapshot: Snapshot,
    data: Data,
    method: str,
    options: dict[str, Any],
    executor: ClusterExecutor,
) -> emulators.Emulator:
    emulator, done = _fit(study, snapshot, data, method, options, executor), snapshot.count(DONE)
    if (lacking := done - data.runs) > 0:
        message = f"{count(lacking, 'good run')} of {done:,} gave no `{data.output}`"
        warnings.warn(f"{message}, which may bias it.", CampaignWarning, stacklevel=4)
    parser = snapshot.definition(data.output)
    emulator.info.update(
        output=data.output, parser=parser, extremes=data.extremes, runs_given=data.runs
    )
    record_source(emulator.info, study, snapshot, data.x, data.inputs)
    return emulator


def record_source(
    info: dict[str, Any],
    study: StudyPaths,
    snapshot: Snapshot,
    x: dict[str, NDArray[Any]],
    inputs: dict[str, emulators.Input],
) -> None:
    """Record in an emulator's `info` what it was fitted on, which `staleness` later compares."""
    info.update(runs_done=snapshot.count(DONE), runs_failed=snapshot.count(FAILED))
    info["spans"] = {name: _ends(x[name]) for name, kind in inputs.items() if not kind.choices}
    if snapshot.manifest.constraint:
        info["constraint"] = snapshot.manifest.constraint
    if tables := distribution_tables(settings(study)):
        info["distribution"] = tables


def _ends(values: NDArray[Any]) -> list[float]:
    return [float(np.nanmin(values)), float(np.nanmax(values))]


def _fit(
    study: StudyPaths,
    snapshot: Snapshot,
    data: Data,
    method: str,
    options: dict[str, Any],
    executor: ClusterExecutor,
) -> emulators.Emulator:
    _log.info("Fitting `%s` at %s with %s.", data.output, count(len(data.y), "point"), method)
    x, y = _every_point(data, snapshot.plan)
    is_shaped = snapshot.manifest.constraint or distribution_tables(settings(study))
    try:
        emulators.check_methods(method, options)  # so that none can replace an argument below
        return emulators.fit(
            x,
            y,
            method,
            bounds=data.bounds,
            valid=data.valid,
            region=data.x if is_shaped else None,
            inputs=data.inputs,
            executor=executor,
            cache=Layout(study.folder).cache,
            **options,
        )
    except emulators.InputError as error:
        raise CampaignError(f"{study.folder}: cannot fit `{data.output}`: {error}") from None


def _every_point(data: Data, plan: Plan) -> tuple[dict[str, NDArray[Any]], list[NDArray[Any]]]:
    """x and y with row i for point i, so that cautions give the folder's numbers and see its gaps.

    A point's further rows come after those.
    """
    y, further = [np.zeros(0)] * len(plan), []
    for point, row in zip(data.points.tolist(), data.y, strict=True):
        if y[point].size:
            further.append(point)
            y.append(row)
        else:
            y[point] = row
    return {name: np.append(column, column[further]) for name, column in plan.columns.items()}, y


def save(emulator: emulators.Emulator | emulators.JointEmulator, path: Path) -> None:
    try:
        make_folder(path.parent)
        emulator.save(path)
    except OSError as error:
        cure = "Save the emulator elsewhere with `--out`."
        message = f"Cannot write {path}: {error.strerror}. {cure}"
        warnings.warn(message, CampaignWarning, stacklevel=4)
