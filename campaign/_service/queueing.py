"""`submit`, `queue` and `cancel`. They touch only the queue folder, and run no user code."""

import contextlib
import os
import time
import warnings
from dataclasses import dataclass, replace
from pathlib import Path
from typing import TYPE_CHECKING

from campaign._cluster.jobs.control import stop_jobs
from campaign._service.folder import (
    ENDED,
    MAX_PRIORITY,
    Progress,
    QueueFolder,
    State,
    Submission,
    id_of,
    name_of,
    valid_utf8,
)
from campaign._store.layout import Layout, folder_of
from campaign._store.lease import current_holder
from campaign._study.status import Status, read_status
from campaign._study.study import StrPath
from campaign._util.errors import CampaignError, CampaignWarning
from campaign._util.words import suggest

if TYPE_CHECKING:
    from campaign._driver.simulator import Simulator
    from campaign._spec.reading import Spec

_CANCELLED = "It was ended with `campaign cancel`. Its runs are kept; submit it again to go on."


@dataclass(frozen=True)
class Entry:
    """A campaign in the queue.

    Attributes
    ----------
    id : str
        The name by which `cancel` and the HTTP API know it.
    name : str
        The name of its folder, without ``.campaign``.
    state : {"queued", "running", "fitting", "done", "failed", "stopped", "cancelled"}
        What the service is doing with it, or how it ended.
    message : str
        Why it waits or ended early, or else empty.
    priority : int
        Campaigns with a higher priority get free cores first.
    submitted : float or None
        When it was submitted, in seconds since 1970.
    file : str or None
        The path of its campaign file.
    folder : str or None
        The path of its campaign folder.
    status : Status or None
        The counts of its runs, once they are planned.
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
    """Put a campaign in the queue, whether or not the service is running.

    A campaign that is already there keeps its id, and no run is done twice.

    Parameters
    ----------
    file : str or path
        The campaign file, or a campaign folder to finish as it was recorded.
    priority : int, optional
        Higher priorities get free cores first. By default 0, or the priority that it has already.
    dir : str or path, optional
        The campaign folder. By default it lies beside the file.
    retry_failed : bool, default False
        Repeat the runs that failed.
    accept_change : bool, default False
        Go on although the simulator has changed, and record that it did.
    queue : str or path, optional
        The queue folder. By default ``~/.local/state/campaign/queue``.

    Returns
    -------
    Entry
        The campaign's entry in the queue.

    Examples
    --------
    >>> entry = campaign.submit("study.toml", priority=5, queue="queue")
    >>> entry.state, entry.priority
    ('queued', 5)
    """
    from campaign._driver.simulator import make_simulator
    from campaign._driver.spec_checks import check_spec
    from campaign._study.run import located

    if priority is not None and not (isinstance(priority, int) and abs(priority) <= MAX_PRIORITY):
        limits = f"-{MAX_PRIORITY:,} to {MAX_PRIORITY:,}"
        raise CampaignError(f"The priority must be a whole number from {limits}; got {priority!r}.")
    queue_dir = QueueFolder(queue)
    spec, folder = located(Path(file), dir)
    simulator = make_simulator(spec, Layout(folder))
    check_spec(spec, simulator.spec)
    if spec.source.get("cluster"):
        message = "the service runs it on its own cluster, so [cluster] has no effect."
        warnings.warn(f"{spec.origin}: {message}", CampaignWarning, stacklevel=2)
    id, ticket = id_of(folder), os.urandom(8).hex()
    work = str(spec.path), str(folder.resolve()), spec.source, retry_failed, accept_change
    files = _digest(spec, simulator)
    new = Submission(
        *work, priority or 0, time.time(), ticket, recorded=spec.recorded, digest=files
    )
    queue_dir.create()
    with contextlib.suppress(CampaignError):  # a damaged record is replaced
        if old := queue_dir.submission(id):
            new = replace(new, priority=old.priority if priority is None else priority)
            kept = replace(new, submitted=old.submitted, ticket=old.ticket)
            unchanged = kept == replace(old, priority=new.priority, file=new.file)
            if unchanged and queue_dir.progress(id, old).state not in ENDED:
                new = kept
    queue_dir.write(id, new)
    return _entry(queue_dir, id, new)


def _digest(spec: "Spec", simulator: "Simulator") -> str:
    """Hash the campaign's files, but not the programs on PATH, which differ between login nodes."""
    from campaign._driver.simulator import PROGRAM
    from campaign._simulate.digests import digest, digest_text

    parts = [value for key, value in simulator.fingerprints.items() if not key.startswith(PROGRAM)]
    if (points := spec.sections.design.file) and (spec.base / points).is_file():
        parts.append(digest(spec.base / points))
    return digest_text(*parts, *simulator.parsers.values())


def cancel(id: StrPath, *, queue: StrPath | None = None) -> Entry:
    """Take a campaign off the workers, ending its runs in progress.

    Its finished runs are kept. A campaign that has already ended stays as it is.

    Parameters
    ----------
    id : str or path
        The campaign's id, its file or its folder.
    queue : str or path, optional
        The queue folder. By default ``~/.local/state/campaign/queue``.

    Returns
    -------
    Entry
        The campaign's entry in the queue.

    Examples
    --------
    >>> entry = campaign.submit("study.toml", queue="queue")
    >>> campaign.cancel(entry.id, queue="queue").state
    'cancelled'
    """
    queue_dir = QueueFolder(queue)
    known = queue_dir.ids()
    found = str(id) if str(id) in known else _id_at(queue_dir, Path(id))
    submission = queue_dir.submission(found)
    if submission is None:
        hint = suggest(str(id), known) if known else "It is empty; check `--queue`."
        raise CampaignError(f"The queue in {queue_dir.root} has no campaign `{id}`. {hint}")
    if queue_dir.progress(found, submission).state not in ENDED:
        submission = replace(submission, cancelled=True)
        queue_dir.write(found, submission)
        layout = Layout(Path(submission.folder))
        if not current_holder(layout.lease):  # its batch jobs outlived the service
            stop_jobs(layout, now=True)
    return _entry(queue_dir, found, submission)


def _id_at(queue_dir: QueueFolder, path: Path) -> str:
    """Find the id of a campaign file or folder. With `--dir`, the two do not lie side by side."""
    beside, file = id_of(folder_of(path)), valid_utf8(str(path.parent.resolve() / path.name))
    entries = [entry for entry in queue(queue_dir.root) if entry.file == file or entry.id == beside]
    unfinished = [entry.id for entry in entries if entry.state not in ENDED]
    if len(unfinished) > 1:
        raise CampaignError(f"{path} is queued more than once. Name one: {', '.join(unfinished)}.")
    return entries[0].id if entries else beside  # the unfinished come first


def queue(queue: StrPath | None = None) -> list[Entry]:
    """List every campaign in the queue.

    Parameters
    ----------
    queue : str or path, optional
        The queue folder. By default ``~/.local/state/campaign/queue``.

    Returns
    -------
    list of Entry
        The unfinished campaigns by priority, then the rest, newest first.

    Examples
    --------
    >>> entry = campaign.submit("study.toml", queue="queue")
    >>> [entry.name for entry in campaign.queue("queue")]
    ['study']
    """
    queue_dir = QueueFolder(queue)
    entries = (read_entry(queue_dir, id) for id in queue_dir.ids())
    return sorted(filter(None, entries), key=_listing_order)


def read_entry(queue_dir: QueueFolder, id: str) -> Entry | None:
    try:
        submission = queue_dir.submission(id)
    except CampaignError as error:
        return Entry(id, id, "failed", str(error))
    return _entry(queue_dir, id, submission) if submission else None


def _entry(queue_dir: QueueFolder, id: str, submission: Submission) -> Entry:
    progress, folder = queue_dir.progress(id, submission), Path(submission.folder)
    if progress.state not in ENDED and submission.cancelled:
        progress = Progress(submission.ticket, "cancelled", _CANCELLED)
    elif progress.state not in ENDED and not current_holder(queue_dir.lease):
        progress = Progress(submission.ticket, "queued")
    status, message = None, progress.message
    try:
        if progress.state == "done" or Layout(folder).manifest.exists():
            status = read_status(Layout(folder))
    except (CampaignError, OSError) as error:
        message = message or str(error)
    order = submission.priority, submission.submitted
    paths = valid_utf8(submission.file), valid_utf8(submission.folder)
    return Entry(id, name_of(folder), progress.state, valid_utf8(message), *order, *paths, status)


def _listing_order(entry: Entry) -> tuple[float, ...]:
    submitted = entry.submitted or 0
    return (1, -submitted) if entry.state in ENDED else (0, -entry.priority, submitted)
