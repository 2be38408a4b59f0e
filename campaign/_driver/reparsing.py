"""When `[outputs]` changes, read the outputs again from the files that runs left."""

import contextlib
import logging
import tempfile
import time
import zipfile
from collections import defaultdict
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from campaign._driver.simulator import Simulator
from campaign._plan.plan import Plan
from campaign._simulate.messages import Batch, Failed, Outcome, SimulatorSpec, Values, to_results
from campaign._simulate.outputs import Dicts, Parser, UnreadableError
from campaign._simulate.run_folders import unpacked
from campaign._store.entries import Entries, cells_between, not_among
from campaign._store.layout import run_name
from campaign._store.results import DONE, FAILED, Results
from campaign._store.shelf import shelve, shelve_copy
from campaign._store.snapshot import Snapshot
from campaign._store.writer import Writer
from campaign._usercode import isolated
from campaign._util.durable import entries, make_folder
from campaign._util.words import count

_NUMBERS_AT_ONCE, _WRITE_SECONDS = 1 << 22, 30.0

_log = logging.getLogger("campaign")


def swap_outputs(writer: Writer, simulator: Simulator) -> list[str]:
    """Shelve the outputs whose definition has changed, and return those to parse again.

    Recording the new manifest completes the change, and brings back any values that its
    definitions gave before. After a crash before that, the next writer undoes this.
    """
    writer.flush()
    manifest, group, new = writer.manifest, writer.group, simulator.parsers
    done = cells_between(writer.outcomes.codes, DONE, DONE)
    old = {name: manifest.parsers.get(name, "") for name in group.outputs()}
    stored = [name for name in old if name in group.extents]
    if manifest.source is None:  # imported values stand for whatever the simulator calls so
        for name in (name for name in new if new[name] != old.get(name)):
            shelve_copy(group, name, name, new[name], done)
            shelve(group, name)
        return []
    returned = [output for output in simulator.spec.outputs if not output.has_source]
    if simulator.spec.function and (len(stored) > 1 or len(returned) != 1):
        new = {name: "" for name in stored if not old[name]} | new  # it still returns these
    for name in (name for name in stored if new.get(name) != old[name]):
        new_names = [n for n in new if n not in old and new[n] == old[name]]
        is_keyed = (writer.layout.keyed / name).exists()
        if new_names and name not in new and not is_keyed:  # only renamed
            shelve_copy(group, name, new_names[0], old[name], done)
        shelve(group, name)
    if old.keys() - new.keys() and writer.tally.failed.any():
        return list(new)  # runs may have failed only for the output that has gone
    return [name for name in new if new[name] != old.get(name) or name in manifest.unparsed]


def lacking(snapshot: Snapshot, name: str) -> NDArray[np.bool_]:
    """The good runs that have no value of this output."""
    return np.asarray(~snapshot.has_value(name) & (snapshot.outcomes.codes == DONE))


def reparse(writer: Writer, simulator_spec: SimulatorSpec) -> None:
    """Read from kept files the outputs that the manifest lists, and the values that were lost.

    Name the runs for which a listed output cannot be read.
    """
    names = writer.manifest.unparsed
    if not names and not len(writer.unfinished):
        return
    faults: dict[str, str] = {}
    unread = writer.outcomes.unreadable(writer.outcomes.codes)
    parsed = _parse_kept_runs(writer, simulator_spec, unread, faults)
    writer.flush()
    if parsed:
        writer.reload()  # which marks as done the runs that have all their values again
        reason = "[outputs] changed" if names else "Values were lost"
        _log.info("%s: parsed %s again.", reason, count(parsed, "run"))
    if not names:
        return
    snapshot = Snapshot(writer.layout)
    for name in names:
        _warn_of_gaps(name, lacking(snapshot, name), writer.plan, faults.get(name))
    if unread.any():
        _log.warning(
            "%s could not be read before [outputs] changed, and cannot be parsed again. "
            "They are not rerun unless you pass `--retry-failed`.",
            _listed(unread),
        )
    writer.set_manifest(replace(writer.manifest, unparsed=[]))


def _parse_kept_runs(
    writer: Writer, simulator_spec: SimulatorSpec, unread: NDArray[np.bool_], faults: dict[str, str]
) -> int:
    """Store what the kept files give, and return how many runs gave anything."""
    gaps, snapshot = _gaps(writer, simulator_spec), Snapshot(writer.layout)
    seeds, durations = snapshot.record("seed"), snapshot.record("duration")
    parsed, waiting = 0, _Amendments(writer)
    with isolated(simulator_spec.base), tempfile.TemporaryDirectory(prefix="campaign-") as scratch:
        parser = Parser(simulator_spec)
        for run, folder in _kept_runs(writer, simulator_spec, gaps, Path(scratch)):
            wanted = None if unread[run] else [name for name in gaps if gaps[name][run]]
            value, unread[run] = _parse(parser, simulator_spec, folder, wanted, faults), False
            point, replicate = np.array(run)[:, None]
            batch = Batch("", point, replicate, seeds[run][None], {}, {}, replace=True)
            results = to_results(batch, [Outcome(0, durations[run], value)])
            if wanted is None:
                writer.add([results])
            else:
                waiting.add(results)
            parsed += bool(value) and not isinstance(value, Failed)
    waiting.write()
    return parsed


class _Amendments:
    """Values for runs that keep their others. They need no journal, since their files remain."""

    def __init__(self, writer: Writer) -> None:
        self._writer, self._numbers = writer, 0
        self._due = time.monotonic() + _WRITE_SECONDS
        self._pieces: defaultdict[str, list[Entries]] = defaultdict(list)

    def add(self, results: Results) -> None:
        for name, values in results.values.items():
            if self._writer.kinds.setdefault(name, results.kind(name)) is results.kind(name):
                self._pieces[name].append(Entries(results.point, results.replicate, values))
                self._numbers += len(self._pieces[name][-1].numbers)
        if self._numbers > _NUMBERS_AT_ONCE or time.monotonic() > self._due:
            self.write()

    def write(self) -> None:
        self._writer.flush()
        for name, pieces in self._pieces.items():
            self._writer.group.write(name, Entries.join(pieces))
        self._pieces.clear()
        self._numbers, self._due = 0, time.monotonic() + _WRITE_SECONDS


def _gaps(writer: Writer, simulator_spec: SimulatorSpec) -> dict[str, NDArray[np.bool_]]:
    """For each output, the runs that have ended and for which it is to be read."""
    gaps, shape = {}, writer.plan.shape
    done = cells_between(writer.outcomes.codes, DONE, DONE)
    for name in (output.name for output in simulator_spec.outputs):
        stored = (piece.take(piece.present) for piece in writer.group.open(name).read())
        runs = np.union1d(writer.unfinished, done if name in writer.manifest.unparsed else done[:0])
        gaps[name] = np.zeros(shape, bool)
        gaps[name].reshape(-1)[not_among(runs, stored, shape)] = True
    return gaps


def _kept_runs(
    writer: Writer, simulator_spec: SimulatorSpec, gaps: dict[str, NDArray[np.bool_]], scratch: Path
) -> Iterator[tuple[tuple[int, int], Path]]:
    """The kept folder of each run that has a gap, or that finished and could not be read."""
    layout, outcomes = writer.layout, writer.outcomes
    names = {
        path.stem for home in (layout.runs, layout.packed, layout.failed) for path in entries(home)
    }
    for name in sorted(names):
        with contextlib.suppress(ValueError, IndexError, zipfile.BadZipFile):
            point, replicate = map(int, name.split("-"))
            code = int(outcomes.codes[point, replicate])
            has_gap = code < FAILED and any(gap[point, replicate] for gap in gaps.values())
            unread = (
                outcomes.unreadable(code) and simulator_spec.command and writer.manifest.unparsed
            )
            if not has_gap and not unread:
                continue
            if has_gap and (layout.runs / name).is_dir():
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
    dicts: Dicts = {}
    for output in simulator_spec.outputs:
        if (wanted is None or output.name in wanted) and (
            simulator_spec.command or output.has_source
        ):
            try:
                values[output.name] = parser.one_from_folder(output, folder, dicts)
            except UnreadableError as error:
                faults[output.name] = error.cause
                if wanted is None:
                    return error.as_failure()
    return values


def _warn_of_gaps(name: str, gaps: NDArray[np.bool_], plan: Plan, fault: str | None) -> None:
    if gaps.any():
        # Not if all were imported, or lie outside a design that has shrunk.
        can_redo = (gaps.any(axis=1) & (gaps.argmax(axis=1) < plan.wanted)).any()
        _log.warning(
            "`%s` cannot be parsed again for %s: %s. They are not rerun. "
            "Undo the change to get the old values back%s.",
            name,
            _listed(gaps),
            fault or "their files were not kept",
            ", or pass `--redo-unparsed`" if can_redo else "",
        )


def _listed(chosen: NDArray[np.bool_]) -> str:
    runs = np.argwhere(chosen)
    names = ", ".join(run_name(*run) for run in runs[:8]) + ", …" * (len(runs) > 8)
    return f"{count(len(runs), 'run')} (point-replicate {names})"
