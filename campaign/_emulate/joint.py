"""From a folder's runs to the joint emulator of all its outputs but streams."""

import contextlib
import logging
import warnings
from typing import Any

import numpy as np

import emulators
from campaign._cluster.base import Cluster
from campaign._cluster.choosing import ClusterOptions
from campaign._cluster.executor import ClusterExecutor
from campaign._emulate.current import StudyPaths, choose_output, staleness
from campaign._emulate.fitting import (
    Data,
    chosen_method,
    covering_input,
    fit_outputs,
    fitting_cluster,
    record_source,
    save,
    settings,
    training_data,
)
from campaign._store.layout import Layout
from campaign._store.results import DONE, OutputKind
from campaign._store.snapshot import Snapshot
from campaign._store.validity import judged_snapshot
from campaign._util.errors import CampaignError, CampaignWarning
from campaign._util.words import count
from emulators import Emulator, JointEmulator

_VERSION = 1  # of what `info` records

_log = logging.getLogger("campaign")


def current_joint(study: StudyPaths, cluster: Cluster | None = None) -> JointEmulator:
    """The saved joint emulator, or a new one if runs or definitions have changed since its fit."""
    snapshot = judged_snapshot(Layout(study.folder), study.file)
    saved, basis = saved_joint(snapshot.layout), _basis(study, snapshot)
    if saved is not None and saved.info.get("basis") == basis:
        return saved
    with contextlib.ExitStack() as stack:
        cluster = cluster or stack.enter_context(fitting_cluster(study, ClusterOptions()))
        joint = _fit(study, snapshot, list(basis["outputs"]), cluster)
    joint.info["basis"] = basis
    save(joint, snapshot.layout.joint)
    return joint


def saved_joint(layout: Layout) -> JointEmulator | None:
    """The latest one, however old. A damaged file counts as none, since it is only a result."""
    with contextlib.suppress(OSError, emulators.InputError):
        if isinstance(joint := emulators.load(layout.joint), JointEmulator):
            return joint
    return None


def joint_outputs(snapshot: Snapshot) -> list[str]:
    """The outputs that are no stream, and that some run has."""
    names = (name for name in snapshot.outputs if snapshot.kind(name) is not OutputKind.STREAM)
    return [name for name in names if snapshot.has_value(name).any()]


def _basis(study: StudyPaths, snapshot: Snapshot) -> dict[str, Any]:
    """All that a fit depends on, as plain JSON data."""
    if not (names := joint_outputs(snapshot)):
        choose_output(study.folder, snapshot.outputs[: bool(snapshot.count(DONE))], None)
        raise CampaignError(
            f"{study.folder} has only streams, whose samples belong to no joint law. If one is a "
            "curve, give it `along` under [outputs]."
        )
    declared = settings(study)["outputs"]
    outputs = {
        name: [
            snapshot.definition(name),
            int(snapshot.has_value(name).sum()),
            *(declared.get(name, {}).get(side) for side in ("low", "high")),
        ]
        for name in names
    }
    return {"version": _VERSION, "outputs": outputs, "emulator": settings(study)["emulator"]}


def _fit(
    study: StudyPaths, snapshot: Snapshot, names: list[str], cluster: Cluster
) -> JointEmulator:
    data = {name: training_data(study, snapshot, name) for name in names}
    points = np.unique(np.concatenate([each.points for each in data.values()]))
    x = {name: column[points] for name, column in snapshot.plan.columns.items()}
    inputs = {name: covering_input(snapshot.manifest.inputs[name], x[name]) for name in x}
    outputs: dict[str, Any] = {}
    own, cautions = {}, []
    for name in names:
        if name in snapshot.curves:
            curve = snapshot.curve(name)
            outputs[name] = emulators.Curve(curve.coordinates, curve.values[points])
            cautions += _early_ends(name, outputs[name], snapshot.curves[name])
        else:
            outputs[name] = snapshot.values(name)[points]
            own[name] = _own_emulator(study, snapshot, data[name], cluster)
    _log.info("Fitting whole runs of %s at %s.", ", ".join(names), count(len(points), "point"))
    try:
        with ClusterExecutor(cluster) as executor:
            joint = emulators.fit_joint(
                x,
                outputs,
                bounds={name: each.bounds for name, each in data.items()},
                inputs=inputs,
                emulators=own,
                executor=executor,
                cache=snapshot.layout.cache,
            )
    except emulators.InputError as error:
        raise CampaignError(f"{study.folder}: cannot fit whole runs: {error}") from None
    for caution in cautions:
        warnings.warn(caution, CampaignWarning, stacklevel=4)
    joint.info["cautions"] = [*joint.info.get("cautions", ()), *cautions]
    joint.info["along"] = {name: snapshot.curves[name] for name in joint.coordinates}
    joint.info["design_points"] = points.tolist()
    record_source(joint.info, study, snapshot, x, inputs)
    return joint


def _own_emulator(study: StudyPaths, snapshot: Snapshot, data: Data, cluster: Cluster) -> Emulator:
    """The output's saved emulator if that is up to date, so that the two agree."""
    with contextlib.suppress(OSError, emulators.InputError):
        saved = emulators.load(snapshot.layout.emulator(data.output))
        stale = staleness(saved, snapshot.count(DONE), snapshot.definition(data.output), data.runs)
        (low, high), method = data.bounds, (saved.info["method"], saved.info["options"])
        bounds = -np.inf if low is None else low, np.inf if high is None else high
        if not stale and method == chosen_method(study) and tuple(saved.bounds) == bounds:
            return saved
    return fit_outputs(study, cluster, data.output)[data.output]


def _early_ends(name: str, curve: emulators.Curve, along: str) -> list[str]:
    has_curve = OutputKind.CURVE.present(curve.values)
    if not (short := int(np.sum(has_curve & np.isnan(curve.values[..., -1])))):
        return []
    return [
        f"{count(short, 'run')} of {int(has_curve.sum()):,} of `{name}` ended before {along} = "
        f"{curve.coordinates[-1]:g}. Predictions treat them as if they had gone on like the "
        'others. If they stay at their last value, give the output `after_end = "hold"`.'
    ]
