"""The one writer of a campaign folder."""

import contextlib
import logging
import time
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path

import numpy as np

from campaign._plan.plan import Ints, Plan
from campaign._plan.space import Columns
from campaign._store.arrays import RECORDS
from campaign._store.entries import Entries
from campaign._store.failures import FailureLog
from campaign._store.flush import GroupWriter
from campaign._store.imports import keep_uncopied
from campaign._store.journal import Journal, read_file, read_journal
from campaign._store.layout import Layout
from campaign._store.lease import Lease
from campaign._store.manifest import (
    Manifest,
    restored_definition,
    with_new_identity,
    write_manifest,
    write_plan,
)
from campaign._store.outcomes import Outcomes, read_causes, write_causes
from campaign._store.repair import Repair
from campaign._store.rescue import rescue, rescued
from campaign._store.results import DONE, MIXED_SHAPES, PENDING, OutputKind, Results
from campaign._store.shelf import shelved
from campaign._store.snapshot import Snapshot
from campaign._store.spare import write_spare
from campaign._store.tally import Tally
from campaign._store.views import drop_views, has_views, write_views
from campaign._util.durable import DISK_FULL, PARTIAL, entries, make_folder
from campaign._util.errors import CampaignError, StoppedError
from campaign._util.words import count

_FLUSH_BYTES = 24_000_000
_FLUSH_SECONDS = 30.0
_TALLY_SECONDS = 0.5
_RETRY_SECONDS = 1.0
_VIEW_SHARE = 0.02  # of the driver's time, the most that goes to rewriting views

_log = logging.getLogger("campaign")


@contextlib.contextmanager
def writing(root: Path) -> Iterator["Writer"]:
    """Hold the folder's lease, recover from any crash, and leave Zarr up to date.

    If the folder holds no campaign yet, `writer.exists` is false until `writer.create`.
    """
    layout = Layout(root.absolute())
    _require_campaign_or_empty(layout)
    refusal = f"{root} is in use by {{holder}}. Wait for it, or end it with `campaign stop`."
    try:
        lease = Lease(layout.lease, refusal)
    except OSError as error:
        raise disk_error(root, error) from None
    try:
        writer = Writer(layout, lease)
        try:
            yield writer
        except BaseException:
            with contextlib.suppress(OSError, CampaignError):  # the journal has it all anyway
                writer.close()
            raise
        writer.close()
    except OSError as error:
        if error.errno in DISK_FULL:
            raise disk_error(root, error) from None
        raise
    finally:
        lease.release()


def disk_error(root: Path, error: OSError) -> CampaignError:
    fault = f"Cannot write to {root}: {error.strerror}."
    if error.errno in DISK_FULL:
        return StoppedError(f"{fault} The stored runs are safe. Free some disk space, then resume.")
    return CampaignError(
        f"{fault} Copy it to where you can write, or choose a folder with `--dir`."
    )


def _require_campaign_or_empty(layout: Layout) -> None:
    if layout.root.is_file():
        raise CampaignError(f"{layout.root} is a file. Choose a folder with `--dir`.")
    others = {path.name for path in entries(layout.root)} - Layout.names()
    if others and not layout.has_campaign:
        raise CampaignError(
            f"{layout.root} holds other files, such as {min(others)}, and no campaign. "
            "Choose a new or empty folder with `--dir`."
        )


class Writer:
    """Adds results to a folder whose lease is held. Get one from `writing`."""

    group: GroupWriter
    outcomes: Outcomes
    tally: Tally
    kinds: dict[str, OutputKind]  # of the outputs that have a value
    unfinished: Ints  # pending runs, as flat cells, that have ended once and may have left files

    def __init__(self, layout: Layout, lease: Lease) -> None:
        self.layout = layout
        self.exists = layout.has_campaign
        self._lease, self._is_loaded = lease, False
        self._journal = Journal(layout.journal, layout.reserve)
        self._failures = FailureLog(layout)
        self._unflushed: list[Results] = []
        self._flushed_at = self._tallied_at = self._views_due = time.monotonic()
        if self.exists:
            self.reload()

    @property
    def manifest(self) -> Manifest:
        return self.group.manifest

    @property
    def plan(self) -> Plan:
        return self.group.plan

    def create(self, manifest: Manifest, plan: Plan) -> None:
        """Start a campaign. Whatever the folder held before is set aside."""
        if self.exists:
            self.flush()
        layout, self._is_loaded = self.layout, False
        stays = (layout.lease, layout.reserve, layout.set_aside, layout.cluster)
        last = [layout.spare, layout.manifest, layout.plan]  # so that no sample outlives them
        old = [p for p in entries(layout.root) if p.name in Layout.names() and p not in stays]
        old = [*shelved(layout), *(p for p in old if p not in last), *(p for p in last if p in old)]
        backup = layout.set_aside / f"campaign-{time.time_ns()}"
        if layout.samples in old and not self.exists:
            _log.warning(
                "%s is missing, so the campaign starts afresh. The old samples are in %s.",
                layout.manifest,
                backup,
            )
        for path in old:
            make_folder(backup)
            path.replace(backup / path.name)
        write_plan(layout, plan)
        write_manifest(layout, with_new_identity(manifest))
        self.exists = True
        self.reload()

    def set_manifest(self, manifest: Manifest) -> None:
        """Record a manifest. If it has other parsers, the arrays are made to match them."""
        old = self.manifest
        if manifest.outputs != old.outputs:
            drop_views(self.layout)
        self._record(manifest)
        if self.manifest.parsers != old.parsers or set(manifest.unparsed) - set(old.unparsed):
            self.reload()

    def _record(self, manifest: Manifest) -> None:
        """Write the manifest with every stored output in it, so that the loss of one shows."""
        stored = {name: "" for name in self.group.extents if name not in RECORDS}
        manifest = replace(manifest, parsers=stored | manifest.parsers)
        if manifest != self.manifest:
            self._lease.check()
            write_manifest(self.layout, manifest)
            self.group.manifest = manifest
            write_spare(self.layout)

    def add_inputs(self, columns: Columns, manifest: Manifest) -> None:
        """Give the present points further inputs. They count once the manifest is recorded."""
        self.flush()
        layout, columns = self.layout, self.plan.columns | columns
        drop_views(layout)
        for emulator in (*entries(layout.emulators), layout.joint):  # none takes the new inputs
            emulator.unlink(missing_ok=True)
        self.group.plan = replace(self.plan, columns={n: columns[n] for n in manifest.inputs})
        write_plan(layout, self.plan)
        self.set_manifest(manifest)
        self.reload()

    def set_plan(self, plan: Plan) -> None:
        """Record a plan that extends the present one."""
        old = self.plan
        counts = [(old.asked, plan.asked), (old.added, plan.added)]
        if plan.shape == old.shape and all(np.array_equal(*pair) for pair in counts):
            return
        self._lease.check()
        if plan.shape != old.shape:
            drop_views(self.layout)
        write_plan(self.layout, plan)
        write_spare(self.layout)
        self.group.plan, self._wanted = plan, plan.wanted
        if plan.shape != old.shape:
            codes, self.outcomes.codes = self.outcomes.codes, np.zeros(plan.shape, np.uint8)
            self.outcomes.codes[: len(old), : old.width] = codes
            self.group.publish()
        was, self.tally = self.tally, Tally.count(self.outcomes, self._wanted)
        self.tally = replace(self.tally, timed=was.timed, seconds=was.seconds, longest=was.longest)
        self.tally.write(self.layout)

    def add(self, batches: list[Results]) -> None:
        """Store results. When this returns, no crash can lose them."""
        accepted = []
        for results in self._of_this_provenance(batches):
            if len(results := self.outcomes.only_new(self._check_kinds(results))):
                before = self.outcomes.codes[results.point, results.replicate]
                after = self.outcomes.codes_of(results)
                self.outcomes.codes[results.point, results.replicate] = after
                self.tally.update(results, before, after, self._wanted)
                accepted.append(results)
        self._unflushed += accepted
        if accepted or self._journal.unwritten:
            self._lease.check()
            self._journal.append(accepted)
        for results in accepted:
            codes = self.outcomes.codes_of(results)[list(results.logs)]
            self._failures.add(results, codes.tolist())

    def collect_inbox(self) -> None:
        """Journal what workers saved, but no driver received."""
        paths = entries(self.layout.inbox)
        self.add([results for path in paths for results in read_file(path)])
        for path in paths:
            path.unlink(missing_ok=True)

    def flush_if_due(self) -> None:
        """Flush the journal and write the tally, if either is due. Call it often."""
        now = time.monotonic()
        if self._journal.size > _FLUSH_BYTES or now - self._flushed_at > _FLUSH_SECONDS:
            self.flush()
            if now > self._views_due:
                self._write_views()
        if now - self._tallied_at > _TALLY_SECONDS:
            self._lease.check()
            self._tallied_at = now
            with contextlib.suppress(OSError):  # only `status` needs it
                self.tally.write(self.layout)

    def flush(self) -> None:
        """Move the journal's results into Zarr, and empty the journal."""
        self._lease.check()
        self._flushed_at = time.monotonic()
        if self._unflushed:
            write_causes(self.layout, self.outcomes.causes)
            self.group.flush(self.outcomes, self._unflushed)
        self._record(self.manifest)
        self._journal.drop()
        self._unflushed = []

    def _write_views(self) -> None:
        if has_views(self.manifest):
            start = time.monotonic()
            write_views(Snapshot(self.layout))
            self._views_due = start + (time.monotonic() - start) / _VIEW_SHARE

    def close(self) -> None:
        try:
            if self._is_loaded:
                self.collect_inbox()
                self.flush()
                self.layout.stop.unlink(missing_ok=True)
                write_spare(self.layout)
                self.tally.final, self.tally.rate = True, None
                self.tally.write(self.layout)
                self._write_views()
        finally:
            self.layout.reserve.unlink(missing_ok=True)
            try:
                self._save_unwritten()
            finally:
                self._journal.close()

    def _save_unwritten(self) -> None:
        """Save on another disk what this one refused. Failing that, wait for room here."""
        unsaved, places = [], set()
        for results in self._journal.unwritten:
            if place := rescue(self.layout, results):
                places.add(str(place))
            else:
                unsaved.append(results)
        if places:
            where = ", ".join(sorted(places))
            _log.warning("The newest results are saved in %s, where `resume` finds them.", where)
        self._journal.unwritten = unsaved
        runs = count(sum(map(len, unsaved)), "run")
        seconds = sum(float(np.nansum(results.duration)) for results in unsaved)
        if seconds > _RETRY_SECONDS:  # as long as it would take to do them again
            _log.warning("No disk has room for %s. Waiting up to %.0f s for some.", runs, seconds)
        deadline = time.monotonic() + seconds
        while self._journal.unwritten and time.monotonic() + _RETRY_SECONDS < deadline:
            time.sleep(_RETRY_SECONDS)
            with contextlib.suppress(OSError):
                self._lease.check()
                self._journal.append([])
        if self._journal.unwritten:
            _log.warning("%s could not be saved, and will be redone.", runs)

    def _of_this_provenance(self, batches: list[Results]) -> list[Results]:
        """Leave out another campaign's results, and those that other parsers read.

        The latter's runs stay pending, with a note that they ended, so their kept files are tried.
        """
        provenance, own = self.manifest.provenance, []
        for results in batches:
            if results.provenance in ("", provenance):
                own.append(replace(results, provenance=provenance))
            elif results.provenance.partition(":")[0] == self.manifest.identity:
                ended = self.outcomes.only_new(replace(results, replace=False))
                ended = ended.take(self.outcomes.codes[ended.point, ended.replicate] == PENDING)
                for name in ("seed", "duration"):
                    self.group.write(
                        name, Entries(ended.point, ended.replicate, getattr(ended, name))
                    )
                cells = ended.point * self.plan.width + ended.replicate
                self.group.write_codes(self.outcomes, cells)
                self.unfinished = np.union1d(self.unfinished, cells)
        return own

    def _check_kinds(self, results: Results) -> Results:
        """Fail runs that give a number where the others gave a stream, or the reverse."""
        for name in results.values:
            if self.kinds.setdefault(name, results.kind(name)) is not results.kind(name):
                return results.failing(MIXED_SHAPES.format(name))
        return results

    def reload(self) -> None:
        """Load the folder, repair it, and take in what a crash left in the journal and inbox."""
        layout, self._is_loaded = self.layout, False
        manifest, plan = restored_definition(layout)
        layout.tally.unlink(missing_ok=True)
        layout.stop.unlink(missing_ok=True)
        make_folder(layout.inbox)
        partial = f".*{PARTIAL}"
        for path in (
            *layout.samples.rglob(partial),
            *layout.curves.rglob(partial),
            *layout.root.glob(partial),
        ):
            path.unlink(missing_ok=True)
        self.group = GroupWriter(layout, manifest, plan)
        self.outcomes = Outcomes(np.zeros(plan.shape, np.uint8), read_causes(layout))
        journal = read_journal(layout.journal)
        own = [
            self.outcomes.only_new(r) for r in journal if r.provenance in ("", manifest.provenance)
        ]
        self.unfinished = Repair(self.group, self.outcomes, own).unfinished
        self._wanted = self.plan.wanted
        recent = [self.outcomes.apply(results) for results in self._of_this_provenance(journal)]
        self._unflushed = [results for results in recent if len(results)]
        self.flush()
        keep_uncopied(self.group, self.outcomes)
        self.kinds = {
            name: OutputKind.STREAM if extent.longest else OutputKind.SCALAR
            for name, extent in self.group.extents.items()
            if extent.has_values
        }
        self._recount()
        self._is_loaded = True
        self.collect_inbox()
        for path, results in rescued(self.manifest, self.plan):
            self.add([results])
            path.unlink(missing_ok=True)
        self.tally.write(layout)
        self._journal.reserve_room()

    def _recount(self) -> None:
        self.tally = Tally.count(self.outcomes, self._wanted)
        for piece in self.group.open("duration").read():
            codes = self.outcomes.codes[piece.point, piece.replicate]
            self.tally.add_durations(
                piece.numbers[codes != PENDING], codes[codes != PENDING] == DONE
            )
