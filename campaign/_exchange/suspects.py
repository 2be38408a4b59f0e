"""Columns that look like no input: run numbers, seeds, remarks and further outputs."""

import re

import numpy as np

from campaign._exchange.grouping import group
from campaign._exchange.kinds import Column, is_whole

_COUNTER = re.compile(
    r"(run|rep|replicate|replication|repeat|point|row|job|id|idx|index|unnamed:?|seed|rng|#|no\.)"
    r"([ _.-]?(id|no\.?|nr|num|number|idx|index|#))?|unnamed:? \d+"
    r"|(case|trial|sample|sim|simulation|scenario|design)[ _.-]?(id|no\.?|nr|num|number|#)",
    re.IGNORECASE,
)
_REMARK = re.compile(r"(note|remark|comment)s?|description|date|time ?stamp", re.IGNORECASE)
_MOST_CHOICES = 100
_FEW_ROWS = 6  # in a shorter table, any column may count up by chance
_SEED_SIZE = 100_000


def is_remark(name: str) -> bool:
    return _REMARK.fullmatch(name) is not None


def screen(columns: list[Column]) -> tuple[list[Column], list[str]]:
    """The columns that are inputs, and a warning for each that is left out or in doubt."""
    warnings = []

    def leave_out(column: Column, reason: str) -> None:
        columns.remove(column)
        warnings.append(
            f"The column {column.name!r} {reason}, so it is left out. "
            "To keep it, name every input with --input."
        )

    columns = list(columns)
    for column in list(columns):
        if reason := _plainly_no_input(column, alone=len(columns) == 1):
            leave_out(column, reason)
    for column in list(columns):
        if len(columns) > 1 and _differs_in_each_row(column):
            others = [other.keys for other in columns if other is not column]
            numbering = _numbering(column)
            repeats = not any(map(_starts_distinct, others)) and _repeat(others)
            if numbering and repeats:
                leave_out(column, f"looks like {numbering}")
            elif numbering or repeats:
                guess = numbering or "another output, since only it differs between replicates"
                warnings.append(
                    f"The column {column.name!r} is taken as an input, but looks like {guess}. "
                    "If so, import again with --replace, and --ignore it."
                )
    return columns, warnings + [note for column in columns if (note := _look_alikes(column))]


def _plainly_no_input(column: Column, alone: bool) -> str | None:
    blank = column.blank
    if blank.all():
        return "is empty"
    if _COUNTER.fullmatch(column.name) and (column.labels or is_whole(column.keys[~blank])):
        return "looks like a seed" if "seed" in column.name.lower() else "looks like a run number"
    if column.labels is None or alone:
        return None
    if blank.mean() > 0.5:
        return "is mostly empty"
    count = len(column.labels)
    if count > _MOST_CHOICES or (count == len(blank) and count >= _FEW_ROWS):
        return f"has {count:,} different texts, like the names of runs"
    return None


def _starts_distinct(keys: np.ndarray) -> bool:
    sample = keys[:20_000]
    return len(sample) >= _FEW_ROWS and len(np.unique(sample)) > 0.95 * len(sample)


def _differs_in_each_row(column: Column) -> bool:
    return column.labels is None and _starts_distinct(column.keys)


def _repeat(others: list[np.ndarray]) -> bool:
    return 2 * len(group(others)[1]) <= len(others[0])


def _numbering(column: Column) -> str | None:
    keys = column.keys[:20_000]
    if not is_whole(keys):
        return None
    if np.ptp(keys) < 1.05 * len(keys):
        return "a run number"
    return "a seed" if keys.max() > _SEED_SIZE and keys.min() >= 0 else None


def _look_alikes(column: Column) -> str | None:
    seen: dict[str, str] = {}
    for label in column.labels or ():
        twin = seen.setdefault(label.casefold().rstrip("."), label)
        if twin != label:
            return (
                f"The column {column.name!r} has both {twin!r} and {label!r}, which count as two "
                "choices. If they are one, correct the table and import again with --replace."
            )
    return None
