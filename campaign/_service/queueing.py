"""`submit`, `queue` and `cancel`. They touch only the queue folder, and run no user code."""

import contextlib
import os
import time
import warnings
from dataclasses import dataclass, replace
from pathlib import Path
from typing import TYPE_CHECKING

from campaign._service.folder import (
    ENDED,
    MAX_PRIORITY,
    Progress,
    QueueFolder,
    State,
    Submission,
    id_of,
    legible,
    name_of,
)
from campaign._store.layout import Layout, folder_of
from campaign._store.lease import current_holder
from campaign._study.status import Status, read_status
from campaign._util.errors import CampaignError, CampaignWarning
from campaign._util.words import suggest

if TYPE_CHECKING:
    from campaign._driver.simulator import Simulator
    from campaign._spec.reading import Spec

StrPath = str | os.PathLike[str]


@dataclass(frozen=True)
class Entry:
    """A campaign in the queue. `message` says why it waits or failed.

    `status` is None until its runs are planned. `submitted` is in seconds since 1970.
    """

    id: str
    name: str
    state: State
    message: str = ""
    priority: int = 0
    submitted: float | None = None
    file: str | None = None
    folder: str | None = None
    status: Status | None = None


def submit(
    file: StrPath,
    *,
    priority: int | None = None,
    dir: StrPath | None = None,
    retry_failed: bool = False,
    accept_change: bool = False,
    queue: StrPath | None = None,
) -> Entry:
    """Put a campaign in the queue, whether or not the service is up. Higher priorities go first.

    A campaign that is there already keeps its id, and its priority unless one is given. No run is
    done twice. The other options are those of `run`.
    """
    from campaign._driver.review import review
    from campaign._driver.simulator import make_simulator
    from campaign._study.run import located

    if priority is not None and not (isinstance(priority, int) and abs(priority) <= MAX_PRIORITY):
        limits = f"-{MAX_PRIORITY:,} to {MAX_PRIORITY:,}"
        raise CampaignError(f"The priority must be a whole number from {limits}; got {priority!r}.")
    home = QueueFolder(queue)
    spec, folder = located(Path(file), dir)
    simulator = make_simulator(spec, Layout(folder))
    review(spec, simulator.spec)
    if spec.source.get("cluster"):
        message = "the service runs it on its own cluster, so [cluster] has no effect."
        warnings.warn(f"{spec.origin}: {message}", CampaignWarning, stacklevel=2)
    id, ticket = id_of(folder), os.urandom(8).hex()
    work = str(spec.path), str(folder.resolve()), spec.source, retry_failed, accept_change
    files = _digest(spec, simulator)
    new = Submission(
        *work, priority or 0, time.time(), ticket, recorded=spec.recorded, digest=files
    )
    home.create()
    with contextlib.suppress(CampaignError):  # a damaged record is replaced
        if old := home.submission(id):
            new = replace(new, priority=old.priority if priority is None else priority)
            kept = replace(new, submitted=old.submitted, ticket=old.ticket)
            unchanged = kept == replace(old, priority=new.priority, file=new.file)
            if unchanged and home.progress(id, old).state not in ENDED:
                new = kept
    home.write(id, new)
    return _entry(home, id, new)


def _digest(spec: "Spec", simulator: "Simulator") -> str:
    """Without the programs on PATH, which may differ from one login node to the next."""
    from campaign._driver.simulator import PROGRAM
    from campaign._simulate.digests import digest, digest_text

    parts = [value for key, value in simulator.fingerprints.items() if not key.startswith(PROGRAM)]
    if (points := spec.sections.design.file) and (spec.base / points).is_file():
        parts.append(digest(spec.base / points))
    return digest_text(*parts, *simulator.parsers.values())


def cancel(id: StrPath, *, queue: StrPath | None = None) -> Entry:
    """Take a campaign off the workers, ending its runs in progress. Finished runs are kept.

    It is named by its id, its file or its folder. One that has ended stays as it is.
    """
    home = QueueFolder(queue)
    known = home.ids()
    found = str(id) if str(id) in known else _id_at(home, Path(id))
    submission = home.submission(found)
    if submission is None:
        cure = suggest(str(id), known) if known else "It is empty; check `--queue`."
        raise CampaignError(f"The queue in {home.root} has no campaign `{id}`. {cure}")
    if home.progress(found, submission).state not in ENDED:
        submission = replace(submission, cancelled=True)
        home.write(found, submission)
    return _entry(home, found, submission)


def _id_at(home: QueueFolder, path: Path) -> str:
    """A file that was submitted with `--dir` does not lie beside its folder."""
    beside, file = id_of(folder_of(path)), legible(str(path.parent.resolve() / path.name))
    entries = [entry for entry in queue(home.root) if entry.file == file or entry.id == beside]
    unfinished = [entry.id for entry in entries if entry.state not in ENDED]
    if len(unfinished) > 1:
        raise CampaignError(f"{path} is queued more than once. Name one: {', '.join(unfinished)}.")
    return entries[0].id if entries else beside  # the unfinished come first


def queue(queue: StrPath | None = None) -> list[Entry]:
    """Every campaign in the queue: the unfinished by priority, then the rest, newest first."""
    home = QueueFolder(queue)
    return sorted((entry for id in home.ids() if (entry := read_entry(home, id))), key=_place)


def read_entry(home: QueueFolder, id: str) -> Entry | None:
    try:
        submission = home.submission(id)
    except CampaignError as error:
        return Entry(id, id, "failed", str(error))
    return _entry(home, id, submission) if submission else None


def _entry(home: QueueFolder, id: str, submission: Submission) -> Entry:
    progress, folder = home.progress(id, submission), Path(submission.folder)
    if progress.state not in ENDED and submission.cancelled:
        progress = Progress(submission.ticket, "cancelled")
    elif progress.state not in ENDED and not current_holder(home.lease):
        progress = Progress(submission.ticket, "queued")
    status, message = None, progress.message
    try:
        if progress.state == "done" or Layout(folder).manifest.exists():
            status = read_status(Layout(folder))
    except (CampaignError, OSError) as error:
        message = message or str(error)
    order = submission.priority, submission.submitted
    paths = legible(submission.file), legible(submission.folder)
    return Entry(id, name_of(folder), progress.state, legible(message), *order, *paths, status)


def _place(entry: Entry) -> tuple[float, ...]:
    submitted = entry.submitted or 0
    return (1, -submitted) if entry.state in ENDED else (0, -entry.priority, submitted)
