"""What `campaign fit` does: an emulator for each number and stream, and one for all curves."""

from pathlib import Path
from typing import Any

import emulators
from campaign._cluster.base import Cluster
from campaign._cluster.choosing import ClusterOptions
from campaign._emulate.current import StudyPaths, choose_output
from campaign._emulate.fitting import fit_outputs, fitting_cluster, is_own_method, outputs_to_fit
from campaign._emulate.joint import current_joint
from campaign._store.layout import Layout
from campaign._store.validity import judged_snapshot
from campaign._util.errors import CampaignError


def fit_all(
    study: StudyPaths,
    cluster: Cluster,
    output: str | None = None,
    method: str | None = None,
    options: dict[str, Any] | None = None,
) -> dict[str, Any]:
    """Fit one output or all. A curve's emulator is the joint one, which has no other method."""
    curves = judged_snapshot(Layout(study.folder), study.file).curves
    is_own = is_own_method(study, method, options or {})
    if output in curves and is_own:
        return {str(output): current_joint(study, cluster)}
    fitted: dict[str, Any] = fit_outputs(study, cluster, output, method, options)
    if curves and output is None and is_own:
        joint = current_joint(study, cluster)
        fitted |= dict.fromkeys(joint.coordinates, joint)
    if not fitted:
        raise CampaignError(f"{study.folder} has only curves, which take no --method. Remove it.")
    return fitted


def saved_emulators(study: StudyPaths) -> dict[str, tuple[Any, Path]]:
    """What `fit_all` left in the folder: each output's emulator, and its file."""
    layout = Layout(study.folder)
    snapshot = judged_snapshot(layout, study.file)
    files = {name: layout.emulator(name) for name in outputs_to_fit(study, snapshot, None)}
    saved: dict[str, tuple[Any, Path]] = {
        name: (emulators.load(path), path) for name, path in files.items() if path.exists()
    }
    if snapshot.curves:
        joint = current_joint(study)
        saved |= dict.fromkeys(joint.coordinates, (joint, layout.joint))
    return saved


def fit_and_save(
    study: StudyPaths,
    where: ClusterOptions,
    output: str | None,
    method: str | None,
    options: dict[str, Any],
    out: Path | None,
) -> dict[str, tuple[Any, Path | None]]:
    """Each output's new emulator, and its file if it was saved. `out` takes a single output's."""
    layout = Layout(study.folder)
    snapshot = judged_snapshot(layout, study.file)
    if out is not None:  # refuse before a fit that may be long
        output = choose_output(study.folder, snapshot.outputs, output)
        if not out.absolute().parent.is_dir():
            raise CampaignError(f"--out: there is no folder {out.parent}. Make it first.")
        if out.is_dir() or (out.exists() and out.suffix != ".npz"):
            raise CampaignError(f"--out: {out} exists and is no .npz file. Choose another name.")
    with fitting_cluster(study, where) as cluster:
        fitted = fit_all(study, cluster, output, method, options)
    if out is not None and output is not None:
        fitted[output].save(out)
    files = {
        name: layout.joint if name in snapshot.curves else layout.emulator(name) for name in fitted
    }
    own = is_own_method(study, method, options)
    return {name: (fitted[name], out or (files[name] if own else None)) for name in fitted}
