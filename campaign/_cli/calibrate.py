"""The `calibrate` command."""

import contextlib
from pathlib import Path
from typing import Annotated, Any

from typer import Exit, Option

import campaign
from campaign._cli import common, decide
from campaign._util.errors import CampaignError
from campaign._util.words import count

_PRINTED_DRAWS = 1000


def calibrate(
    study: decide.Source,
    observed: Annotated[
        list[str] | None,
        Option(metavar="NAME=VALUE", help="An output's value, or several with commas. Repeatable."),
    ] = None,
    data: Annotated[
        Path | None, Option(metavar="TABLE", help="Take the observations from this table.")
    ] = None,
    noise: Annotated[
        list[str] | None,
        Option(metavar="NAME=STD", help="A measurement's error, such as 0.01 or 5%. Repeatable."),
    ] = None,
    budget: decide.Budget = None,
    inputs: decide.InputsFile = None,
    at: decide.At = None,
    out: Annotated[
        Path | None, Option(metavar="FILE", help="Save the draws, as .csv or as .nc for ArviZ.")
    ] = None,
    plot: Annotated[
        Path | None,
        Option(metavar="FILE", help="Save the corner plot and predictions: .png, .svg or .pdf."),
    ] = None,
    workers: common.Workers = None,
    scheduler: common.Scheduler = None,
    cluster: common.SiteFile = None,
    accept_change: common.AcceptChange = False,
    json: common.Json = False,
) -> None:
    """Find the inputs that reproduce observed outputs: their posterior distribution."""
    from campaign._decide.calibration.posterior import as_fields, check_draw_file

    if bool(observed) == bool(data):
        raise CampaignError("Give either --observed NAME=VALUE or --data TABLE.")
    if out:
        check_draw_file(out)
    if plot:
        from campaign.plots._style import picture_format

        picture_format(plot)  # refuse a bad name before any run
    with common.resumable(study) if budget else contextlib.nullcontext():
        posterior = campaign.calibrate(
            study,
            data or _values(observed or []),
            noise=common.pairs("--noise", noise),
            budget=budget,
            inputs=inputs,
            at=common.pairs("--at", at),
            workers=workers,
            scheduler=scheduler,
            cluster=cluster,
            accept_change=accept_change,
        )
    if json:
        common.print_json(as_fields(posterior, _PRINTED_DRAWS))
    else:
        _print_posterior(posterior)
    if out:
        posterior.save(out)
    if plot:
        from campaign.plots._posterior import save_posterior

        save_posterior(plot, posterior)
    if posterior.ending in ("stopped", "runs fail"):
        raise Exit(1)


def _values(texts: list[str]) -> dict[str, Any]:
    """Each name's values. A name may come again, and nothing between two commas is a gap."""
    found: dict[str, list[str]] = {}
    for text in texts:
        for name, values in common.pairs("--observed", [text]).items():
            found.setdefault(name, []).extend(v.strip() or "nan" for v in values.split(","))
    return found


def _print_posterior(posterior: "campaign.Posterior") -> None:
    rows = [("input", "median", "90% interval", "")]
    for name, median in posterior.median.items():
        note = "the data do not pin it down" * (name in posterior.unpinned)
        if name in posterior.chances:
            shares = (f"{choice} {p:.0%}" for choice, p in posterior.chances[name].items())
            rows.append((name, str(median), ", ".join(shares), note))
        else:
            rows.append((name, *decide.estimate_text(median, posterior.interval[name]), note))
    seen = len(next(iter(posterior.predictions.values()))["observed"])
    names = ", ".join(posterior.predictions)
    common.print_block(f"The posterior, given {count(seen, 'observation')} of {names}", "")
    common.print_table(rows)
    if posterior.unexplained:
        common.print_block(f"No input explains {', '.join(posterior.unexplained)}.", "")
    for first, second in posterior.tied:
        common.print_block(f"{first} and {second} trade off: one can make up for the other.", "")
    if len(posterior.modes) > 1:
        print(f"\nIt has {len(posterior.modes)} modes, so read those and not the medians")
        common.print_table(
            [(f"{mode.share:.0%}", common.describe_point(mode.inputs)) for mode in posterior.modes]
        )
    if posterior.ending:
        print(f"It took {count(posterior.spent, 'new run')}. {decide.ENDINGS[posterior.ending]}")
    decide.print_assumed(posterior.assumed, "The prior")
