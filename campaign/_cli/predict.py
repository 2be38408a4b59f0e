"""`predict`."""

import csv
import logging
import sys
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any, Literal

from typer import Argument, Option

import campaign
from campaign._cli import common
from campaign._util.errors import CampaignError
from campaign._util.words import suggest

if TYPE_CHECKING:
    from campaign._emulate.answers import Questions
    from emulators import Emulator

Numbers = list[float] | None


def predict(
    source: Annotated[
        Path, Argument(metavar="STUDY_OR_NPZ", help="A campaign, or an emulator file.")
    ],
    at: Annotated[
        list[str] | None, Option(metavar="NAME=VALUE", help="One for each input.")
    ] = None,
    points: Annotated[
        Path | None, Option(metavar="FILE", help="A table of points. The answers are CSV.")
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
    from campaign._emulate.answers import USUAL_QUANTILES, Questions

    usual = () if below or above else USUAL_QUANTILES
    questions = Questions(quantile or usual, below or (), above or ())
    emulators = _emulators(source, output)
    first = next(iter(emulators.values()))
    if (points is None) == (not at):
        example = " ".join(f"--at {name}=…" for name in first.inputs)
        raise CampaignError(f"Say where to predict: either {example}, or --points FILE.")
    x = _read_points(first, points, decimal) if points else _read_point(first, at or [])
    if plot:
        from campaign.plots._prediction import save_prediction

        save_prediction(plot, emulators, x, questions, widen=widen)
    if json:
        common.print_json(_records(emulators, x, questions, widen=widen, bands=not points))
    elif points:
        _print_csv(emulators, x, questions, widen=widen)
    else:
        _print_point(emulators, x, questions, widen=widen)


def print_example(study: Path, emulators: "dict[str, Emulator]") -> None:
    """A prediction in the middle of the design, and how to ask for another."""
    from campaign._emulate.answers import Questions, middle

    point = middle(next(iter(emulators.values())))
    print()
    _print_point(emulators, {name: [value] for name, value in point.items()}, Questions())
    at = [word for name, value in point.items() for word in ("--at", f"{name}={value}")]
    print("\nNext:")
    print(f"  {common.command('predict', study, *at, '--quantile', 0.99)}")
    print(f"  {common.command('report', study)}")


def _emulators(source: Path, output: str | None) -> "dict[str, Emulator]":
    import emulators

    if source.suffix != ".npz" and not (source.is_file() and _is_zip(source)):
        study = campaign.open(source)
        names: list[str | None] = [output] if output or not study.outputs else [*study.outputs]
        return {str(name): study.emulator(name) for name in names}
    emulator = emulators.load(source)
    name = emulator.info.get("output", output or "y")
    if output not in (None, name):
        raise CampaignError(f"{source} emulates `{name}`, not `{output}`. Remove --output.")
    return {name: emulator}


def _is_zip(path: Path) -> bool:
    with path.open("rb") as file:
        return file.read(4) == b"PK\x03\x04"


def _labels(emulator: "Emulator", name: str) -> list[str]:
    return [choice for choice in emulator.inputs[name].choices if isinstance(choice, str)]


def _read_point(emulator: "Emulator", at: list[str]) -> dict[str, Any]:
    from campaign._tables.names import as_choice, matches
    from campaign._tables.numbers import parse_number

    point: dict[str, Any] = {}
    names = list(emulator.inputs)
    for given, text in common.pairs("--at", at).items():
        if len(found := matches(given, names)) != 1:
            raise CampaignError(f"--at: there is no input `{given}`. {suggest(given, names)}")
        if (name := names[found[0]]) in point:
            raise CampaignError(f"--at gives `{name}` twice. Remove one.")
        try:
            labels = _labels(emulator, name)
            point[name] = [as_choice(text, labels) if labels else parse_number(text)]
        except ValueError:
            cure = "Give one number, such as 1.5e-3, and repeat --at for each input."
            raise CampaignError(f"--at {name}: {text!r} is not a number. {cure}") from None
    if missing := [name for name in emulator.inputs if name not in point]:
        raise CampaignError(f"An input is missing. Add {' '.join(f'--at {n}=…' for n in missing)}.")
    return {name: point[name] for name in emulator.inputs}


def _read_points(emulator: "Emulator", path: Path, decimal: Any) -> dict[str, Any]:
    import numpy as np

    from campaign._tables import read_table

    table = read_table(path, expect=list(emulator.inputs), decimal=decimal)
    table.load(emulator.inputs)
    if not len(table):
        raise CampaignError(f"{path} has no rows. Add one for each point.")
    for note in table.notes:
        logging.getLogger("campaign").warning("%s: %s", path, note)
    columns = {}
    for name, kind in emulator.inputs.items():
        labels = _labels(emulator, name)
        column = table.texts(name, labels) if labels else table.numbers(name)
        valid = np.isin(column, kind.choices) if kind.choices else np.isfinite(column)
        if not valid.all():
            wanted = f"one of {list(kind.choices)}" if kind.choices else "a number"
            raise CampaignError(
                f"{table.place(int(valid.argmin()), name)}: must be {wanted}. Correct it."
            )
        counts = kind.integer or (kind.choices and isinstance(kind.choices[0], int))
        columns[name] = [int(v) if counts and v.is_integer() else v for v in column.tolist()]
    return columns


def _records(
    emulators: "dict[str, Emulator]",
    x: dict[str, Any],
    questions: "Questions",
    *,
    widen: bool,
    bands: bool,
) -> list[dict[str, Any]]:
    """One record for each output and point."""
    records = []
    for output, emulator in emulators.items():
        answers = questions.of(emulator.predict(x, widen=widen))
        ends = emulator.band(x, questions.of) if bands and not widen else None
        for row, values in enumerate(answers):
            record = {"output": output, "inputs": {name: column[row] for name, column in x.items()}}
            record |= dict(zip(questions.names, values, strict=True))
            if ends:
                pairs = zip(ends[0][row], ends[1][row], strict=True)
                record["band"] = dict(zip(questions.names, pairs, strict=True))
            records.append(record)
    return records


def _print_point(
    emulators: "dict[str, Emulator]",
    x: dict[str, Any],
    questions: "Questions",
    *,
    widen: bool = False,
) -> None:
    for record in _records(emulators, x, questions, widen=widen, bands=True):
        output, bands = record["output"], record.get("band", {})
        common.print_block(f"{output} at {common.describe_point(record['inputs'])}", "")
        digits = _digits(record["mean"], record["std"])
        rows = [("", "value", "90% band" if bands else "")]
        for name in questions.names:
            form = ".4g" if name == "std" or ":" in name else f".{digits}g"
            band = " to ".join(format(end, form) for end in bands.get(name, ()))
            rows.append((_label(output, name), format(record[name], form), band))
        common.print_table(rows)


def _digits(mean: float, deviation: float) -> int:
    """Enough to show a hundredth of the law's width."""
    return min(3 + len(str(int(min(abs(mean) / deviation, 1e12)))), 15) if deviation else 8


def _label(output: str, name: str) -> str:
    kind, _, threshold = name.partition(":")
    if threshold:
        return f"P({output} {'≤' if kind == 'below' else '>'} {threshold})"
    return f"{float(name[1:]) * 100:.10g}% quantile" if name.startswith("q") else name


def _print_csv(
    emulators: "dict[str, Emulator]", x: dict[str, Any], questions: "Questions", *, widen: bool
) -> None:
    from campaign._tables.cells import guard_formula

    columns = dict(x)
    for output, emulator in emulators.items():
        prefix = f"{output}:" * (len(emulators) > 1 or bool(set(questions.names) & x.keys()))
        answers = questions.of(emulator.predict(x, widen=widen)).T.tolist()
        columns |= {
            prefix + name: values for name, values in zip(questions.names, answers, strict=True)
        }
    writer = csv.writer(sys.stdout, lineterminator="\n")
    for row in [columns, *zip(*columns.values(), strict=True)]:
        writer.writerow(guard_formula(c) if isinstance(c, str) else c for c in row)
