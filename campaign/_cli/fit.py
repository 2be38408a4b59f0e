"""`fit`."""

import textwrap
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

from typer import Option

from campaign._cli import common

if TYPE_CHECKING:
    from emulators import Emulator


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
    from campaign._emulate.fitting import fit_and_save
    from campaign._study.study import open as open_study

    opened, options = open_study(study), common.method_options(settings)
    where = ClusterOptions(workers, scheduler, cluster)
    fitted = fit_and_save(opened, where, output, method, options, out)
    if json:
        common.print_json({name: emulator.info for name, (emulator, _) in fitted.items()})
        return
    for name, (emulator, path) in fitted.items():
        print_fit(name, emulator, path)


def print_fit(output: str, emulator: "Emulator", path: Path | None) -> None:
    info = emulator.info
    print(f"\nEmulator of {output} ({info['method']}): {info['verdict']}.")
    lines = [info.get("summary") or ""]
    if info["error"] is not None and info["noise"] is not None:
        lines.append(
            f"Its leave-one-out error is {info['error']:.3f} standard deviations of the output; "
            f"sampling noise alone would give {info['noise']:.3f}."
        )
    common.print_block("\n".join(textwrap.fill(line, 96) for line in lines if line), "  ")
    if path is None:
        print("  Not saved: use `--out`, or name this method under [emulator].")
    elif path.exists():
        print(
            f"  File: {path.relative_to(Path.cwd()) if path.is_relative_to(Path.cwd()) else path}"
        )
