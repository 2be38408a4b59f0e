"""The `init` and `check` commands."""

from pathlib import Path
from typing import Annotated

from typer import Argument, Exit, Option

import campaign
from campaign._cli import common
from campaign._util.words import count, format_duration

_TEMPLATE_LINES = 60


def init(
    folder: Annotated[Path, Argument(metavar="DIR", help="The folder to write the campaign in.")],
    example: Annotated[
        str,
        Option(
            metavar="NAME",
            help="In Python: start, toy1, toy2, pipe. For ngspice: ngspice, transient. "
            "For LAMMPS: lammps, lammps-restart, argon.",
        ),
    ] = "start",
) -> None:
    """Write a commented example campaign that is ready to run."""
    file = campaign.init(folder, example)
    print(f"Wrote {file} and its simulator. Next:")
    steps = {"check": "# try one run", "run": "# do them all, and fit"}
    common.print_table([(common.command(step, file), why) for step, why in steps.items()])


def check(
    file: common.File,
    no_run: Annotated[bool, Option("--no-run", help="Only validate, and show the input.")] = False,
    folder: common.Folder = None,
    workers: common.Workers = None,
    scheduler: common.Scheduler = None,
    cluster: common.SiteFile = None,
    accept_change: common.AcceptChange = False,
    json: common.Json = False,
) -> None:
    """Validate a campaign file, do one run and keep it, and estimate the cost of the rest."""
    result = campaign.check(
        file,
        run=not no_run,
        dir=folder,
        workers=workers,
        scheduler=scheduler,
        cluster=cluster,
        accept_change=accept_change,
        on_input=(lambda _: None) if json else _print_input,
    )
    if json:
        common.print_json(result)
    elif not no_run:
        _print_outcome(result)
    if result.cause:
        raise Exit(1)
    if not json:
        if result.advice:
            print(result.advice)
        print(f"\nNext: {common.command('run', file, dir=folder, cluster=cluster)}")


def _print_input(check: "campaign.Check") -> None:
    print(f"The file is valid: {count(check.points, 'point')}, {count(check.runs, 'run')}.\n")
    where = common.describe_point(check.inputs)
    print(f"Point {check.point}, replicate 0, seed {check.seed}: {where}")
    common.print_block(check.call, "  ")
    if check.ranks * check.threads > 1 or check.gpus:
        ranks = count(check.ranks, "MPI rank") if check.ranks > 1 else "one process"
        gpus = f" with {count(check.gpus, 'GPU')}" * bool(check.gpus)
        threads, nodes = count(check.threads, "thread"), count(check.nodes, "node")
        print(f"  as {ranks} of {threads}, on {nodes}{gpus}")
    for name, text in check.templates.items():
        lines = text.splitlines()
        more = [f"… and {len(lines) - _TEMPLATE_LINES} more lines"] * (len(lines) > _TEMPLATE_LINES)
        print(f"  with {name}:")
        common.print_block("\n".join(lines[:_TEMPLATE_LINES] + more))
    print(flush=True)


def _print_outcome(check: "campaign.Check") -> None:
    if check.cause:
        common.print_block(f"The run failed: {check.cause}", "")
        common.print_block(check.log)
    else:
        print(f"The run took {format_duration(check.seconds or 0)}, and is kept. It gave:")
        common.print_outputs(check.outputs)
    if check.folder:
        print(f"Its files are in {check.folder}")
    if check.seconds_left:
        print(
            f"At that pace the rest costs {check.core_hours:.3g} core-hours: "
            f"about {format_duration(max(check.seconds_left, 1))}, {check.at_once} at a time."
        )
