"""The `serve`, `submit`, `queue` and `cancel` commands."""

import logging
from pathlib import Path
from typing import Annotated

from typer import Argument, Option

import campaign
from campaign._cli import common
from campaign._cli.run import RetryFailed
from campaign._util.words import format_duration

Queue = Annotated[
    Path | None,
    Option(
        "--queue",
        metavar="DIR",
        help="The queue folder. By default, ~/.local/state/campaign/queue.",
    ),
]


def serve(
    study: Annotated[
        Path | None, Argument(metavar="STUDY", help="Show only this study, and run nothing.")
    ] = None,
    port: Annotated[
        int | None,
        Option(min=0, max=65535, metavar="N", help="By default 8765; 0 for any free port."),
    ] = None,
    queue: Queue = None,
    workers: Annotated[
        int | None,
        Option(min=1, metavar="N", help="How many local cores, or at most how many jobs."),
    ] = None,
    scheduler: common.Scheduler = None,
    cluster: common.SiteFile = None,
) -> None:
    """Run the queued campaigns on one cluster, with a live page and an HTTP API."""
    campaign.serve(
        study, port=port, queue=queue, workers=workers, scheduler=scheduler, cluster=cluster
    )


def submit(
    file: common.File,
    priority: Annotated[
        int | None,
        Option(metavar="N", help="Higher priorities run first. By default 0, or unchanged."),
    ] = None,
    folder: common.Folder = None,
    retry_failed: RetryFailed = False,
    accept_change: common.AcceptChange = False,
    queue: Queue = None,
    json: common.Json = False,
) -> None:
    """Put a campaign in the service's queue, and print its id."""
    entry = campaign.submit(
        file,
        priority=priority,
        dir=folder,
        retry_failed=retry_failed,
        accept_change=accept_change,
        queue=queue,
    )
    if json:
        common.print_json(entry)
    else:
        print(entry.id, flush=True)
    _note_if_no_service(queue)


def queue(queue: Queue = None, json: common.Json = False) -> None:
    """List the submitted campaigns and their progress."""
    entries = campaign.queue(queue)
    if json:
        common.print_json(entries)
    elif not entries:
        print(f"The queue is empty. Next: {common.command('submit', 'FILE', queue=queue)}")
    else:
        head = ("ID", "STATE", "PRIORITY", "DONE", "FAILED", "LEFT", "FOLDER")
        common.print_table([head, *map(_row, entries)], indent="")
        for entry in entries:
            if entry.message:
                common.print_block(f"\n{entry.id}: {entry.message}", "")
    if any(entry.state == "queued" for entry in entries):
        _note_if_no_service(queue)


def cancel(
    id: Annotated[str, Argument(metavar="ID", help="The campaign's id, file or folder.")],
    queue: Queue = None,
    json: common.Json = False,
) -> None:
    """Cancel a queued or running campaign. It keeps its runs, and can be submitted again."""
    entry = campaign.cancel(id, queue=queue)
    if json:
        common.print_json(entry)
    elif entry.state == "cancelled":
        print(f"{entry.id} is cancelled. Its finished runs are kept; submit it again to go on.")
    else:
        print(f"{entry.id} has already ended ({entry.state}), so there is nothing to cancel.")


def _row(entry: "campaign.Entry") -> list[str]:
    counts, status = ["-", "-", "-"], entry.status
    if status:
        left = format_duration(max(status.seconds_left, 1)) if status.seconds_left else "-"
        counts = [f"{status.done:,}/{status.planned:,}", f"{status.failed:,}", left]
    return [entry.id, entry.state, str(entry.priority), *counts, entry.folder or "-"]


def _note_if_no_service(queue: Path | None) -> None:
    from campaign._service.folder import QueueFolder
    from campaign._store.lease import current_holder

    if not current_holder(QueueFolder(queue).lease):
        start = common.command("serve", queue=queue)
        logging.getLogger("campaign").info("No service is running. Start one with: %s", start)
