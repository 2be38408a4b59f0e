"""The `status`, `logs`, `replay` and `report` commands."""

import sys
import time
from collections import Counter
from pathlib import Path
from typing import Annotated

from typer import Argument, Exit, Option

import campaign
from campaign._cli import common
from campaign._store.layout import Layout, run_name
from campaign._util.words import count, format_duration

_WATCH_SECONDS = 2
_CAUSES_SHOWN = 10


def status(
    study: common.StudyPath,
    watch: Annotated[bool, Option("--watch", help="Update until the runs end.")] = False,
    json: common.Json = False,
) -> None:
    """Show progress, failures by cause, and the time left."""
    opened = campaign.open(study)
    while True:
        now = opened.status()
        if json:
            common.print_json(now)
        else:
            print("\x1b[H\x1b[2J" * (watch and sys.stdout.isatty()), end="")
            print_status(study, now)
        if not watch or not now.driver:
            return
        sys.stdout.flush()
        time.sleep(_WATCH_SECONDS)


def print_status(study: Path, status: "campaign.Status") -> None:
    from campaign._driver.progress import describe_rate

    print(
        f"{status.done:,} of {count(status.planned, 'run')} done "
        f"at {count(status.points, 'point')}; {status.failed:,} failed, {status.pending:,} pending."
    )
    if status.driver:
        print(f"Running: {status.driver}.")
        if status.runs_per_second and status.seconds_left:
            left = format_duration(max(status.seconds_left, 1))
            print(f"{describe_rate(status.runs_per_second)}, {left} left.")
    elif status.pending:
        work = status.pending * (status.seconds_per_run or 0)
        left = f" About {format_duration(work)} of runs are left." if work else ""
        print(f"No driver is running.{left} Next: {common.command('resume', study)}")
    if status.failures:
        print("Failures:")
        causes = list(status.failures.items())
        common.print_table([(f"{n:>7,}", cause) for cause, n in causes[:_CAUSES_SHOWN]])
        for spot in status.hot_spots:
            common.print_block(f"{spot}.", "  ")
        print(f"To see why: {common.command('logs', study)}")


def logs(
    study: common.StudyPath,
    point: Annotated[int | None, Argument(metavar="POINT", help="Only this point.")] = None,
    replicate: Annotated[
        int | None, Argument(metavar="REPLICATE", help="Show only this replicate.")
    ] = None,
    limit: Annotated[int, Option(min=1, metavar="N", help="Runs to show for each cause.")] = 2,
    json: common.Json = False,
) -> None:
    """Show why runs failed, and what they printed."""

    opened = campaign.open(study)
    failures = [
        failure
        for failure in opened.failures()
        if point in (None, failure.point) and replicate in (None, failure.replicate)
    ]
    totals, shown = Counter(failure.cause for failure in failures), []
    for cause, _ in totals.most_common():
        same_cause = [failure for failure in failures if failure.cause == cause]
        shown += sorted(same_cause, key=lambda failure: not failure.log)[:limit]
    if json:
        common.print_json({"causes": totals, "runs": shown})
        return
    inputs = opened.inputs
    for index, failure in enumerate(shown):
        if not index or failure.cause != shown[index - 1].cause:
            common.print_block(f"{count(totals[failure.cause], 'run')}: {failure.cause}", "")
        where = common.describe_point({name: v[failure.point].item() for name, v in inputs.items()})
        common.print_block(f"Point {failure.point}, replicate {failure.replicate}: {where}", "  ")
        common.print_block(failure.log or "(no output was kept)")
        folder = Layout(opened.folder).failed / run_name(failure.point, failure.replicate)
        print(f"    Its files are in {folder}\n" if folder.is_dir() else "")
    if shown:
        print(
            f"To repeat one: {common.command('replay', study, shown[0].point, shown[0].replicate)}"
        )
    else:
        print("No run has failed." if point is None else "No such run has failed.")


def replay(
    study: common.StudyPath,
    point: Annotated[int, Argument(metavar="POINT", help="The point's number, from 0.")],
    replicate: Annotated[
        int, Argument(metavar="REPLICATE", help="The replicate's number, from 0.")
    ],
    json: common.Json = False,
) -> None:
    """Do one run again on this machine, and keep its folder. The stored samples do not change."""
    run = campaign.open(study).replay(point, replicate)
    if json:
        common.print_json(run)
    else:
        common.print_block(f"Seed {run.seed}: {common.describe_point(run.inputs)}", "")
        ended = f"failed: {run.cause}" if run.cause else "gave:"
        common.print_block(f"After {format_duration(run.seconds)}, the run {ended}", "")
        common.print_outputs(run.outputs)
        common.print_block(run.log)
        if run.same is not None:
            print(f"That {'is the same as' if run.same else 'differs from'} the stored run.")
        if run.folder:
            print(f"Its files are in {run.folder}")
    if run.cause:
        raise Exit(1)


def report(
    study: common.StudyPath,
    out: Annotated[
        Path | None,
        Option(metavar="FILE", help="The file to write. By default, NAME.html beside the folder."),
    ] = None,
    output: common.OutputName = None,
    no_fit: Annotated[
        bool, Option("--no-fit", help="Fit nothing: show only the saved emulators.")
    ] = False,
    json: common.Json = False,
) -> None:
    """Write one HTML file that shows the runs, and whether to trust the emulators."""
    path = campaign.report(study, out, output=output, fit=not no_fit)
    if json:
        common.print_json({"report": path.absolute()})
    else:
        print(common.printable(str(path)))
