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
from campaign._util.words import count, format_duration, format_size

_WATCH_SECONDS = 2
_CAUSES_SHOWN = 10
_RUNS_SHOWN, _RUNS_IN_JSON = 10, 1000


def status(
    study: common.StudyPath,
    watch: Annotated[bool, Option("--watch", help="Update until the runs end.")] = False,
    runs: Annotated[
        bool, Option("--runs", help="List runs, with their state, node, job, time and folder.")
    ] = False,
    limit: Annotated[
        int | None,
        Option(min=0, metavar="N", help="List N queued and N ended runs: 10, or 1,000 as JSON."),
    ] = None,
    json: common.Json = False,
) -> None:
    """Show progress, failures by cause, and the time left."""
    opened = campaign.open(study)
    limit = (_RUNS_IN_JSON if json else _RUNS_SHOWN) if limit is None else limit
    while True:
        now, listed = opened.status(), opened.runs(limit) if runs else []
        if json:
            common.print_json({**vars(now), "runs": listed} if runs else now)
        else:
            print("\x1b[H\x1b[2J" * (watch and sys.stdout.isatty()), end="")
            print_status(study, now)
            _print_runs(listed)
        if not watch or not (now.driver or now.running or now.queued):
            return
        sys.stdout.flush()
        time.sleep(_WATCH_SECONDS)


def print_status(study: Path, status: "campaign.Status") -> None:
    from campaign._driver.progress import describe_rate

    print(
        f"{status.done:,} of {count(status.planned, 'run')} done "
        f"at {count(status.points, 'point')}; {status.failed:,} failed, {status.pending:,} pending."
    )
    if status.running or status.queued:
        print(f"Of those, {status.running:,} running and {status.queued:,} queued.")
    if status.core_hours >= 0.001:
        spent, lost = (
            f"{hours:,.0f}" if hours >= 100 else f"{round(hours, 4):.3g}"
            for hours in (status.core_hours, status.core_hours_lost)
        )
        print(f"Core-hours: {spent} spent, {lost} of them lost.")
    if status.jobs != 0:
        jobs = "the batch system does not answer" if status.jobs is None else f"{status.jobs:,}"
        print(f"Batch jobs: {jobs}.")
    if status.fault:
        common.print_block(f"The jobs stopped: {status.fault}", "")
    if status.driver:
        print(f"Running: {status.driver}.")
        if status.runs_per_second and status.seconds_left:
            left = format_duration(max(status.seconds_left, 1))
            print(f"{describe_rate(status.runs_per_second)}, {left} left.")
    elif status.running or status.queued:
        print(f"No driver is running. To attach one, and fit: {common.command('resume', study)}")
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


def _print_runs(runs: "list[campaign.Run]") -> None:
    rows = [
        ("point", "replicate", "state", "node", "job", "elapsed", "segments", "memory", "folder")
    ]
    rows += [
        (
            str(run.point),
            str(run.replicate),
            run.state,
            run.host or "-",
            run.job or "-",
            format_duration(run.seconds) if run.seconds else "-",
            str(run.segments or "-"),
            format_size(run.memory) if run.memory else "-",
            str(common.shortened(run.folder)) if run.folder else "-",
        )
        for run in runs
    ]
    if runs:
        print()
        common.print_table(rows, "")


def logs(
    study: common.StudyPath,
    point: Annotated[int | None, Argument(metavar="POINT", help="Only this point.")] = None,
    replicate: Annotated[
        int | None, Argument(metavar="REPLICATE", help="Show only this replicate.")
    ] = None,
    limit: Annotated[int, Option(min=1, metavar="N", help="Runs to show for each cause.")] = 2,
    follow: Annotated[
        bool, Option("--follow", "-f", help="Show what one run prints, until it ends.")
    ] = False,
    json: common.Json = False,
) -> None:
    """Show why runs failed, and what they printed; or what a run in progress prints."""
    opened = campaign.open(study)
    if follow and json:
        raise campaign.CampaignError("`--follow` shows plain text. Leave out `--json`.")
    if not json and _print_live(opened, point, replicate, follow=follow):
        return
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


def _print_live(
    study: "campaign.Study", point: int | None, replicate: int | None, *, follow: bool
) -> bool:
    """Show the output of a run that is followed or has begun. Return whether there is one."""
    from campaign._study.following import printed_by, run_to_show

    layout = Layout(study.folder)
    if (run := run_to_show(layout, point, replicate, follow=follow)) is None:
        return False
    print("Point {}, replicate {}:".format(*run), file=sys.stderr)
    is_silent = True
    for text in printed_by(layout, *run, follow=follow):
        is_silent = False
        print(common.printable(text), end="", flush=True)
    if is_silent:
        print("It has printed nothing that is still kept.", file=sys.stderr)
    return True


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
