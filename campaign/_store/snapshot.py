"""Read a folder as it is now, while a driver may be writing to it. Nothing here writes."""

import logging
import time
from collections.abc import Callable
from dataclasses import replace
from functools import cached_property
from typing import Any, TypeVar

import numpy as np
from numpy.typing import NDArray

from campaign._plan.plan import Ints
from campaign._spec.derived import curves_among, derived_outputs, stream_fault
from campaign._store.arrays import RECORDS, RunArray
from campaign._store.curves import Resampling
from campaign._store.definitions import definition
from campaign._store.entries import Entries, cells_between, not_among
from campaign._store.group import Group
from campaign._store.journal import read_folder, read_journal
from campaign._store.layout import Layout
from campaign._store.lease import current_holder
from campaign._store.manifest import Manifest, read_manifest, read_plan
from campaign._store.outcomes import Outcomes, read_causes
from campaign._store.ragged import Ragged
from campaign._store.results import DONE, FAILED, PENDING, OutputKind, Results
from campaign._store.tally import Tally, stored_tally
from campaign._util.errors import CampaignError, DamageError
from emulators import Curve, Expression, InputError

T = TypeVar("T")
_PAUSES = (0.0, 0.05, 0.3, 1.0)  # before each new look at an array that a writer may be replacing
_NONE = np.zeros(0, np.int64)

_log = logging.getLogger("campaign")


class _LossError(DamageError):
    cells = _NONE


class Snapshot:
    """The runs that had finished when it was made, and perhaps a few later ones.

    Reading raises `DamageError` rather than give a finished run without its values.
    `declared` is `[outputs]`, if it is newer than the folder's in ways that need no parsing.
    """

    def __init__(
        self,
        layout: Layout,
        manifest: Manifest | None = None,
        declared: dict[str, Any] | None = None,
    ) -> None:
        self.layout = layout
        self.manifest = manifest or read_manifest(layout)
        self.declared = self.manifest.outputs if declared is None else declared
        self._derived = derived_outputs(self.declared)
        self._tally = stored_tally(layout)
        inbox = read_folder(layout.inbox)  # first: runs move from here to the journal, then on
        recent = read_journal(layout.journal) + inbox
        self._recent = [r for r in recent if r.provenance in ("", self.manifest.provenance)]
        self.plan = read_plan(layout, self.manifest)
        self._group = Group(layout, self.manifest, self.plan)

    @cached_property
    def _state(self) -> tuple[Outcomes, list[Results]]:
        # The status is read before any values, because it is written after them.
        return self._patiently(self._read_state)

    @property
    def outcomes(self) -> Outcomes:
        return self._state[0]

    @cached_property
    def outputs(self) -> list[str]:
        """The declared outputs in order, then any that a function has returned."""
        found = {*self._group.outputs(), *(name for r in self._recent for name in r.values)}
        return list(dict.fromkeys([*self.declared, *sorted(found)]))

    @property
    def stored_outputs(self) -> list[str]:
        """Those that runs give, and no expression."""
        return [name for name in self.outputs if name not in self._derived]

    @cached_property
    def curves(self) -> dict[str, str]:
        """The outputs that are curves, and what each one runs along."""
        return curves_among(self.declared)

    def definition(self, output: str) -> str:
        return definition(output, self.declared, self.manifest.parsers)

    def kind(self, output: str) -> OutputKind:
        """The output's kind. One that no run has given yet reads as an empty scalar."""
        if output in self.curves or output in self._derived:
            return OutputKind.CURVE if output in self.curves else OutputKind.SCALAR
        recent = (results.kind(output) for results in self._state[1] if output in results.values)
        is_stream = self._group.open(output).is_stream or OutputKind.STREAM in recent
        return OutputKind.STREAM if is_stream else OutputKind.SCALAR

    def entries(self, name: str) -> Entries:
        """The good runs that have this output, or the finished runs' `seed` or `duration`.

        They are in order of point and replicate, and take no room for the other runs.
        """
        if name not in self.curves and name not in self._derived:
            return self.stored_entries(name)
        values = self.values(name)
        point, replicate = np.nonzero(self.kind(name).present(values))
        found = values[point, replicate]
        return Entries(point, replicate, Ragged.from_padded(found) if found.ndim > 1 else found)

    def stored_entries(self, name: str) -> Entries:
        """The same, but a curve's runs are in their stored form, each with its own steps."""
        found = Entries.join(self._pieces(name)).in_order()
        return found if name in RECORDS else found.take(found.present)

    def has_value(self, output: str) -> NDArray[np.bool_]:
        """Which runs have a value of this output, as (N, R)."""
        if output in self._derived:
            return self.kind(output).present(self.values(output))
        found = np.zeros(self.plan.shape, bool)
        for piece in self._pieces(output):
            found[piece.point, piece.replicate] = piece.present
        return found

    def values(self, output: str) -> NDArray[np.float64]:
        """(N, R), with a last axis for a stream or a curve. NaN where there is no good run."""
        if output in self.curves:
            return self.curve(output).values
        if output in self._derived:
            return np.asarray(self._worked_out(output, {}))
        if self.kind(output) is OutputKind.SCALAR:
            return self._laid_out(output, "float64", np.nan)
        found = self.entries(output).as_kind(is_stream=True)
        assert isinstance(found.values, Ragged)
        shape = (*self.plan.shape, max(found.values.longest, 1))
        try:
            values = np.full(shape, np.nan)
        except MemoryError:
            raise CampaignError(
                f"`{output}` does not fit in memory as an array of shape {shape}. "
                f"`campaign export {self.layout.root} runs.csv --long` writes it with no padding."
            ) from None
        found.values.copy_into(values.reshape(-1, shape[2]), found.cells(shape))
        return values

    def curve(self, output: str) -> Curve:
        """A curve's runs on their common steps, (N, R, K)."""
        if output in self._derived:
            derived = self._worked_out(output, {})
            assert isinstance(derived, Curve)
            return derived
        found = self.stored_entries(output).as_kind(is_stream=True)
        assert isinstance(found.values, Ragged)
        steps, table = Resampling.of(self.declared[output]).table(found.values)
        values = np.full((*self.plan.shape, len(steps)), np.nan)
        values[found.point, found.replicate] = table
        return Curve(steps, values)

    def expression(self, text: str) -> Expression:
        """Read an expression of the outputs and the numeric inputs."""
        inputs = [name for name, column in self.plan.columns.items() if column.dtype.kind != "U"]
        return Expression(text, [*self.outputs, *inputs])

    def evaluate(self, expression: Expression) -> NDArray[np.float64] | Curve:
        """Its value in each good run, (N, R), and NaN where it has no finite one."""
        return self._evaluate(expression, {})

    def named_values(self, names: tuple[str, ...]) -> dict[str, Any]:
        """What an expression takes of these outputs and numeric inputs."""
        return self._look_up(names, {})

    def _evaluate(
        self, expression: Expression, known: dict[str, Any]
    ) -> NDArray[np.float64] | Curve:
        result = expression.evaluate(self._look_up(expression.names, known))
        done = self.outcomes.codes == DONE
        if not isinstance(result, Curve):
            return np.where(done & np.isfinite(result), result, np.nan)
        usable = done[..., None] & np.isfinite(result.values)
        return Curve(result.coordinates, np.where(usable, result.values, np.nan))

    def _look_up(self, names: tuple[str, ...], known: dict[str, Any]) -> dict[str, Any]:
        """Add to the `known` values, so that an output that many others use is read only once."""
        for name in names:
            if name in known:
                continue
            if name not in self.outputs:
                known[name] = self.plan.columns[name][:, None]
            elif name in self._derived:
                known[name] = self._worked_out(name, known)
            elif self.kind(name) is OutputKind.STREAM:
                raise InputError(stream_fault(name))
            else:
                known[name] = self.curve(name) if name in self.curves else self.values(name)
        return known

    def _worked_out(self, output: str, known: dict[str, Any]) -> NDArray[np.float64] | Curve:
        if not self.count(DONE):  # so a function's outputs, and a curve's steps, are not yet known
            none = np.full(self.plan.shape, np.nan)
            return Curve([0], none[..., None]) if output in self.curves else none
        try:
            return self._evaluate(self.expression(self._derived[output]), known)
        except InputError as error:
            origin = self.manifest.file or self.layout.root
            raise CampaignError(f"{origin}: [outputs] {output}.expression: {error}") from None

    def of_run(self, output: str, point: int, replicate: int) -> NDArray[np.float64]:
        """One run's value, with no axis; or its stream. It is NaN if the run has none."""
        found = self.entries(output) if output in self._derived else self.stored_entries(output)
        rows = np.flatnonzero((found.point == point) & (found.replicate == replicate))
        return np.asarray(found.values[rows[0]] if len(rows) else np.nan)

    def record(self, name: str) -> NDArray[Any]:
        """Each run's `seed`, `duration` or `status`, as (N, R)."""
        return self.outcomes.status if name == "status" else self._laid_out(name, *RECORDS[name])

    def count(self, status: int) -> int:
        if status == PENDING:
            return self.outcomes.codes.size - int(np.count_nonzero(self.outcomes.codes))
        return len(cells_between(self.outcomes.codes, status, DONE if status == DONE else 255))

    def is_damaged(self) -> bool:
        """Whether anything that was stored is missing or wrong. It reads every chunk."""
        try:
            for name in (*self.stored_outputs, "seed", "duration"):
                self._pieces(name)
        except _LossError:
            return True
        layout = self.layout
        described = [layout.samples, *layout.arrays()]
        once = [layout.manifest, layout.plan, *(path / "zarr.json" for path in described)]
        return not all(path.is_file() and path.stat().st_size for path in once)

    def recount(self) -> Tally:
        """Count the runs. One that has lost a value counts as pending, with a warning."""
        codes, durations = self.outcomes.codes.copy(), []
        for name in (*self.stored_outputs, "seed", "duration"):
            try:
                durations = self._pieces(name)
            except _LossError as loss:
                _log.warning("%s", loss)
                durations = []
                codes.reshape(-1)[_NONE if name in RECORDS else loss.cells] = PENDING
        tally = Tally.count(replace(self.outcomes, codes=codes), self.plan.wanted)
        for piece in durations:
            tally.add_durations(piece.numbers, codes[piece.point, piece.replicate] == DONE)
        return tally

    def _laid_out(self, name: str, dtype: str, fill: float) -> NDArray[Any]:
        values = np.full(self.plan.shape, fill, dtype)
        for piece in self._pieces(name):
            values[piece.point, piece.replicate] = piece.as_kind(is_stream=False).values
        return values

    def _patiently(self, read: Callable[[], T]) -> T:
        """What looks like damage may be a writer at work, so look again before believing it."""
        for pause in _PAUSES:
            try:
                return read()
            except _LossError:
                if pause and not current_holder(self.layout.lease):
                    raise
            time.sleep(pause)
        return read()

    def _loss(self, description: str, cells: Ints) -> _LossError:
        cure = f"Restore a copy, or repair it with `campaign resume {self.layout.root}`."
        loss = _LossError(f"{description} {cure}")
        loss.cells = cells
        return loss

    def _read_state(self) -> tuple[Outcomes, list[Results]]:
        shape, status = self.plan.shape, self._group.open("status")
        codes = np.zeros(shape, np.uint8)
        for piece in (piece.within(shape) for piece in status.read()):
            codes[piece.point, piece.replicate] = piece.numbers
        if status.faults:
            raise self._loss(self._group.describe_loss(status, _NONE), _NONE)
        if len(failed := cells_between(codes, FAILED)):
            for piece in self._stored("failure_cause", failed):
                run = piece.point, piece.replicate
                codes[run] = np.where(codes[run] == FAILED, FAILED + piece.numbers, codes[run])
        outcomes = Outcomes(codes, read_causes(self.layout))
        recent = [outcomes.apply(results) for results in self._recent]
        self._require_status(status, codes)
        if not self.stored_outputs and len(done := cells_between(codes, DONE, DONE)):
            raise self._loss(f"{self.layout.samples} has lost its outputs.", done)
        return outcomes, recent

    def _require_status(self, status: RunArray, codes: NDArray[np.uint8]) -> None:
        """Raise if a status chunk is missing. Its runs read as pending, but they have seeds."""
        tally = self._tally
        if tally and np.count_nonzero(codes) >= tally.done.sum() + tally.failed.sum():
            return
        for piece in (piece.within(codes.shape) for piece in self._group.open("seed").read()):
            run = piece.point, piece.replicate
            if (lost := (codes[run] == PENDING) & ~status.in_whole_block(*run)).any():
                cells = piece.cells(codes.shape)[lost]
                raise self._loss(self._group.describe_loss(status, cells), cells)

    def _pieces(self, name: str) -> list[Entries]:
        """All that is known of a record or an output. Of two entries for a run, the later holds."""
        (outcomes, recent), is_record = self._state, name in RECORDS
        recent = recent if is_record else [results.take(results.good) for results in recent]
        required = cells_between(outcomes.codes, DONE, 255 if is_record else DONE)
        if recent:
            runs = [Entries(r.point, r.replicate, r.seed) for r in recent]
            required = not_among(required, runs, self.plan.shape)
        pieces = self._patiently(lambda: self._stored(name, required))
        for results in recent:
            if (
                values := getattr(results, name) if is_record else results.values.get(name)
            ) is not None:
                pieces.append(Entries(results.point, results.replicate, values))
        for index, piece in enumerate(pieces):
            codes = outcomes.codes[piece.point, piece.replicate]
            pieces[index] = piece.take(codes != PENDING if is_record else codes == DONE)
        return pieces

    def _stored(self, name: str, required: Ints) -> list[Entries]:
        """An array's entries. Raise if it lacks one of the `required` runs."""
        array, shape = self._group.open(name), self.plan.shape
        pieces = [piece.within(shape) for piece in array.read()]
        if name in self.manifest.unparsed:
            lacking = not_among(required, (piece.take(piece.present) for piece in pieces), shape)
            if len(lacking) and not current_holder(self.layout.lease):
                raise self._loss(f"Parsing `{name}` again was cut short.", lacking)
            return pieces
        lacking = not_among(required, pieces, shape)
        if len(lacking) and len(lost := lacking[~self._group.may_lack(name, array, lacking)]):
            raise self._loss(self._group.describe_loss(array, lost), lost)
        return pieces
