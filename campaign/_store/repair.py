"""Check every stored run, and put right what is damaged, missing or out of date.

The rule: a run marked done has all its values. Intact values always stay where they are.
"""

import logging
import shutil
import time
from collections.abc import Iterator
from dataclasses import dataclass
from functools import reduce

import numpy as np
from numpy.typing import NDArray

from campaign._plan.plan import Ints
from campaign._plan.seeds import run_seeds
from campaign._spec.sections import MAX_SEED
from campaign._store.arrays import RunArray
from campaign._store.entries import Entries, cells_between, not_among
from campaign._store.flush import Extent, GroupWriter
from campaign._store.imports import read_imported
from campaign._store.manifest import write_plan
from campaign._store.outcomes import OTHER_CODE, Outcomes, write_causes
from campaign._store.results import DONE, FAILED, PENDING, Results
from campaign._store.shelf import match_manifest
from campaign._util.words import count

_log = logging.getLogger("campaign")
_IMPORT_AGAIN = "Import it again: into a new folder, or with `--replace` if this has no simulator."
_NONE = np.zeros(0, np.int64)


@dataclass
class _Finding:
    """What one array holds, beside what the status says that it should. Runs are flat cells."""

    array: RunArray
    lacking: Ints  # should be there, and are not
    extra: Entries  # are there unasked. For an output, each value says whether the run has one
    outside: int  # how many runs it holds for which the plan has no place
    is_flawed: bool  # it needs rewriting even if it lacks nothing


class Repair:
    """Repairs on construction. The runs in `journalled` are left to the flush that follows.

    `unfinished` are the pending runs that the simulator has ended once, so kept files may serve.
    """

    def __init__(self, group: GroupWriter, outcomes: Outcomes, journalled: list[Results]) -> None:
        self._group, self._outcomes, self._shape = group, outcomes, group.plan.shape
        self._codes = outcomes.codes.reshape(-1)
        self._journalled = np.concatenate(
            [_NONE, *(r.point * self._shape[1] + r.replicate for r in journalled)]
        )
        self._imported = read_imported(group.layout, group.plan)
        self._rewrites: list[tuple[str, _Finding, list[Entries]]] = []
        self.unfinished = self._changed = _NONE

        status = self._scan("status", None)
        if status.outside:
            self._keep_outside_plan(status.outside)
        self._codes[status.extra.cells(self._shape)] = status.extra.numbers
        status.extra = status.extra.take(status.extra.numbers == PENDING)  # on purpose
        self._check_causes()
        match_manifest(group, self._cells(DONE, DONE))
        lost = self._check_outputs(status.array)
        self._check_records()
        if len(lost):  # they are wanted again, even if the design has shrunk since
            point, replicate = np.divmod(lost, self._shape[1])
            unwanted = replicate >= group.plan.wanted[point]
            group.plan = group.plan.with_replicates(point[unwanted], replicate[unwanted] + 1)
            write_plan(group.layout, group.plan)
        self._write(status)
        write_causes(group.layout, outcomes.causes)

    def _keep_outside_plan(self, runs: int) -> None:
        """Copy the arrays, since these runs and their inputs are about to be dropped from them."""
        layout = self._group.layout
        copy = layout.set_aside / f"samples-{time.time_ns()}"
        for folder in (layout.samples, layout.curves):
            if folder.is_dir():
                shutil.copytree(folder, copy / folder.name)
        _log.warning(
            "%s is older than the samples, and has no place for %s. They are kept in %s.",
            layout.plan,
            count(runs, "run"),
            copy,
        )

    def _cells(self, low: int, high: int = 255) -> Ints:
        return cells_between(self._outcomes.codes, low, high)

    def _scan(self, name: str, codes: tuple[int, int] | None) -> _Finding:
        """Read an array, which should hold the runs whose codes are in this range."""
        array, extent, extra = self._group.open(name), Extent(), []
        outside = 0

        def pieces() -> Iterator[Entries]:
            nonlocal outside
            for stored in array.read():
                piece = stored.within(self._shape)
                outside += len(stored) - len(piece)
                extent.add(piece)
                found = self._outcomes.codes[piece.point, piece.replicate]
                unasked = piece.take((found < codes[0]) | (found > codes[1])) if codes else piece
                extra.append(
                    unasked
                    if name in ("status", "failure_cause")
                    else Entries(unasked.point, unasked.replicate, unasked.present)
                )
                yield piece

        lacking = not_among(self._cells(*codes) if codes else _NONE, pieces(), self._shape)
        if array.path.exists():
            self._group.extents[name] = extent
        lacking = lacking[~np.isin(lacking, self._journalled)]
        is_flawed = bool(array.old or array.faults or outside)
        return _Finding(array, lacking, Entries.join(extra), outside, is_flawed)

    def _check_causes(self) -> None:
        """Add each failure's cause to its code. A failure whose status was lost is one again."""
        failed = self._cells(FAILED)
        found = self._scan("failure_cause", None)
        cells = found.extra.cells(self._shape)
        known = self._codes[cells] != DONE
        self._codes[cells[known]] = found.extra.numbers[known] + FAILED
        self._changed = np.setdiff1d(cells[known], failed)
        lacking = np.setdiff1d(failed, np.union1d(cells, self._journalled))
        lost = lacking[~self._group.may_lack("failure_cause", found.array, lacking)]
        self._codes[lost] = OTHER_CODE
        self._report(found, lost, "Its runs stay failed, of an unknown cause.")
        fill = Entries.at(lacking, self._shape, self._codes[lacking] - np.uint8(FAILED))
        self._rewrites.append(("failure_cause", found, [fill]))

    def _check_outputs(self, status: RunArray) -> Ints:
        """Mark as done the runs that have their values, and no others. Return those to redo."""
        group = self._group
        found = {name: self._scan(name, (DONE, DONE)) for name in group.outputs()}
        revived = self._revivable(status, found)
        self._codes[revived] = DONE
        redo, bereft = [_NONE if found else self._cells(DONE, DONE)], [_NONE]
        if len(redo[0]):
            _log.warning(
                "%s has lost its outputs. Their runs will be redone.", group.layout.samples
            )
        # A lost value comes from an import's copy, or else its run is in `redo`. An imported run
        # with no copy is `bereft`: it stays done, with a gap, while it has any other value.
        for name, finding in found.items():
            lacking = np.union1d(
                finding.lacking, np.setdiff1d(revived, finding.extra.cells(self._shape))
            )
            excused = group.may_lack(name, finding.array, lacking)
            lost, copies = lacking[~excused], self._from_imports(name, lacking[~excused])
            gone = np.setdiff1d(lost, copies.cells(self._shape))
            is_simulated = self._is_simulated(gone)
            redo.append(gone[is_simulated])
            bereft.append(gone[~is_simulated])
            self._report(
                finding, lost, _consequences(name, len(copies), len(redo[-1]), len(bereft[-1]))
            )
            none = Entries.at(np.concatenate([lacking[excused], bereft[-1]]), self._shape)
            self._rewrites.append((name, finding, [none, copies]))
        again = np.unique(np.concatenate(redo))
        emptied = self._without_values(np.unique(np.concatenate(bereft)))
        self._codes[again] = self._codes[emptied] = PENDING
        self._changed = np.concatenate([self._changed, revived, again, emptied])
        return again[self._is_simulated(again)]

    def _revivable(self, status: RunArray, found: dict[str, _Finding]) -> Ints:
        """The runs that are not marked done, though they have what a finished run leaves.

        A simulated run needs an entry in every output, and a value in one. An imported run needs
        only a value, or its copy in `imports/`. That copy also restores an imported failure.
        """
        written = [finding.extra.cells(self._shape) for finding in found.values()] or [_NONE]
        valued = [
            cells[f.extra.numbers.astype(bool)]
            for cells, f in zip(written, found.values(), strict=False)
        ]
        some = np.unique(np.concatenate([_NONE, *valued]))
        cells = np.union1d(
            np.intersect1d(reduce(np.intersect1d, written), some), some[~self._is_simulated(some)]
        )
        if any(finding.array.old for finding in found.values()):  # it may hold part of a stream
            cells = cells[~status.in_whole_block(*np.divmod(cells, self._shape[1]))]
        for results in self._imported:
            imported, codes = (
                results.point * self._shape[1] + results.replicate,
                self._outcomes.codes_of(results),
            )
            cells = np.union1d(cells, imported[(codes == DONE) & (self._codes[imported] != DONE)])
            failed = (codes != DONE) & (self._codes[imported] == PENDING)
            self._codes[imported[failed]] = codes[failed]
            self._changed = np.concatenate([self._changed, imported[failed]])
        return np.setdiff1d(cells, self._journalled)

    def _without_values(self, cells: Ints) -> Ints:
        """Of some imported runs, those that have lost every value."""
        for name in self._group.outputs() if len(cells) else ():
            pieces = (piece.within(self._shape) for piece in self._group.open(name).read())
            cells = not_among(cells, (piece.take(piece.present) for piece in pieces), self._shape)
        return cells

    def _check_records(self) -> None:
        for name in ("seed", "duration"):
            finding = self._scan(name, (DONE, 255))
            lacking, copies = finding.lacking, self._from_imports(name, finding.lacking)
            values = self._seeds(lacking) if name == "seed" else np.full(len(lacking), np.nan)
            lost = lacking[~self._group.may_lack(name, finding.array, lacking)]
            outcome = (
                "The seeds are worked out again."
                if name == "seed"
                else "Its runs are kept, without `duration`."
            )
            self._report(finding, lost, outcome)
            self._rewrites.append(
                (name, finding, [Entries.at(lacking, self._shape, values), copies])
            )
            self.unfinished = np.union1d(self.unfinished, finding.extra.cells(self._shape))

    def _seeds(self, cells: Ints) -> Ints:
        """The seeds that the campaign gives these runs, or 0 where that is not certain."""
        manifest, seeds = self._group.manifest, np.zeros(len(cells), np.int64)
        changes = {change for event in manifest.history for change in event.get("changes", ())}
        if manifest.source and not changes & {"[design] seed", "[simulator] max_seed"}:
            seed = manifest.source.get("design", {}).get("seed", 0)
            most = manifest.source.get("simulator", {}).get("max_seed", MAX_SEED)
            own = self._is_simulated(cells)
            seeds[own] = run_seeds(int(seed), *np.divmod(cells[own], self._shape[1]), int(most))
        return seeds

    def _is_simulated(self, cells: Ints) -> NDArray[np.bool_]:
        point, replicate = np.divmod(cells, self._shape[1])
        plan = self._group.plan
        return np.asarray(plan.designed[point] | (replicate < plan.added[point]))

    def _from_imports(self, name: str, cells: Ints) -> Entries:
        pieces = []
        for results in self._imported if len(cells) else ():
            runs = results.point * self._shape[1] + results.replicate
            values = (
                getattr(results, name) if name in ("seed", "duration") else results.values.get(name)
            )
            pieces.append(Entries.at(runs, self._shape, values).take(np.isin(runs, cells)))
        return Entries.join(pieces)

    def _report(self, finding: _Finding, lost: Ints, outcome: str) -> None:
        if len(lost):
            _log.warning("%s %s", self._group.describe_loss(finding.array, lost), outcome)
        finding.is_flawed |= bool(len(lost))

    def _write(self, status: _Finding) -> None:
        """The status goes first, so that a crash here leaves no run done and without values."""
        group, changed = self._group, np.unique(self._changed)
        found = changed[self._codes[changed] != PENDING]
        found = np.setdiff1d(found, status.extra.cells(self._shape))
        if len(found):
            self._report(status, found, "It is rebuilt from the other arrays.")
        elif status.array.faults:
            _log.warning("%s Its runs will be redone.", group.describe_loss(status.array, _NONE))
        if len(changed) and not status.array.old:
            self._write_status(status)
        for name, finding, added in sorted(
            self._rewrites, key=lambda item: item[1].array.old is not None
        ):
            if finding.is_flawed or any(map(len, added)):
                self._rewrite(name, finding.array, [piece for piece in added if len(piece)])
        if status.array.old or (status.is_flawed and not len(changed)):
            self._write_status(status)
        group.write_codes(self._outcomes, changed)

    def _write_status(self, status: _Finding) -> None:
        cells = np.union1d(self._cells(DONE), self.unfinished)
        codes = Entries.at(cells, self._shape, np.minimum(self._codes[cells], FAILED))
        _set_aside(status.array)
        self._group.rewrite("status", lambda: [codes])

    def _rewrite(self, name: str, array: RunArray, added: list[Entries]) -> None:
        def pieces() -> Iterator[Entries]:
            yield from (piece.within(self._shape) for piece in array.read())
            yield from added

        _set_aside(array)
        self._group.rewrite(name, pieces)


def _set_aside(array: RunArray) -> None:
    """Keep every chunk of a block that has a fault."""
    blocks = {key[:2] for key in array.faults}
    for key in array.keys:
        if key[:2] in blocks:
            array.set_aside(key)


def _consequences(name: str, restored: int, redone: int, bereft: int) -> str:
    sentences = [
        (restored, "{} restored from the folder's copy of the import."),
        (redone, "{} will be read from kept files, or redone."),
        (bereft, f"{{}} came from a table and lost `{name}`. {_IMPORT_AGAIN}"),
    ]
    return " ".join(text.format(count(runs, "run")) for runs, text in sentences if runs)
