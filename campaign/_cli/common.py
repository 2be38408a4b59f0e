"""Arguments, options and ways of printing that several commands share."""

import dataclasses
import json
import logging
import math
import os
import re
import shlex
import tomllib
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Annotated, Any

from typer import Argument, Exit, Option

from campaign._util.errors import CampaignError

File = Annotated[Path, Argument(metavar="FILE", help="The campaign file.", show_default=False)]
StudyPath = Annotated[
    Path, Argument(metavar="STUDY", help="A campaign file or its folder.", show_default=False)
]
Folder = Annotated[
    Path | None,
    Option("--dir", metavar="DIR", help="The campaign folder. By default, beside the file."),
]
Json = Annotated[bool, Option("--json", help="Print the result as JSON.")]
OutputName = Annotated[
    str | None, Option("--output", metavar="Y", help="The output to use, if there are several.")
]
Workers = Annotated[
    int | None, Option(min=1, metavar="N", help="How many local workers, or at most how many jobs.")
]
Scheduler = Annotated[
    str | None, Option(metavar="ADDRESS", help="Use the Dask cluster at this scheduler address.")
]
SiteFile = Annotated[
    Path | None, Option("--cluster", metavar="FILE", help="Take `[cluster]` from this file.")
]
AcceptChange = Annotated[
    bool, Option("--accept-change", help="Go on although the simulator changed, and record that.")
]
Settings = Annotated[
    list[str] | None,
    Option("--set", metavar="KEY=VALUE", help="An option of the fitting method. Repeatable."),
]

QUANTITIES = (
    "mean, std, q0.99, cvar0.99, below:0, above:0, between:1:2 or outside:1:2, or an expression "
    "such as `max(ill):q0.9` or `a > 1 and b < 2`"
)
_CONTROL = re.compile(r"[\x00-\x08\x0b-\x1f\x7f-\x9f]")


def printable(text: str) -> str:
    """Remove control characters, so that a run's output cannot control the terminal."""
    return _CONTROL.sub("", text)


def shortened(path: Path) -> Path:
    return path.relative_to(Path.cwd()) if path.is_relative_to(Path.cwd()) else path


def command(*words: object, **options: object) -> str:
    """Return a command line to suggest, quoted as the user would type it, with the options set."""
    words += tuple(w for name, value in options.items() if value for w in (f"--{name}", value))
    return f"{os.environ.get('CAMPAIGN_COMMAND', 'campaign')} {shlex.join(map(str, words))}"


@contextmanager
def resumable(study: Path) -> Iterator[None]:
    """On Ctrl-C, say how to go on."""
    try:
        yield
    except KeyboardInterrupt:
        again = command("resume", study)
        logging.getLogger("campaign").info("Interrupted. Finished runs are saved. Next: %s", again)
        raise Exit(130) from None


def pairs(option: str, texts: Sequence[str] | None) -> dict[str, str]:
    """Read the `name=value` texts of a repeated option."""
    found: dict[str, str] = {}
    for text in texts or ():
        name, equals, value = (part.strip() for part in text.partition("="))
        if option == "--target":  # whose quantity may hold `<=`
            name, equals, value = (part.strip() for part in text.rpartition("="))
        if not equals or not name:
            raise CampaignError(f"{option} takes name=value, got {text!r}.")
        if found.setdefault(name, value) != value:
            raise CampaignError(f"{option} gives `{name}` twice. Remove one.")
    return found


def method_options(texts: Sequence[str] | None) -> dict[str, Any]:
    """Read `--set` values as TOML does, or else as text."""

    def value(text: str) -> Any:
        try:
            return tomllib.loads(f"v = {text}")["v"]
        except tomllib.TOMLDecodeError:
            return text

    return {name: value(text) for name, text in pairs("--set", texts).items()}


def plain(value: Any) -> Any:
    """Convert `value` to JSON's types. A number that is not finite becomes null."""
    if dataclasses.is_dataclass(value):
        value = vars(value)
    if hasattr(value, "tolist"):
        value = value.tolist()
    if isinstance(value, dict):
        return {str(key): plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [plain(item) for item in value]
    if isinstance(value, float) and not math.isfinite(value):
        return None
    return str(value) if isinstance(value, Path) else value


def print_json(value: Any) -> None:
    print(json.dumps(plain(value)), flush=True)


def print_table(rows: Sequence[Sequence[str]], indent: str = "  ") -> None:
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    for row in rows:
        cells = (cell.ljust(width) for cell, width in zip(row, widths, strict=True))
        print(printable(indent + "  ".join(cells)).rstrip())


def print_block(text: str, indent: str = "    ") -> None:
    for line in printable(text).splitlines():
        print(indent + line)


def describe_point(point: dict[str, Any]) -> str:
    return ", ".join(
        f"{name} = {value:.6g}" if isinstance(value, float) else f"{name} = {value}"
        for name, value in point.items()
    )


def print_outputs(outputs: dict[str, Any]) -> None:
    for name, value in outputs.items():
        if isinstance(value, dict):
            steps, values = value["coordinates"], value["values"]
            ends = [f"{values[k]:.6g} at {steps[k]:.6g}" for k in (0, -1) if steps]
            print(f"  {name} = a curve of {len(steps):,} steps: {', …, '.join(ends)}")
        elif isinstance(value, list):
            start = ", ".join(f"{sample:.6g}" for sample in value[:3])
            print(f"  {name} = a stream of {len(value):,} samples: {start}, …")
        else:
            print(f"  {name} = {value:.10g}")
