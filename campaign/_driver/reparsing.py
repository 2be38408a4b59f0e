"""When `[outputs]` changes, read the outputs again from the files that runs left."""

import contextlib
import logging
import tempfile
import time
import zipfile
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from campaign._driver.simulator import Simulator
from campaign._simulate.messages import Batch, Failed, Outcome, SimulatorSpec, Values, to_results
from campaign._simulate.outputs import Parser, UnreadableError
from campaign._simulate.run_folders import unpacked
from campaign._store.flush import fit_to_plan, mark_gaps, output_names
from campaign._store.layout import run_name
from campaign._store.results import DONE
from campaign._store.snapshot import Snapshot
from campaign._store.writer import Writer
from campaign._usercode import isolated
from campaign._util.durable import entries, make_folder, sync_folder
from campaign._util.words import count

_log = logging.getLogger("campaign")


def swap_outputs(writer: Writer, simulator: Simulator) -> list[str]:
    """Update the stored outputs to match `[outputs]`, and return those to parse again.

    The values of an output whose definition changed are set aside, and are restored if that
    definition returns. It is safe to repeat after a crash.
    """
    manifest, layout, new = writer.manifest, writer.layout, simulator.parsers
    if manifest.source is None:
        return []
    writer.flush()
    stored = output_names(writer.arrays, writer.plan)
    old = dict.fromkeys(stored, "") | manifest.parsers
    returned = [output for output in simulator.spec.outputs if not output.has_source]
    if simulator.spec.function and (len(stored) > 1 or len(returned) != 1):
        new = {name: "" for name in stored if not old[name]} | new  # it still returns these
    for name in stored:
        if new.get(name) != old[name]:
            new_names = [n for n in new if n not in old and new[n] == old[name]]  # only renamed
            _set_aside(
                writer, name, new_names[0] if new_names and name not in new else name, old[name]
            )
    moved = [name for name in new if name not in old or new[name] != old[name]]
    for name, parser in new.items():
        aside = _set_aside_path(writer, name, parser)
        if aside.exists() and not (layout.samples / name).exists():
            aside.replace(layout.samples / name)
    if moved or set(stored) != set(output_names(writer.arrays, writer.plan)):
        fit_to_plan(writer.arrays, writer.plan)
        writer.reload_kinds()
    if old.keys() - new.keys() and writer.tally.failed.any():
        return list(new)  # runs may have failed only for the output that has gone
    return [name for name in new if name in moved or name in manifest.unparsed]


def _set_aside_path(writer: Writer, name: str, parser: str) -> Path:
    return writer.layout.set_aside / f"output-{name}-{parser or 'plain'}"


def _set_aside(writer: Writer, name: str, new_name: str, parser: str) -> None:
    aside = _set_aside_path(writer, new_name, parser)
    make_folder(aside.parent)
    if aside.exists():
        aside.replace(f"{aside}-{time.time_ns()}")
    mark_gaps(writer.arrays.get(name))  # more runs may be done by the time that it comes back
    (writer.layout.samples / name).replace(aside)
    sync_folder(aside.parent)


def lacking(snapshot: Snapshot, name: str) -> NDArray[np.bool_]:
    """The good runs that have no value of this output."""
    return np.asarray(~snapshot.has_value(name) & (snapshot.outcomes.codes == DONE))


def reparse(writer: Writer, simulator_spec: SimulatorSpec) -> None:
    """Parse again the outputs that the manifest lists, and name the runs for which that fails."""
    names = writer.manifest.unparsed
    if not names:
        return
    snapshot = Snapshot(writer.layout)
    gaps = {name: lacking(snapshot, name) for name in names}
    seeds, durations = snapshot.record("seed"), snapshot.record("duration")
    faults: dict[str, str] = {}
    parsed, unread = 0, writer.outcomes.unreadable(writer.outcomes.codes)
    with isolated(simulator_spec.base), tempfile.TemporaryDirectory(prefix="campaign-") as scratch:
        parser = Parser(simulator_spec)
        for run, folder in _kept_runs(writer, simulator_spec, Path(scratch)):
            done, unread[run] = writer.outcomes.codes[run] == DONE, False
            wanted = [name for name in names if gaps[name][run]] if done else None
            if wanted == []:
                continue
            value = _parse(parser, simulator_spec, folder, wanted, faults)
            point, replicate = np.array(run)[:, None]
            batch = Batch("", point, replicate, seeds[run][None], {}, {}, replace=True)
            writer.add([to_results(batch, [Outcome(0, durations[run], value)])])
            parsed += bool(value) and not isinstance(value, Failed)
    writer.flush()
    if parsed:
        _log.info("[outputs] changed: parsed %s again.", count(parsed, "run"))
    snapshot = Snapshot(writer.layout)
    for name in names:
        _warn_of_gaps(name, lacking(snapshot, name), faults.get(name))
    if unread.any():
        _log.warning(
            "%s could not be read before [outputs] changed, and cannot be parsed again. "
            "They are not rerun unless you pass `--retry-failed`.",
            _listed(unread),
        )
    writer.set_manifest(replace(writer.manifest, unparsed=[]))


def _kept_runs(
    writer: Writer, simulator_spec: SimulatorSpec, scratch: Path
) -> Iterator[tuple[tuple[int, int], Path]]:
    """The folder of each run that finished, whether or not it could be read, and left its files."""
    layout, outcomes = writer.layout, writer.outcomes
    names = {
        path.stem for home in (layout.runs, layout.packed, layout.failed) for path in entries(home)
    }
    for name in sorted(names):
        with contextlib.suppress(ValueError, IndexError, zipfile.BadZipFile):
            point, replicate = map(int, name.split("-"))
            code = int(outcomes.codes[point, replicate])
            unread = outcomes.unreadable(code)
            if code != DONE and not (unread and simulator_spec.command):
                continue
            if code == DONE and (layout.runs / name).is_dir():
                yield (point, replicate), layout.runs / name
            elif (archive := layout.packed / f"{name}.zip").exists():
                with unpacked(simulator_spec, archive, scratch) as folder:
                    yield (point, replicate), folder
            elif unread and (layout.failed / name).is_dir():
                yield (point, replicate), layout.failed / name
                if outcomes.codes[point, replicate] == DONE:
                    make_folder(layout.runs)
                    (layout.failed / name).replace(layout.runs / name)


def _parse(
    parser: Parser,
    simulator_spec: SimulatorSpec,
    folder: Path,
    wanted: list[str] | None,
    faults: dict[str, str],
) -> Values | Failed:
    """What can be read of `wanted`; with None, all the outputs or a failure."""
    values = {}
    for output in simulator_spec.outputs:
        if (wanted is None or output.name in wanted) and (
            simulator_spec.command or output.has_source
        ):
            try:
                values[output.name] = parser.one_from_folder(output, folder)
            except UnreadableError as error:
                faults[output.name] = error.cause
                if wanted is None:
                    return error.as_failure()
    return values


def _warn_of_gaps(name: str, gaps: NDArray[np.bool_], fault: str | None) -> None:
    if gaps.any():
        _log.warning(
            "`%s` cannot be parsed again for %s: %s. They are not rerun. "
            "Undo the change to get the old values back, or pass `--redo-unparsed`.",
            name,
            _listed(gaps),
            fault or "their files were not kept",
        )


def _listed(chosen: NDArray[np.bool_]) -> str:
    runs = np.argwhere(chosen)
    names = ", ".join(run_name(*run) for run in runs[:8]) + ", …" * (len(runs) > 8)
    return f"{count(len(runs), 'run')} (point-replicate {names})"
