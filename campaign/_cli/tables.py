"""The `import` and `export` commands."""

import logging
from pathlib import Path
from typing import Annotated, Literal

from typer import Argument, Option

import campaign
from campaign._cli import common
from campaign._util.errors import CampaignError
from campaign._util.words import count

Names = list[str] | None


def import_(
    table: Annotated[
        Path, Argument(metavar="TABLE", help="CSV, TSV, aligned text or xlsx.", show_default=False)
    ],
    output: Annotated[
        Names, Option(metavar="Y", help="An output's column, or the stem of y1, y2, … Repeatable.")
    ] = None,
    folder: Annotated[
        Path | None,
        Option(
            "--dir",
            metavar="DIR",
            help="A new folder, or a campaign to add to. By default, beside the table.",
        ),
    ] = None,
    inputs: Annotated[
        Names, Option("--input", metavar="COLUMNS", help="The inputs, if not all other columns.")
    ] = None,
    ignore: Annotated[Names, Option(metavar="COLUMNS", help="Columns to leave out.")] = None,
    replicates: Annotated[
        Names, Option(metavar="COLUMNS", help="The output's columns, if each replicate has one.")
    ] = None,
    status: Annotated[
        Names,
        Option(metavar="COLUMN[=GOOD]", help="A column that marks failed runs; its good values."),
    ] = None,
    along: Annotated[
        Names,
        Option(metavar="[Y=]NAME", help="Read curves along this coordinate; with Y=, only Y."),
    ] = None,
    kind: Annotated[
        Names,
        Option(metavar="NAME=KIND", help="An input's kind: real, log, integer or categorical."),
    ] = None,
    bounds: Annotated[
        Names, Option(metavar="Y=LOW:HIGH", help="An output's known limits; either may be empty.")
    ] = None,
    valid: Annotated[
        Names, Option(metavar="Y=LOW:HIGH", help="A run outside this range counts as failed.")
    ] = None,
    decimal: Annotated[Literal["point", "comma"] | None, Option(help="The decimal mark.")] = None,
    sheet: Annotated[str | None, Option(metavar="NAME", help="The sheet of a workbook.")] = None,
    encoding: Annotated[
        str | None,
        Option(metavar="NAME", help="The text encoding, if neither Unicode nor Windows-1252."),
    ] = None,
    replace: Annotated[
        bool, Option("--replace", help="Set an earlier import aside, and start afresh.")
    ] = False,
    dry_run: Annotated[
        bool, Option("--dry-run", help="Show how the table is read, and write nothing.")
    ] = False,
    json: common.Json = False,
) -> None:
    """Turn a table of runs into a campaign folder, or add them to one.

    COLUMNS is a name, a list `a,b`, a pattern `rep*` or a range `first:last`.
    """
    folder = folder or table.with_suffix(".campaign")
    imported = campaign.import_runs(
        table,
        output or (),
        folder,
        inputs=inputs or (),
        ignore=ignore or (),
        replicates=replicates or (),
        status=status or (),
        along={y: name for y, _, name in (text.rpartition("=") for text in along or ())},
        kinds=common.pairs("--kind", kind),
        bounds=_ranges("--bounds", bounds),
        valid=_ranges("--valid", valid),
        decimal=decimal,
        sheet=sheet,
        encoding=encoding,
        replace=replace,
        dry_run=dry_run,
    )
    if json:
        common.print_json(imported)
    else:
        _print_understood(table, imported)
        _print_outcome(folder, imported, dry_run=dry_run)
    for warning in imported.warnings:
        logging.getLogger("campaign").warning("%s", warning)


def _ranges(option: str, texts: Names) -> dict[str, tuple[float | None, float | None]]:
    return {name: _limits(option, text) for name, text in common.pairs(option, texts).items()}


def _limits(option: str, text: str) -> tuple[float | None, float | None]:
    from campaign._tables.cells import parse_number

    try:
        low, high = (parse_number(end) if end.strip() else None for end in text.split(":"))
    except ValueError:
        raise CampaignError(
            f"{option} takes Y=LOW:HIGH, such as y=0:1 or y=0:, got {text!r}."
        ) from None
    return low, high


def _print_understood(table: Path, imported: "campaign.Imported") -> None:
    from campaign._exchange.kinds import describe
    from emulators import Input

    least, most = imported.replicates
    each = count(most, "replicate") if least == most else f"{least:,} to {most:,} replicates"
    failed = f"; {imported.failed:,} failed" * bool(imported.failed)
    runs, points = count(imported.runs, "run"), count(imported.points, "point")
    common.print_block(f"{table}: {runs} at {points}, with {each} each{failed}.", "")
    rows = [("input", name, *describe(Input(**kind))) for name, kind in imported.inputs.items()]
    for name, columns in imported.outputs.items():
        several = (count(len(columns), "column"), f"{columns[0]} to {columns[-1]}")
        rows.append(("output", name, *(several if len(columns) > 1 else ("", ""))))
    common.print_table(rows)


def _print_outcome(folder: Path, imported: "campaign.Imported", *, dry_run: bool) -> None:
    new = count(imported.runs - imported.known, "run")
    known = f"; it already has the other {imported.known:,}" * bool(imported.known)
    common.print_block(f"{'Would store' if dry_run else 'Stored'} {new} in {folder}{known}.", "")
    if not dry_run:
        common.print_block("\nNext:", "")
        common.print_block("\n".join(common.command(c, folder) for c in ("fit", "report")), "  ")


def export(
    study: common.StudyPath,
    table: Annotated[Path, Argument(metavar="TABLE", help="A .csv or .tsv file to write.")],
    long: Annotated[
        bool | None,
        Option(
            "--long/--wide",
            help="A row for each sample or step, or a column. By default wide, unless huge.",
            show_default=False,
        ),
    ] = None,
    raw: Annotated[bool, Option("--raw", help="Give each run of a curve its own steps.")] = False,
    json: common.Json = False,
) -> None:
    """Write one row per finished run, with its seed and status. Numbers keep every digit."""
    runs = campaign.export_runs(study, table, long=long, raw=raw)
    if json:
        common.print_json({"table": table.absolute(), "runs": runs})
    else:
        common.print_block(f"Wrote {count(runs, 'run')} to {table}.", "")
