"""The one writer of a campaign folder."""

import contextlib
import logging
import time
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path

import numpy as np

from campaign._plan.plan import Plan
from campaign._store.arrays import Arrays, blocks, kind_of
from campaign._store.failures import FailureLog
from campaign._store.flush import close_gaps, fit_to_plan, flush, output_arrays
from campaign._store.journal import Journal, read_file, read_journal
from campaign._store.layout import Layout
from campaign._store.lease import Lease
from campaign._store.manifest import Manifest, read_manifest, read_plan, write_manifest, write_plan
from campaign._store.outcomes import Outcomes, read_causes, write_causes
from campaign._store.repair import repair, repair_metadata
from campaign._store.results import DONE, MIXED_SHAPES, Results
from campaign._store.tally import Tally
from campaign._util.durable import DISK_FULL, PARTIAL, entries, make_folder
from campaign._util.errors import CampaignError, StoppedError
from campaign._util.words import count

_FLUSH_BYTES = 24_000_000
_FLUSH_SECONDS = 30.0
_TALLY_SECONDS = 0.5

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
    if others and not layout.manifest.exists():
        raise CampaignError(
            f"{layout.root} holds other files, such as {min(others)}, and no campaign. "
            "Choose a new or empty folder with `--dir`."
        )


class Writer:
    """Adds results to a folder whose lease is held. Get one from `writing`."""

    manifest: Manifest
    plan: Plan
    outcomes: Outcomes
    tally: Tally

    def __init__(self, layout: Layout, lease: Lease) -> None:
        self.layout = layout
        self.exists = layout.manifest.exists()
        self._lease = lease
        self._journal = Journal(layout.journal, layout.reserve)
        self._failures = FailureLog(layout)
        self._unflushed: list[Results] = []
        self._flushed_at = self._tallied_at = time.monotonic()
        if self.exists:
            self._recover()

    def create(self, manifest: Manifest, plan: Plan) -> None:
        """Start a campaign. Whatever the folder held before is set aside."""
        if self.exists:
            self.flush()
        layout = self.layout
        stays = (layout.lease, layout.reserve, layout.set_aside, layout.cluster, layout.manifest)
        old = [p for p in entries(layout.root) if p.name in Layout.names() and p not in stays]
        old = [layout.manifest] * self.exists + old  # first: without it, the rest is no campaign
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
        write_manifest(layout, manifest)
        self.exists = True
        self._recover()

    def set_manifest(self, manifest: Manifest) -> None:
        if manifest != self.manifest:
            self._lease.check()
            write_manifest(self.layout, manifest)
            self.manifest = manifest

    def set_plan(self, plan: Plan) -> None:
        """Record a plan that extends the present one."""
        old = self.plan
        counts = [(old.asked, plan.asked), (old.added, plan.added)]
        if plan.shape == old.shape and all(np.array_equal(*pair) for pair in counts):
            return
        self._lease.check()
        write_plan(self.layout, plan)
        self.plan, self._wanted = plan, plan.wanted
        if plan.shape != old.shape:
            growth = [(0, new - was) for new, was in zip(plan.shape, old.shape, strict=True)]
            self.outcomes.codes = np.pad(self.outcomes.codes, growth)
            fit_to_plan(self.arrays, plan)
        was, self.tally = self.tally, Tally.count(self.outcomes, self._wanted)
        self.tally = replace(self.tally, timed=was.timed, seconds=was.seconds, longest=was.longest)
        self.tally.write(self.layout)

    def add(self, batches: list[Results]) -> None:
        """Store results. When this returns, no crash can lose them."""
        accepted = []
        for results in batches:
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
            flush(self.arrays, self.plan, self.outcomes, self._unflushed)
        self._journal.drop()
        self._unflushed = []
        close_gaps(self.arrays, self.plan, self.outcomes)

    def reload_kinds(self) -> None:
        """Read each stored output's kind again. Call it after moving an output's array."""
        self.kinds = {name: kind_of(a) for name, a in output_arrays(self.arrays, self.plan).items()}

    def close(self) -> None:
        try:
            if self.exists:
                self.collect_inbox()
                self.flush()
                self.layout.stop.unlink(missing_ok=True)
                self.tally.final, self.tally.rate = True, None
                self.tally.write(self.layout)
        finally:
            self._journal.close()
            self.layout.reserve.unlink(missing_ok=True)
            if unsaved := sum(map(len, self._journal.unwritten)):
                _log.warning("%s could not be saved, and will be redone.", count(unsaved, "run"))

    def _check_kinds(self, results: Results) -> Results:
        """Fail runs that give a number where the others gave a stream, or the reverse."""
        for name in results.values:
            if self.kinds.setdefault(name, results.kind(name)) is not results.kind(name):
                return results.failing(MIXED_SHAPES.format(name))
        return results

    def _recover(self) -> None:
        """Load the folder, repair it, and take in what a crash left in the journal and inbox."""
        layout = self.layout
        self.manifest, self.plan = read_manifest(layout), read_plan(layout)
        self._wanted = self.plan.wanted
        layout.tally.unlink(missing_ok=True)
        layout.stop.unlink(missing_ok=True)
        for folder in (layout.samples, layout.inbox):
            make_folder(folder)
        for path in layout.samples.rglob(f".*{PARTIAL}"):
            path.unlink()
        self.arrays = Arrays(layout.samples, writable=True)
        repair_metadata(layout, self.plan)
        fit_to_plan(self.arrays, self.plan)
        repair(layout, self.arrays, self.plan)
        self.outcomes = Outcomes(self.arrays.read_codes(self.plan.shape), read_causes(layout))
        recent = [self.outcomes.apply(results) for results in read_journal(layout.journal)]
        self._unflushed = [results for results in recent if len(results)]
        self.flush()
        self.reload_kinds()
        self.tally = Tally.count(self.outcomes, self._wanted)
        durations = self.arrays.require("duration", self.plan.shape)
        for block in blocks(durations):
            good = self.outcomes.codes[block] == DONE
            self.tally.add_durations(self.arrays.read_block(durations, block), good)
        self.collect_inbox()
        self.tally.write(layout)
        self._journal.reserve_room()
