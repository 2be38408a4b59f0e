"""The `report` command."""

from pathlib import Path
from typing import Annotated

from typer import Option

from campaign._cli import common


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
    from campaign._report.page import report as write_report

    path = write_report(study, out, output=output, fit=not no_fit)
    if json:
        common.print_json({"report": path.absolute()})
    else:
        print(common.printable(str(path)))
