"""`fit`."""

import textwrap
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

from typer import Option

import campaign
from campaign._cli import common
from campaign._util.errors import CampaignError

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
    from campaign._emulate.fitting import fit_outputs, fitting_cluster, is_own_method
    from campaign._study.study import choose_output

    opened, options = campaign.open(study), common.method_options(settings)
    if out is not None:
        output = choose_output(opened.folder, opened.outputs, output)
        if not out.absolute().parent.is_dir():
            raise CampaignError(f"--out: there is no folder {out.parent}. Make it first.")
        if out.is_dir() or (out.exists() and out.suffix != ".npz"):
            raise CampaignError(f"--out: {out} exists and is no .npz file. Choose another name.")
    with fitting_cluster(opened, workers, scheduler, cluster) as pool:
        fitted = fit_outputs(opened, pool, output, method, options)
    own = is_own_method(opened, method, options)
    for name, emulator in fitted.items():
        if out is not None:
            emulator.save(out)
        if not json:
            print_fit(name, emulator, out or (opened._layout.emulator(name) if own else None))
    if json:
        common.print_json({name: emulator.info for name, emulator in fitted.items()})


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
