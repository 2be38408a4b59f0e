"""The `propagate` command."""

import contextlib
from typing import Annotated

from typer import Exit, Option

import campaign
from campaign._cli import common, decide
from campaign._util.words import count

_SHOWN = (0.001, 0.01, 0.05, 0.5, 0.95, 0.99, 0.999)


def propagate(
    study: decide.Source,
    of: Annotated[str, Option(metavar="QUANTITY", help=f"One of {common.QUANTITIES}.")] = "mean",
    budget: decide.Budget = None,
    inputs: decide.InputsFile = None,
    at: decide.At = None,
    output: common.OutputName = None,
    workers: common.Workers = None,
    scheduler: common.Scheduler = None,
    cluster: common.SiteFile = None,
    accept_change: common.AcceptChange = False,
    json: common.Json = False,
) -> None:
    """Find a risk, or any quantity, over the inputs' scatter and the simulator's own."""
    with common.resumable(study) if budget else contextlib.nullcontext():
        risk = campaign.propagate(
            study,
            of,
            budget=budget,
            inputs=inputs,
            at=common.pairs("--at", at),
            output=output,
            workers=workers,
            scheduler=scheduler,
            cluster=cluster,
            accept_change=accept_change,
        )
    if json:
        common.print_json(risk)
    else:
        _print_risk(risk)
    if risk.ending in ("stopped", "runs fail"):
        raise Exit(1)


def _print_risk(risk: "campaign.Risk") -> None:
    value, interval = decide.estimate_text(risk.value, risk.interval)
    common.print_block(f"{risk.label} = {value}" + f" (90%: {interval})" * bool(interval), "")
    if risk.ending:
        print(f"It took {count(risk.spent, 'new run')}. {decide.ENDINGS[risk.ending]}")
    subject = common.printable(risk.statistic.partition(":")[0])
    print(f"\n{subject} has mean {risk.mean:.5g} and std {risk.std:.4g}, and these quantiles")
    shown = [
        (p, q) for p, q in zip(risk.levels, risk.quantiles, strict=True) if round(p, 6) in _SHOWN
    ]
    common.print_table([[f"{100 * p:.4g}%" for p, _ in shown], [f"{q:.5g}" for _, q in shown]])
    if risk.regions:
        print("\nWhere the rare outcome happens")
        common.print_table(
            [(f"{each.share:.0%}", common.describe_point(each.inputs)) for each in risk.regions]
        )
        ranked = sorted(risk.importance.items(), key=lambda item: -item[1])
        shares = ", ".join(f"{name} {share:.0%}" for name, share in ranked if share >= 0.005)
        common.print_block(f"Importance: {shares}", "  ")
    decide.print_assumed(risk.assumed)
