"""The `run`, `resume` and `stop` commands."""

from pathlib import Path
from typing import Annotated

from typer import Exit, Option

import campaign
from campaign._cli import common
from campaign._cli.fit import cautions_printed_later, print_fit
from campaign._cli.inspect import print_status
from campaign._cli.predict import print_example
from campaign._store.layout import Layout

RetryFailed = Annotated[bool, Option("--retry-failed", help="Repeat the failed runs.")]
RedoUnparsed = Annotated[
    bool, Option("--redo-unparsed", help="Repeat runs that lack a new or changed output.")
]
NoFit = Annotated[bool, Option("--no-fit", help="Do the runs, but fit no emulator.")]
Detach = Annotated[
    bool, Option("--detach", help="Return once the work is under way. It survives a logout.")
]
DryRun = Annotated[bool, Option("--dry-run", help="Print the batch job script, and run nothing.")]


def run(
    file: common.File,
    folder: common.Folder = None,
    workers: common.Workers = None,
    scheduler: common.Scheduler = None,
    cluster: common.SiteFile = None,
    retry_failed: RetryFailed = False,
    redo_unparsed: RedoUnparsed = False,
    accept_change: common.AcceptChange = False,
    no_fit: NoFit = False,
    dry_run: DryRun = False,
    json: common.Json = False,
    detach: Detach = False,
) -> None:
    """Do every missing run, then fit. Use it to start, resume or extend a campaign."""
    if dry_run:
        from campaign._cluster.choosing import ClusterOptions
        from campaign._study.run import job_script, located

        print(job_script(*located(file, folder), ClusterOptions(workers, site_file=cluster)))
        return
    with common.resumable(folder or file), cautions_printed_later(json=json):
        study = campaign.run(
            file,
            dir=folder,
            workers=workers,
            scheduler=scheduler,
            cluster=cluster,
            retry_failed=retry_failed,
            redo_unparsed=redo_unparsed,
            accept_change=accept_change,
            fit=not no_fit,
            detach=detach,
        )
    _print_result(folder or file, study, fitted=not no_fit, json=json)


def resume(
    study: common.StudyPath,
    folder: common.Folder = None,
    workers: common.Workers = None,
    scheduler: common.Scheduler = None,
    cluster: common.SiteFile = None,
    retry_failed: RetryFailed = False,
    redo_unparsed: RedoUnparsed = False,
    accept_change: common.AcceptChange = False,
    no_fit: NoFit = False,
    dry_run: DryRun = False,
    json: common.Json = False,
    detach: Detach = False,
) -> None:
    """Finish the runs that the folder planned, ignoring later edits to the campaign file."""
    here = common.shortened(campaign.open(folder or study).folder)
    flags = retry_failed, redo_unparsed, accept_change, no_fit, dry_run, json, detach
    run(here, None, workers, scheduler, cluster, *flags)


def stop(
    study: common.StudyPath,
    now: Annotated[bool, Option("--now", help="End the runs in progress too.")] = False,
) -> None:
    """Stop a running campaign, on any host, once its runs in progress have finished."""
    if not campaign.open(study).stop(now=now):
        print("No driver is running.")
    else:
        print(f"The campaign will stop {'now' if now else 'when its runs in progress end'}.")


def _print_result(name: Path, study: "campaign.Study", *, fitted: bool, json: bool) -> None:
    status, is_detached = study.status(), study.ending == "detached"
    saved = {}
    if fitted and status.done and not status.pending and not is_detached:
        from campaign._emulate.fit_all import saved_emulators

        saved = saved_emulators(study)
    if json:
        infos = {output: emulator.info for output, (emulator, _) in saved.items()}
        more = {"ending": study.ending, "folder": study.folder, "emulators": infos}
        common.print_json(vars(status) | more)
    else:
        print_status(name, status)
        for output, (emulator, path) in saved.items():
            print_fit(output, emulator, path)
        joint = Layout(study.folder).joint
        if numbers := {output: each for output, (each, path) in saved.items() if path != joint}:
            print_example(name, numbers)
        if is_detached:
            print(f"It goes on in the background. To follow it: {common.command('status', name)}")
    if (status.failed or status.pending) and not is_detached:
        raise Exit(1)
