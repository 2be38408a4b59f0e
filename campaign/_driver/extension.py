"""Which changes leave the stored runs standing: wider ranges, and edits that bring in new names."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from campaign._driver.backlog import make_batch, parameters_at
from campaign._driver.new_inputs import added_inputs, recorded_parameters, spanned, widened_inputs
from campaign._driver.rerun import is_as_stored, rerun
from campaign._driver.same_text import texts_as_before
from campaign._driver.simulator import Simulator, file_label
from campaign._plan.plan import Plan
from campaign._plan.seeds import run_seeds
from campaign._plan.space import Columns
from campaign._spec.reading import Spec
from campaign._store.layout import run_name
from campaign._store.results import DONE, OutputKind
from campaign._store.snapshot import Snapshot
from campaign._store.writer import Writer
from campaign._util.errors import CampaignError
from emulators import Input

_SHORT_SECONDS = 60.0
_ROUNDING = 1e-12  # of a function whose arithmetic is in another order


@dataclass(frozen=True)
class Extension:
    """How a definition goes beyond its folder's."""

    added: Columns  # the new inputs, at the old points
    before: dict[str, Input]  # what the old points spanned, of each new or wider input
    harmless: list[str]  # the changes under which the old runs stand
    finding: str = ""  # what came of repeating a run, or of filling in the texts


def extension_of(
    writer: Writer, spec: Spec, simulator: Simulator, changes: list[str], *, may_run: bool
) -> Extension:
    """Sort out `changes`, which are labels of fingerprints. Raise if the inputs do not fit."""
    manifest, inputs = writer.manifest, spec.sections.inputs
    added = added_inputs(spec, manifest, writer.plan)
    before = {name: manifest.inputs[name] for name in widened_inputs(spec, manifest)}
    harmless = {f"[inputs] {name}" for name in before}
    before |= {name: spanned(inputs[name], column) for name, column in added.items()}
    finding = ""
    if changes and (added or any(label.startswith("[parameters]") for label in changes)):
        plan = replace(writer.plan, columns=writer.plan.columns | added)
        old = writer.plan.columns | recorded_parameters(manifest, writer.plan)
        now = plan.columns | parameters_at(spec, plan.columns)
        new = {name: column for name, column in now.items() if name not in old}
        kept = [n for n in now.keys() & old.keys() if _is_kept(old[n], now[n]) or n in added]
        harmless |= _labels([name for name in kept if name not in manifest.inputs])
        texts = texts_as_before(spec, simulator, manifest.fingerprints, old, new)
        if texts or simulator.spec.command:  # a function may have had a default for a new name
            harmless |= {*texts, *_labels(list(new))}
        shown = _code_labels(spec, simulator, changes) | _labels([*new, *old.keys() - now.keys()])
        left = set(changes) - harmless
        if added and left and simulator.spec.command:
            finding = "Only a command or a template that comes out as before at `was` is no change."
        elif added and left and left <= shown and may_run:
            repeats, finding = _repeat_a_run(writer, spec, simulator, plan)
            harmless |= left if repeats else set()
    return Extension(added, before, [label for label in changes if label in harmless], finding)


def _is_kept(old: NDArray[Any], new: NDArray[Any]) -> bool:
    """Whether the values are the same, and would be written in the same way."""
    return repr(old.tolist()) == repr(new.tolist())


def _labels(names: list[str]) -> set[str]:
    return {f"[{section}] {name}" for name in names for section in ("inputs", "parameters")}


def _code_labels(spec: Spec, simulator: Simulator, changes: list[str]) -> set[str]:
    """The changes to a function's code and templates. One run says too little of data files."""
    templates = {file_label(spec, path) for path in simulator.spec.templates.values()}
    endings = (".py", "the function", "the constraint", "[simulator] function")
    return templates | {label for label in changes if label.endswith(endings)}


def _repeat_a_run(writer: Writer, spec: Spec, simulator: Simulator, plan: Plan) -> tuple[bool, str]:
    """Whether a stored run comes out the same under the new function, and a sentence on it."""
    writer.flush()
    snapshot, parsers = Snapshot(writer.layout), writer.manifest.parsers
    outputs = [
        name
        for name in snapshot.stored_outputs
        if simulator.parsers.get(name, "") == parsers.get(name, "")
    ]
    run = _telling_run(spec, snapshot, outputs)
    if run is None or simulator.spec.shape.nodes > 1:
        return False, "No run is short enough to repeat here, to show that the old ones stand."
    batch = make_batch(spec, simulator, plan, np.array(run[:1]), np.array(run[1:]))
    limited = replace(simulator.spec, timeout=5 * _SHORT_SECONDS)
    subject = f"Run {run_name(*run)}, done again with the new inputs at `was`,"
    try:
        with rerun(spec, limited, batch) as (results, _):
            if not results.good[0]:
                return False, f"{subject} failed: {results.causes[0]}."
    except CampaignError as error:
        return False, f"{subject} could not start: {error}"
    outputs = [name for name in outputs if snapshot.has_value(name)[run]]
    repeats = is_as_stored(snapshot, results, outputs, _ROUNDING)
    return repeats, f"{subject} gave {'the same' if repeats else 'other'} outputs."


def _telling_run(spec: Spec, snapshot: Snapshot, outputs: list[str]) -> tuple[int, int] | None:
    """A short run of this campaign's own, with rare values: a common one may repeat by chance."""
    is_short = snapshot.record("duration") <= _SHORT_SECONDS
    points, replicates = np.nonzero(is_short & (snapshot.outcomes.codes == DONE))
    most = spec.sections.simulator.max_seed
    seeds = run_seeds(spec.sections.design.seed, points, replicates % most, most)
    is_own = snapshot.record("seed")[points, replicates] == seeds
    points, replicates = points[is_own], replicates[is_own]
    rarity = np.zeros(len(points))
    for name in outputs:
        if snapshot.kind(name) is OutputKind.SCALAR:
            values = snapshot.values(name)[points, replicates]
            _, which, counts = np.unique(values, return_inverse=True, return_counts=True)
            rarity += np.where(np.isnan(values), 0, 1 / counts[which])
    if not len(points):
        return None
    rarest = np.flatnonzero(rarity == rarity.max())
    chosen = rarest[len(rarest) // 2]  # a grid starts and ends in corners, where terms vanish
    return int(points[chosen]), int(replicates[chosen])
