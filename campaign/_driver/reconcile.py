"""Update a folder to match its definition, or refuse if new runs would disagree with old ones."""

import datetime
import logging
import os
from dataclasses import replace
from importlib.metadata import version
from typing import Any

from campaign._cluster.jobs.control import require_no_jobs
from campaign._cluster.jobs.queue import JobQueue
from campaign._driver.adoption import adopt_samples, has_lost_manifest
from campaign._driver.extension import Extension, extension_of
from campaign._driver.new_inputs import warn_if_out_of_reach
from campaign._driver.reparsing import swap_outputs
from campaign._driver.simulator import ANY_RANGE, PROGRAM, Simulator
from campaign._plan.plan import Plan
from campaign._plan.planning import plan_for
from campaign._plan.room import EXTENDED, covered_ranges
from campaign._spec.inputs import input_tables
from campaign._spec.reading import Spec
from campaign._store.active import read_active, remove_finished
from campaign._store.layout import Layout
from campaign._store.manifest import Manifest
from campaign._store.programs import forget_programs, set_accepting
from campaign._store.writer import Writer
from campaign._util.durable import entries
from campaign._util.errors import CampaignError
from campaign._util.words import count

_ADOPTED = ("[simulator] env", "[simulator] restart.command")  # where they were never recorded

_log = logging.getLogger("campaign")


def reconcile(
    writer: Writer,
    spec: Spec,
    simulator: Simulator,
    first_plan: Plan | None,
    *,
    accept_change: bool,
) -> None:
    """Create the folder's records, or update its plan, outputs and manifest."""
    wanted = _manifest(writer.layout, spec, simulator)
    changes = simulator_changes(writer.manifest, simulator) if writer.exists else []
    if not writer.exists or (changes and not accept_change and _is_cheap_to_restart(writer)):
        if changes:
            _log.info("%s changed, so the campaign starts afresh.", _listed(changes))
        JobQueue(writer.layout).remove()
        writer.create(replace(wanted, history=[_event("created")]), first_plan or plan_for(spec))
        return
    extension = extension_of(writer, spec, simulator, changes, may_run=not accept_change)
    old, changes = writer.manifest, [label for label in changes if label not in extension.harmless]
    if changes and not accept_change:
        finding = f"{extension.finding} " if extension.finding else ""
        raise CampaignError(
            f"{_listed(changes)} changed since the {count(int(writer.tally.done.sum()), 'run')} in "
            f"{writer.layout.root}, so new runs may not agree with them. {finding}Undo the change, "
            "start a new folder with `--dir`, or pass `--accept-change` to mix old runs and new."
        )
    if extension.added or (extension.harmless and spec.sections.parameters):
        require_no_jobs(writer.layout)  # the runs that they hold lack the new names
    if not writer.tally.done.any() and _is_cheap_to_restart(writer):
        forget_programs(writer.layout)
    refused = set_accepting(writer.layout, accept_change)
    changes += [f"{PROGRAM}{program.name} on {program.host}" for program in refused]
    remove_finished(writer.layout, writer.outcomes.codes)
    history = [*old.history, *_record_extension(writer, extension)]
    if changes:
        history = [*history, _event("accepted", changes=changes, runs=int(writer.tally.done.sum()))]
    plan = writer.plan
    if extension.added:
        columns = plan.columns | extension.added
        plan = replace(plan, columns={name: columns[name] for name in wanted.inputs})
    plan = plan if spec.recorded else plan_for(spec, plan, covered_ranges(history))
    if extension.before and len(plan) == len(writer.plan):
        _log.warning("No point is new, so none explores the new room. Ask [design] for more.")
    warn_if_out_of_reach(spec, old, plan)
    programs = {k: v for k, v in old.fingerprints.items() if k.startswith(PROGRAM) and not changes}
    wanted = replace(
        wanted,
        fingerprints=programs | wanted.fingerprints,
        only_checked=old.only_checked,
        history=history,
    )
    if extension.added:
        writer.add_inputs(
            extension.added, replace(wanted, unparsed=swap_outputs(writer, simulator))
        )
        writer.set_plan(plan)
    else:
        writer.set_plan(plan)  # first, since `resume` takes the plan for that of the recorded file
        writer.set_manifest(replace(wanted, unparsed=swap_outputs(writer, simulator)))


def restore_manifest(
    layout: Layout, spec: Spec, simulator: Simulator, *, accept_change: bool
) -> None:
    if has_lost_manifest(layout):
        wanted = replace(_manifest(layout, spec, simulator), history=[_event("recovered")])
        adopt_samples(layout, wanted, accept_change=accept_change)


def simulator_changes(manifest: Manifest, simulator: Simulator) -> list[str]:
    """What differs from the simulator that made the folder's runs."""
    old, new = manifest.fingerprints, simulator.fingerprints
    if not old:  # imported runs, which this simulator now joins
        return []
    return [
        label
        for label in {**new, **old}
        if old.get(label) != new.get(label)
        and not (label.startswith(PROGRAM) and (label not in old or label not in new))
        and not (label in _ADOPTED and (label not in old or label not in new))
        and not (label in old and label in new and ANY_RANGE in (old[label], new[label]))
    ]


def _listed(changes: list[str]) -> str:
    more = f" and {len(changes) - 8} more" if len(changes) > 8 else ""
    text = ", ".join(changes[:8]) + more
    return text[0].upper() + text[1:]


def _is_cheap_to_restart(writer: Writer) -> bool:
    """Whether the folder has no good run, other than a short trial made by `check`."""
    layout = writer.layout
    if JobQueue(layout).seats() or any(run.restarts for run in read_active(layout)):
        return False  # a run is in progress, or waits to go on from its restart files
    done = writer.tally.done.sum()
    if len(writer.unfinished):  # runs that lost some values still have others
        return False
    trial = writer.manifest.only_checked and done == 1
    return (
        bool(done == 0 or trial) and writer.tally.longest < 60 and not entries(writer.layout.packed)
    )


def _record_extension(writer: Writer, extension: Extension) -> list[dict[str, Any]]:
    """The event for the folder's history, if there is an extension."""
    if not (extension.before or extension.harmless):
        return []
    runs = int(writer.tally.done.sum())
    if extension.harmless:
        stand = f"{_listed(extension.harmless)} changed, and the folder keeps its"
        _log.info("%s %s. %s", stand, count(runs, "run"), extension.finding)
    details: dict[str, Any] = {
        "added": list(extension.added),
        "before": input_tables(extension.before),
    }
    details |= {"edits": extension.harmless, "finding": extension.finding}
    return [_event(EXTENDED, **details, points=len(writer.plan), runs=runs)]


def _manifest(layout: Layout, spec: Spec, simulator: Simulator) -> Manifest:
    outputs = spec.sections.outputs
    root = layout.root.resolve()
    return Manifest(
        inputs=spec.sections.inputs,
        outputs={k: v.model_dump(by_alias=True, exclude_defaults=True) for k, v in outputs.items()},
        emulator=spec.source.get("emulator", {}),
        file=str(spec.path) if spec.path else None,
        relative_file=os.path.relpath(spec.base.resolve() / spec.path.name, root)
        if spec.path
        else None,
        source=spec.source,
        fingerprints=simulator.fingerprints,
        parsers=simulator.parsers,
    )


def _event(name: str, **details: Any) -> dict[str, Any]:
    now = datetime.datetime.now(datetime.UTC).isoformat(timespec="seconds")
    return {"event": name, "time": now, "version": version("campaign-emulators"), **details}
