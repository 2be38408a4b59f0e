"""The `fit` and `validate` commands."""

import math
import textwrap
import warnings
from contextlib import AbstractContextManager, nullcontext
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

from typer import Option

import campaign
from campaign._cli import common
from campaign._util.words import count

if TYPE_CHECKING:
    from emulators import Emulator, JointEmulator, Validation

_ROWS = {"l1": "L1", "l2": "L2", "hellinger": "Hellinger"}


def fit(
    study: common.StudyPath,
    method: Annotated[
        str | None, Option(metavar="M", help="Try another method: auto, kernel, cpca, mmp, aqm, …")
    ] = None,
    settings: common.Settings = None,
    out: Annotated[Path | None, Option(metavar="NPZ", help="Save the emulator here too.")] = None,
    output: common.OutputName = None,
    workers: common.Workers = None,
    scheduler: common.Scheduler = None,
    cluster: common.SiteFile = None,
    json: common.Json = False,
) -> None:
    """Fit an emulator of each output to the runs so far.

    Only the campaign file's own method replaces the emulators that scripts load.
    """
    from campaign._cluster.choosing import ClusterOptions
    from campaign._emulate.fit_all import fit_and_save

    opened, options = campaign.open(study), common.method_options(settings)
    where = ClusterOptions(workers, scheduler, cluster)
    with cautions_printed_later(json=json):
        fitted = fit_and_save(opened, where, output, method, options, out)
    if json:
        common.print_json({name: emulator.info for name, (emulator, _) in fitted.items()})
        return
    for name, (emulator, path) in fitted.items():
        print_fit(name, emulator, path)


def cautions_printed_later(*, json: bool) -> AbstractContextManager[object]:
    """Hold back the cautions' warnings, if `print_fit` is to show them beside the verdict."""
    from emulators import CautionWarning

    return (
        nullcontext() if json else warnings.catch_warnings(action="ignore", category=CautionWarning)
    )


def print_fit(output: str, emulator: "Emulator | JointEmulator", path: Path | None) -> None:
    from campaign._emulate.verdict import curve_info, verdict_in, verdict_of
    from emulators import JointEmulator

    if isinstance(emulator, JointEmulator):
        info = curve_info(emulator, output)
        verdict = verdict_in(info)
    else:
        info, verdict = emulator.info, verdict_of(emulator)
    print(f"\nEmulator of {output} ({info['method']}): {verdict.headline}.")
    lines = [verdict.advice if verdict.word == "constant" else info.get("summary")]
    error = "error against each point's own runs" if info.get("exhaustive") else "held-out error"
    if verdict.error_unit and info["noise"]:
        lines.append(
            f"Its {error} is {info['error']:.3f} standard deviations of the output; "
            f"sampling noise alone would give {info['noise']:.3f}."
        )
    elif verdict.error_unit:
        lines.append(f"Its {error} is {info['error']:.2g} of {verdict.error_unit}.")
    lines += [info.get("advice"), *(f"Caution: {text}" for text in verdict.cautions)]
    common.print_block("\n".join(textwrap.fill(line, 96) for line in lines if line), "  ")
    if path is None:
        print("  Not saved: use `--out`, or name this method under [emulator].")
    elif path.exists():
        print(f"  File: {common.shortened(path)}")


def validate(
    study: common.StudyPath,
    method: Annotated[
        list[str] | None,
        Option(
            metavar="M",
            help="A method to validate; repeat it to compare several. Options may follow, as in "
            "`kernel,distance=hellinger`.",
        ),
    ] = None,
    settings: common.Settings = None,
    folds: Annotated[
        int | None, Option(min=2, metavar="K", help="Cross-validate with K folds.")
    ] = None,
    test: Annotated[
        Path | None, Option(metavar="STUDY", help="Measure errors on another campaign's runs.")
    ] = None,
    refit: Annotated[
        bool | None,
        Option(
            "--refit/--no-refit",
            help="Fit again without each point, or use the closed form. Only kernel is refitted "
            "by default.",
            show_default=False,
        ),
    ] = None,
    threshold: Annotated[
        float | None, Option(metavar="Y", help="Add the error of the probability below Y.")
    ] = None,
    output: common.OutputName = None,
    workers: common.Workers = None,
    scheduler: common.Scheduler = None,
    cluster: common.SiteFile = None,
    json: common.Json = False,
) -> None:
    """Show each method's errors at points left out of its fit, side by side.

    It leaves one point out at a time, unless `--folds` or `--test` is given.
    """
    results = campaign.validate(
        study,
        {text: _method(text) for text in method or ()},
        output=output,
        options=common.method_options(settings),
        folds=folds,
        test=test,
        refit=refit,
        threshold=threshold,
        workers=workers,
        scheduler=scheduler,
        cluster=cluster,
    )
    if json:
        common.print_json(
            {
                name: {label: _summary(result) for label, result in found.items()}
                for name, found in results.items()
            }
        )
        return
    for name, found in results.items():
        _print_errors(name, found, threshold)


def _method(text: str) -> dict[str, Any]:
    name, *options = text.split(",")
    return {**common.method_options(options), "method": name.strip()}


def _summary(result: "Validation") -> dict[str, Any]:
    fields = ("method", "options", "scheme", "errors", "noise")
    return {"points": len(result.rows)} | {field: getattr(result, field) for field in fields}


def _print_errors(output: str, found: dict[str, "Validation"], threshold: float | None) -> None:
    results = list(found.values())
    names = _ROWS | {"probability": f"P({output} < {threshold or 0:g})"}
    rows = [
        ["", *found],
        ["held out by", *(result.scheme for result in results)],
        ["Wasserstein", *(_number(result.errors["wasserstein"]) for result in results)],
        ["  from noise alone", *(_number(result.noise) for result in results)],
    ]
    for key in results[0].errors:
        if key != "wasserstein":
            name = f"{float(key[1:]) * 100:g}% quantile" if key[0] == "q" else names.get(key, key)
            rows.append([name, *(_number(result.errors[key], "%") for result in results)])
    print(common.printable(f"\nMean errors of {output} at {count(len(results[0].rows), 'point')}:"))
    common.print_table(rows)
    print("\n  The Wasserstein error is in standard deviations of the output; go by that one.")
    print("  The others are relative, so they explode where the true value is near zero.")


def _number(value: float, unit: str = "") -> str:
    if not math.isfinite(value):
        return "undefined"
    return (f"{value:,.0f}" if 100 <= value < 1e6 else f"{value:.3g}") + unit
