"""The `sensitivity`, `optimize` and `refine` commands."""

import contextlib
import math
from pathlib import Path
from typing import Annotated

from typer import Argument, Exit, Option

import campaign
from campaign._cli import common
from campaign._cli.common import QUANTITIES
from campaign._util.words import count

Source = Annotated[
    Path, Argument(metavar="STUDY", help="A campaign, or an emulator file.", show_default=False)
]
At = Annotated[
    list[str] | None, Option(metavar="NAME=VALUE", help="Hold an input fixed. Repeatable.")
]
Budget = Annotated[
    int | None,
    Option(min=0, metavar="RUNS", help="New runs to spend on the answer; by default, none."),
]
InputsFile = Annotated[
    Path | None, Option(metavar="FILE", help="Take `[inputs]` and `[correlations]` from this file.")
]
ENDINGS = {
    "budget spent": "The budget is spent.",
    "nothing to gain": "The output has no noise and every point has been run.",
    "runs fail": "Every run of the last batch failed, so it stopped. See `campaign logs`.",
    "stopped": "It was stopped.",
}
_BAR, _MOST_COLUMNS = 20, 8


def sensitivity(
    study: Source,
    of: Annotated[str, Option(metavar="QUANTITY", help=f"One of {QUANTITIES}.")] = "mean",
    inputs: InputsFile = None,
    at: At = None,
    output: common.OutputName = None,
    json: common.Json = False,
) -> None:
    """Show how much each input matters: the Sobol' indices of a quantity.

    An input with no distribution is uniform on its range. Correlated inputs get Shapley effects.
    """
    result = campaign.sensitivity(
        study, of, inputs=inputs, at=common.pairs("--at", at), output=output
    )
    if json:
        common.print_json(result)
        return

    def share(value: float, interval: tuple[float, float]) -> str:
        return f"{value:.3f} ({interval[0]:.3f} to {interval[1]:.3f})"

    if result.std:
        common.print_block(f"Sobol' indices of {result.quantity}, with 90% intervals", "")
        columns = {
            "first order": (result.first, result.first_interval),
            "total": (result.total, result.total_interval),
        }
        if result.shapley and result.shapley_interval:
            columns["Shapley effect"] = result.shapley, result.shapley_interval
        rows, ranking = [("input", *columns, "")], result.shapley or result.total
        for name in sorted(ranking, key=lambda name: -ranking[name]):
            cells = (share(shares[name], ends[name]) for shares, ends in columns.values())
            rows.append((name, *cells, _bar(ranking[name]) if result.is_resolved else ""))
        common.print_table(rows)
        if result.steps and result.coordinates:
            common.print_block(
                f"Those are means over the curve. Total indices by {result.along}:", ""
            )
            names = sorted(ranking, key=lambda name: -ranking[name])[:_MOST_COLUMNS]
            rows = [(str(result.along), *names, "noise")]
            for place, step in zip(result.coordinates, result.steps, strict=True):
                cells = (f"{step.total[name]:.2f}" if step.std else "–" for name in names)
                rows.append((f"{place:.6g}", *cells, f"{step.noise:.2f}"))
            common.print_table(rows)
    else:
        common.print_block(f"{result.quantity} is the same everywhere, so no input matters.", "")
    noise = share(result.noise, result.noise_interval)
    print(f"The simulator's own noise is a share {noise} of the output's variance.")
    print_assumed(result.assumed)


def optimize(
    study: Source,
    of: Annotated[
        str | None,
        Option(metavar="QUANTITY", help=f"One of {QUANTITIES}, or an input; by default, mean."),
    ] = None,
    maximize: Annotated[
        bool, Option("--maximize/--minimize", help="Seek the highest or the lowest value.")
    ] = False,
    target: Annotated[
        list[str] | None,
        Option(metavar="QUANTITY=VALUE", help="A target, in place of `--of`. Repeatable."),
    ] = None,
    limit: Annotated[
        list[str] | None,
        Option(metavar="'QUANTITY<=VALUE'", help="Such as `'margin:below:0<=1%'`. Repeatable."),
    ] = None,
    at: At = None,
    choose: Annotated[
        list[str] | None,
        Option(metavar="NAME", help="An input to choose, while the rest scatter. Repeatable."),
    ] = None,
    inputs: InputsFile = None,
    confidence: Annotated[
        float, Option(metavar="P", help="How sure each limit must be; 0.5 leaves no margin.")
    ] = 0.9,
    confirm: Annotated[
        int, Option(min=0, metavar="N", help="Check the answer with N real runs, and keep them.")
    ] = 0,
    output: common.OutputName = None,
    workers: common.Workers = None,
    scheduler: common.Scheduler = None,
    cluster: common.SiteFile = None,
    accept_change: common.AcceptChange = False,
    json: common.Json = False,
) -> None:
    """Find the inputs that minimise or maximise a quantity, or that meet targets, within limits.

    Inputs that have a distribution scatter, and the rest are chosen.
    """
    with common.resumable(study) if confirm else contextlib.nullcontext():
        optimum = campaign.optimize(
            study,
            of,
            maximize=maximize,
            targets=common.pairs("--target", target),
            limits=limit or (),
            at=common.pairs("--at", at),
            choose=choose or None,
            inputs=inputs,
            confidence=confidence,
            confirm=confirm,
            output=output,
            workers=workers,
            scheduler=scheduler,
            cluster=cluster,
            accept_change=accept_change,
        )
    if json:
        common.print_json(optimum)
    else:
        _print_optimum(optimum)
    if (runs := optimum.confirmation) and (runs.failed or runs.pending):
        raise Exit(1)


def refine(
    study: common.StudyPath,
    budget: Annotated[int, Option(min=1, metavar="RUNS", help="How many new runs to spend.")],
    of: Annotated[
        str | None,
        Option(
            metavar="QUANTITY", help=f"One of {QUANTITIES}; by default, the whole distribution."
        ),
    ] = None,
    until: Annotated[
        float | None, Option(metavar="ERROR", help="Stop early once the error is this low.")
    ] = None,
    batch: Annotated[
        int | None,
        Option(min=1, metavar="RUNS", help="Runs between fits; by default, a third of the budget."),
    ] = None,
    output: common.OutputName = None,
    workers: common.Workers = None,
    scheduler: common.Scheduler = None,
    cluster: common.SiteFile = None,
    accept_change: common.AcceptChange = False,
    json: common.Json = False,
) -> None:
    """Add points and replicates where they lower the emulator's error most, batch by batch."""
    with common.resumable(study):
        result = campaign.refine(
            study,
            budget,
            of=of,
            until=until,
            batch=batch,
            output=output,
            workers=workers,
            scheduler=scheduler,
            cluster=cluster,
            accept_change=accept_change,
        )
    status = campaign.open(study).status()
    if json:
        common.print_json({**vars(result), "failed": status.failed, "pending": status.pending})
    else:
        _print_refinement(result, until)
        if status.pending:
            print(f"Unfinished: {count(status.pending, 'run')}. {common.command('resume', study)}")
    if status.failed or status.pending:
        raise Exit(1)


def print_assumed(assumed: dict[str, str], title: str = "Assumed") -> None:
    print(f"\n{title}")
    common.print_table(list(assumed.items()))


def _bar(share: float) -> str:
    return "█" * round(_BAR * share)


def _print_optimum(optimum: "campaign.Optimum") -> None:
    common.print_block(f"Best at {common.describe_point(optimum.inputs)}", "")
    rows = [("", "wanted", "emulator", "90% band", "")]
    for found in optimum.findings:
        sure = "" if found.confidence is None else f"{found.confidence:.0%} sure"
        sure = sure.replace("100%", "over 99%")  # the draws are too few to say more
        rows.append((found.label, _wanted(found), *estimate_text(found.value, found.band), sure))
    common.print_table(rows)
    if optimum.scattered:
        print_assumed(optimum.scattered, "Over the scatter of")
    if not (runs := optimum.confirmation):
        return
    failed = f" ({runs.failed:,} more failed)" * bool(runs.failed)
    print(f"\nChecked with {count(runs.done, 'run')}{failed}, stored as point {runs.point}")
    rows = [("", "wanted", "runs", "90% interval", "")]
    for found in optimum.findings:
        if found.observed is None or found.interval is None:
            continue
        agrees = found.interval[0] <= found.band[1] and found.band[0] <= found.interval[1]
        remarks = filter(None, [found.verdict, None if agrees else "differs from the emulator"])
        estimate = estimate_text(found.observed, found.interval)
        rows.append((found.label, _wanted(found), *estimate, "; ".join(remarks)))
    common.print_table(rows)


def _wanted(found: "campaign.Finding") -> str:
    if found.wanted is None:
        return found.role
    return f"{found.role} {found.wanted:.15g}".removeprefix("target ")


def estimate_text(value: float, interval: tuple[float, float]) -> tuple[str, str]:
    """Format a value and its interval, with enough digits to show a tenth of its width."""
    width = interval[1] - interval[0]
    ratio = abs(value) / width if width > 0 and math.isfinite(value) else 1e3
    form = f".{min(2 + len(str(int(ratio))), 12)}g"
    ends = " to ".join(format(end, form) for end in interval)
    return format(value, form), "" if interval == (value, value) else ends


def _print_refinement(result: "campaign.Refinement", until: float | None) -> None:
    if result.steps:
        what = f"{result.quantity}, in its units" if result.quantity else "the law, in deviations"
        common.print_block(f"Estimated error of {what}", "")
        worst = max(step.error for step in result.steps) or 1
        rows = [("new runs", "all runs", "points", "error", "")]
        for step in result.steps:
            counts = f"{step.spent:,}", f"{step.runs:,}", f"{step.points:,}"
            rows.append((*counts, f"{step.error:.3g}", _bar(step.error / worst)))
        common.print_table(rows)
    endings = {
        "budget spent": "The budget is spent" + (f", short of {until:g}." if until else "."),
        "error reached": f"The error is at most {until}.",
    }
    print((ENDINGS | endings)[result.ending])
