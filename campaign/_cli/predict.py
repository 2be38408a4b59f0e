"""The `predict` command."""

import csv
import sys
from collections.abc import Iterator
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any, Literal

from typer import Argument, Option

import campaign
from campaign._cli import common

if TYPE_CHECKING:
    from emulators import Emulator

Numbers = list[float] | None
_STEPS = 11  # of a curve, in the table for one point


def predict(
    source: Annotated[
        Path, Argument(metavar="STUDY_OR_NPZ", help="A campaign, or an emulator file.")
    ],
    at: Annotated[
        list[str] | None,
        Option(metavar="NAME=VALUE", help="The value of an input. Give one for each."),
    ] = None,
    points: Annotated[
        Path | None,
        Option(metavar="FILE", help="A table of points, in place of `--at`. Prints CSV."),
    ] = None,
    of: Annotated[
        list[str] | None,
        Option(metavar="QUANTITY", help=f"One of {common.QUANTITIES}. Repeatable."),
    ] = None,
    quantile: Annotated[Numbers, Option(metavar="P", help="A quantile, such as 0.99.")] = None,
    below: Annotated[Numbers, Option(metavar="Y", help="The chance of an output ≤ Y.")] = None,
    above: Annotated[Numbers, Option(metavar="Y", help="The chance of an output > Y.")] = None,
    output: common.OutputName = None,
    widen: Annotated[bool, Option("--widen", help="Include the emulator's own error.")] = False,
    decimal: Annotated[
        Literal["point", "comma"] | None, Option(help="The decimal mark in the table of points.")
    ] = None,
    plot: Annotated[
        Path | None, Option(metavar="FILE", help="Save the density as .png, .svg or .pdf.")
    ] = None,
    json: common.Json = False,
) -> None:
    """Give the output's mean, quantiles and chances at inputs that were never run."""
    by_output = campaign.predict(
        source,
        common.pairs("--at", at),
        points=points,
        of=of or (),
        quantiles=quantile or (),
        below=below or (),
        above=above or (),
        output=output,
        widen=widen,
        decimal=decimal,
    )
    predictions = list(by_output.values())
    if plot:
        from campaign.plots._laws import save_prediction

        save_prediction(plot, predictions)
    if json:
        common.print_json([record for each in predictions for record in _records(each)])
    elif points:
        _print_csv(predictions)
    else:
        for prediction in predictions:
            _print_point(prediction)


def print_example(study: Path, emulators: "dict[str, Emulator]") -> None:
    """Print a prediction in the middle of the design, and the command that asks for another."""
    from campaign._decide import predicting

    point = predicting.middle(next(iter(emulators.values())))
    print()
    for prediction in predicting.predict(emulators, point).values():
        _print_point(prediction)
    at = [word for name, value in point.items() for word in ("--at", f"{name}={value}")]
    print("\nNext:")
    print(f"  {common.command('predict', study, *at, '--quantile', 0.99)}")
    print(f"  {common.command('report', study)}")


def _records(prediction: "campaign.Prediction") -> Iterator[dict[str, Any]]:
    """Yield the JSON record of each point."""
    for row in range(len(prediction.values["mean"])):
        inputs, values, band = (
            {name: column[row] for name, column in columns.items()}
            for columns in (prediction.inputs, prediction.values, prediction.bands)
        )
        record = {"output": prediction.output, "inputs": inputs, **values}
        if prediction.along:
            record |= {"along": prediction.along, "coordinates": prediction.law.coordinates}
        yield record | ({"band": band} if band else {})


def _print_point(prediction: "campaign.Prediction") -> None:
    (record,) = _records(prediction)
    output, bands = prediction.output, record.get("band", {})
    common.print_block(f"{output} at {common.describe_point(record['inputs'])}", "")
    if prediction.along:
        _print_curve(prediction, record)
        return
    digits = _digits(record["mean"], record.get("std", 0))
    rows = [("", "value", "90% band" if bands else "")]
    for quantity in prediction.quantities:
        form = ".4g" if quantity.kind == "std" or quantity.is_chance else f".{digits}g"
        band = " to ".join(format(end, form) for end in bands.get(quantity.key, ()))
        label = quantity.label.removesuffix(f" of {output}")
        rows.append((label, format(record[quantity.key], form), band))
    common.print_table(rows)


def _print_curve(prediction: "campaign.Prediction", record: dict[str, Any]) -> None:
    steps, keys = record["coordinates"], list(prediction.values)
    shown = sorted({round(k * (len(steps) - 1) / (_STEPS - 1)) for k in range(_STEPS)})
    rows = [(f"{steps[k]:.6g}", *(f"{record[key][k]:.5g}" for key in keys)) for k in shown]
    common.print_table([(str(prediction.along), *keys), *rows])
    if len(shown) < len(steps):
        print(f"  These are {len(shown)} of its {len(steps):,} steps. `--json` gives them all.")


def _digits(mean: float, deviation: float) -> int:
    """Return enough significant digits to show a hundredth of the standard deviation."""
    return min(3 + len(str(int(min(abs(mean) / deviation, 1e12)))), 15) if deviation else 8


def _print_csv(predictions: "list[campaign.Prediction]") -> None:
    from campaign._tables.cells import guard_formula

    columns = dict(predictions[0].inputs)
    for each in predictions:
        ambiguous = len(predictions) > 1 or each.values.keys() & each.inputs.keys()
        prefix = f"{each.output}:" if ambiguous else ""
        for key, values in each.values.items():
            if each.along:
                steps = (f"{prefix}{key}[{each.along}={at:.14g}]" for at in each.law.coordinates)
                columns |= zip(steps, values.T.tolist(), strict=True)
            else:
                columns[prefix + key] = values.tolist()
    writer = csv.writer(sys.stdout, lineterminator="\n")
    for row in [columns, *zip(*columns.values(), strict=True)]:
        writer.writerow(guard_formula(c) if isinstance(c, str) else c for c in row)
