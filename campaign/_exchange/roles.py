"""Which columns of a table are outputs, inputs and records."""

import re
from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from fnmatch import fnmatchcase

from campaign._exchange.curves import Steps, wide_curve
from campaign._spec.names import RESERVED
from campaign._tables.names import matches
from campaign._tables.table import Table
from campaign._util.errors import CampaignError
from campaign._util.words import suggest

# What `export` writes besides inputs and outputs. The first four identify an export.
EXPORTED = ("point", "replicate", "seed", "status", "duration", "failure_cause")
_SEED = re.compile(r"((random|rng)[ _-]?)?seed", re.IGNORECASE)


@dataclass(frozen=True)
class Request:
    """The user's choice of columns, as names, patterns (`rep*`) or ranges (`a:f`)."""

    outputs: Sequence[str]
    inputs: Sequence[str] = ()
    ignore: Sequence[str] = ()
    replicates: Sequence[str] = ()
    kinds: Mapping[str, str] = field(default_factory=dict)
    status: Sequence[str] = ()
    along: Mapping[str, str] = field(default_factory=dict)  # by output; "" stands for any

    def along_of(self, output: str) -> str | None:
        found = matches(output, list(self.along))
        return list(self.along.values())[found[0]] if found else self.along.get("")


@dataclass(frozen=True)
class Roles:
    """The table's columns by role. Records are facts about a run, such as its seed."""

    outputs: dict[str, list[str]]  # one column each, or one per replicate, or one per sample
    streams: frozenset[str]  # and curves
    records: dict[str, str]
    inputs: list[str]  # unless the user chose them, `drop_non_inputs` may still drop some
    unclaimed: list[str]  # the columns that the user gave no role, and that are no record
    curves: dict[str, Steps] = field(default_factory=dict)

    @property
    def replicates(self) -> int:
        """How many runs each row holds."""
        return max((len(c) for n, c in self.outputs.items() if n not in self.streams), default=1)


def assign(table: Table, request: Request) -> Roles:
    """Give each column its role, from the user's request and the columns' names."""
    ignored, inputs = select(table, request.ignore), select(table, request.inputs)
    free = [name for name in table.names if name not in {*ignored, *inputs}]
    exported = set(EXPORTED[:4]) <= {name.lower() for name in table.names}
    outputs, curves = _outputs(table, request, free)
    for name, columns in outputs.items():
        along = request.along_of(name)
        if along and along in table and len(columns) == 1 and name not in curves:
            curves[name] = Steps(along, column=table.spelling(along))
    if not curves and (along := request.along.get("")):
        raise CampaignError(
            f"--along {along}: {table.path} has no such column, and no columns of steps such as "
            f"{request.outputs[0]}_0, {request.outputs[0]}_1. {suggest(along, table.names)}"
        )
    streams = frozenset(curves) | {
        name for name, columns in outputs.items() if exported and columns[0].endswith("[0]")
    }
    used = [column for columns in outputs.values() for column in columns]
    used += {steps.column for steps in curves.values() if steps.column}
    _check_disjoint(table, [*used, *inputs, *ignored])
    widths = {len(columns) for name, columns in outputs.items() if name not in streams}
    if len(widths | ({1} if curves else set())) > 1:
        counts = ", ".join(f"{name} has {len(columns)}" for name, columns in outputs.items())
        raise CampaignError(
            f"{table.path}: each output needs as many columns of replicates, but {counts}. "
            "Import them one at a time, each into its own folder."
        )
    taken = set(used)
    free = [name for name in free if name not in taken]
    records = _records(free, exported)
    unclaimed = [name for name in free if name not in records.values()]
    return Roles(outputs, streams, records, inputs or unclaimed, unclaimed, curves)


def select(table: Table, wanted: Sequence[str]) -> list[str]:
    """The table's own spelling of each column that the names, patterns and ranges mean."""
    return list(dict.fromkeys(name for item in wanted for name in _selected(table, item)))


def _selected(table: Table, item: str) -> list[str]:
    if item not in table:
        first, _, last = item.partition(":")
        if last and first in table and last in table:
            start, end = sorted(table.names.index(table.spelling(n)) for n in (first, last))
            return list(table.names[start : end + 1])
        if found := [n for n in table.names if fnmatchcase(n.casefold(), item.casefold())]:
            return found
        if "," in item:
            return select(table, [part.strip() for part in item.split(",")])
    return [table.spelling(item)]


def _outputs(
    table: Table, request: Request, free: list[str]
) -> tuple[dict[str, list[str]], dict[str, Steps]]:
    """Each output's columns, and the steps of the curves that have a column for each."""
    if not request.outputs:
        raise CampaignError(
            f"Say which column is the output, with --output. {table.path} has "
            f"{', '.join(table.names[:30])}."
        )
    if request.replicates:
        if len(request.outputs) > 1:
            raise CampaignError("--replicates gives the columns of one output. Give one --output.")
        return {stored_name(request.outputs[0]): select(table, request.replicates)}, {}
    outputs, curves = {}, {}
    for name in request.outputs:
        if len(matches(name, table.names)) != 1 and (
            curve := wide_curve(name, request.along_of(name), free)
        ):
            outputs[stored_name(name)], curves[stored_name(name)] = curve
        elif name in table:
            outputs[stored_name(name)] = [table.spelling(name)]
        elif numbered := _numbered(name, free):
            outputs[stored_name(name)] = numbered
        else:
            outputs |= {stored_name(column): [column] for column in _several(table, name)}
    return outputs, curves


def _several(table: Table, name: str) -> list[str]:
    cure = "If each replicate has a column, name those with --replicates, such as 'rep*'."
    try:
        columns = _selected(table, name)
    except CampaignError as error:
        raise CampaignError(f"{error} {cure}") from None
    if "," not in name:
        raise CampaignError(f"--output {name} matches several columns. Name each output. {cure}")
    return columns


def _numbered(output: str, columns: list[str]) -> list[str]:
    """The columns y1, y_2, y.3, y[4], y_rep5 and the like, in order of their numbers."""
    number = r"[\s_.#-]*(?:(?:r|rep|replicate|run)[\s_.#-]*)?[(\[]?(\d+)[)\]]?"
    pattern = re.compile(re.escape(output) + number, re.IGNORECASE)
    found = [match for column in columns if (match := pattern.fullmatch(column))]
    return [match[0] for match in sorted(found, key=lambda match: int(match[1]))]


def _check_disjoint(table: Table, columns: list[str]) -> None:
    for column, uses in Counter(columns).items():
        if uses > 1:
            raise CampaignError(
                f"{table.path}: the column {column!r} is named twice among --output, --input "
                "and --ignore. Give it one role."
            )


def _records(free: list[str], exported: bool) -> dict[str, str]:
    # In a table that is not an export, a `duration` may well be an input.
    records = {name.lower(): name for name in free if exported and name.lower() in EXPORTED}
    seeds = [name for name in free if _SEED.fullmatch(name)]
    return records | ({"seed": seeds[0]} if seeds else {})


def stored_name(column: str) -> str:
    """Return the column's name, changed only enough to work as a folder's name and in `--at`."""
    name = re.sub(r"[/\\=:\x00-\x1f]", "_", column.strip())
    name = re.sub(r"^(\.|__+)", "_", name).encode()[:200].decode(errors="ignore")
    return f"{name}_value" if name in RESERVED or name in ("", "zarr.json") else name
