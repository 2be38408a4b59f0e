"""Read a column, tell whether it is an input, and work out its kind."""

import re
import unicodedata
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from campaign._exchange.grouping import group
from campaign._tables.body import SUMMARY
from campaign._tables.table import NotNumberError, Table
from campaign._util.errors import CampaignError
from emulators import Input

KINDS = ("real", "log", "integer", "categorical")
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


@dataclass(frozen=True, eq=False)
class Column:
    """An input's column. `keys` holds its numbers or, for text, each row's index in `labels`."""

    name: str
    keys: NDArray[Any]
    labels: list[str] | None = None
    missing: tuple[str, ...] = ("", "NA", "#N/A", "NaN", "nan", "<NA>")

    def values(self, rows: NDArray[np.intp]) -> NDArray[Any]:
        """Return the values at `rows`, which must be sorted and distinct."""
        keys = self.keys if len(rows) == len(self.keys) else self.keys[rows]
        return keys if self.labels is None else np.array(self.labels)[keys]

    @cached_property
    def blank(self) -> NDArray[np.bool_]:
        if self.labels is None:
            return np.asarray(~np.isfinite(self.keys))
        return np.isin(self.keys, [i for i, x in enumerate(self.labels) if x in self.missing])


def read_column(table: Table, name: str, kind: str | None) -> Column:
    """Read a column as one of `KINDS` or as "text". With None, the cells decide."""
    if kind not in ("text", "categorical") and (kind or not table.holds_text(name)):
        try:
            return Column(name, table.numbers(name))
        except NotNumberError as error:
            if kind:
                raise
            cure = f"If the column holds labels, give --kind '{name}=categorical'"
            raise CampaignError(f"{error} {cure}; to leave it out, --ignore.") from None
    labels, codes = table.labels(name)
    worded = any(label.isalpha() for label in labels)  # such as None among numbers
    if kind == "categorical" and table.holds_only_numbers(name) and not worded:
        numbers = table.numbers(name)
        if len(np.unique(numbers)) == len(labels):  # else they are labels, such as 1.1 and 1.10
            return Column(name, numbers)
    same: dict[str, int] = {}
    merged = [same.setdefault(unicodedata.normalize("NFC", x), len(same)) for x in labels]
    column = Column(name, np.array(merged, np.intp)[codes], list(same))
    return replace(column, missing=("",)) if kind else column  # NA may be a choice, if so declared


def is_whole(values: NDArray[Any]) -> bool:
    for part in (values[:100], values):  # the first few settle most columns
        if not (part == np.rint(part)).all():
            return False
    return bool(abs(values).max(initial=0) <= 2**53)


def declare(name: str, values: NDArray[Any], kind: str | None) -> Input:
    """Make an Input from its value at each point, and from the `kind` that the user gave."""
    if values.dtype.kind == "U":
        return Input(choices=tuple(np.unique(values)))
    whole = is_whole(values)
    if kind == "categorical":
        return Input(choices=tuple(np.unique(values.astype(int) if whole else values)))
    low, high = float(values.min()), float(values.max())
    if (kind == "integer" and not whole) or (kind == "log" and low <= 0):
        needs = "whole numbers" if kind == "integer" else "values above 0"
        raise CampaignError(f"--kind {name}={kind} needs {needs}, which that column has not.")
    log = Input.from_values(values).log if kind is None else kind == "log"
    return Input(low, high, log, integer=whole and kind != "real")


def typed(values: NDArray[Any], declared: Input) -> NDArray[Any]:
    """The values with the type that a plan keeps them in."""
    example = declared.choices or [0 if declared.integer else 0.0]
    if isinstance(example[0], str):
        return values
    return values.astype(np.array(example).dtype, copy=False)


def describe(declared: Input) -> tuple[str, str]:
    """An input's kind and its range, in words."""
    if choices := declared.choices:
        more = f" and {len(choices) - 8} more" if len(choices) > 8 else ""
        return "categorical", ", ".join(map(str, choices[:8])) + more
    low, high = declared.low, declared.high
    if low == high:
        return "constant", f"{low:g}"
    kind = "integer" if declared.integer else "real"
    return kind + ", log scale" * declared.log, f"{low:g} to {high:g}"


def is_remark(name: str) -> bool:
    return _REMARK.fullmatch(name) is not None


def drop_non_inputs(columns: list[Column]) -> tuple[list[Column], list[str]]:
    """Return the columns that are inputs, and a warning for each one dropped or in doubt."""
    warnings = []

    def leave_out(column: Column, reason: str) -> None:
        columns.remove(column)
        warnings.append(
            f"The column {column.name!r} {reason}, so it is left out. "
            "To keep it, name every input with --input."
        )

    columns = list(columns)
    for column in list(columns):
        if reason := _reason_to_drop(column, alone=len(columns) == 1):
            leave_out(column, reason)
    for column in list(columns):
        if _ends_in_a_total(column):
            warnings.append(
                f"The last row's {column.name!r} says that it is a summary, but it is taken as "
                "a run. If it is none, delete it and import again with --replace."
            )
        if len(columns) > 1 and _differs_in_each_row(column):
            others = [other.keys for other in columns if other is not column]
            numbering = _numbering(column)
            repeats = not any(map(_mostly_distinct, others)) and _rows_repeat(others)
            if numbering and repeats:
                leave_out(column, f"looks like {numbering}")
            elif numbering or repeats:
                guess = numbering or "another output, since only it differs between replicates"
                warnings.append(
                    f"The column {column.name!r} is taken as an input, but looks like {guess}. "
                    "If so, import again with --replace, and --ignore it."
                )
    return columns, warnings


def summarises(column: Column, replicates: np.ndarray) -> bool:
    """Whether a column is, by its name and its values, a statistic of each row's replicates."""
    if column.labels or not any(map(SUMMARY.fullmatch, re.split(r"[\s_()]+", column.name))):
        return False
    rows = np.flatnonzero(~column.blank & (np.isfinite(replicates).sum(axis=1) > 1))[:1000]
    if not rows.size:
        return False
    runs, given = pd.DataFrame(replicates[rows]).T, column.keys[rows]
    statistics = [runs.mean(), runs.median(), runs.sum(), runs.min(), runs.max(), runs.count()]
    statistics += [spread(ddof=ddof) for spread in (runs.std, runs.var) for ddof in (0, 1)]
    digits = next((k for k in range(12) if (given.round(k) == given).all()), 12)
    # Whole numbers may be an input that the output follows closely, so they must match exactly.
    slack = 0.51 * 10.0**-digits * bool(digits)
    return any(np.allclose(given, s, rtol=1e-9, atol=slack) for s in statistics)


def _reason_to_drop(column: Column, alone: bool) -> str | None:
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


def _ends_in_a_total(column: Column) -> bool:
    last = column.keys[-1]
    named = column.labels is not None and SUMMARY.fullmatch(column.labels[last]) is not None
    return named and bool(np.count_nonzero(column.keys == last) == 1)


def _mostly_distinct(keys: np.ndarray) -> bool:
    """Whether nearly all values differ, judged by the first 20,000 rows."""
    sample = keys[:20_000]
    return len(sample) >= _FEW_ROWS and len(np.unique(sample)) > 0.95 * len(sample)


def _differs_in_each_row(column: Column) -> bool:
    return column.labels is None and _mostly_distinct(column.keys)


def _rows_repeat(others: list[np.ndarray]) -> bool:
    """Whether these columns give, on average, at least two rows for each point."""
    return 2 * len(group(others)[1]) <= len(others[0])


def _numbering(column: Column) -> str | None:
    """Say whether the column looks like a run number or a seed; None if neither."""
    keys = column.keys[:20_000]
    if not is_whole(keys):
        return None
    if np.ptp(keys) < 1.05 * len(keys):
        return "a run number"
    return "a seed" if keys.max() > _SEED_SIZE and keys.min() >= 0 else None


def merge_spellings(column: Column, warnings: list[str]) -> Column:
    """Merge labels such as `film`, `Film` and `FILM.` into the most common spelling."""
    if column.labels is None:
        return column
    labels, runs = column.labels, np.bincount(column.keys, minlength=len(column.labels))
    chosen: dict[str, int] = {}
    merged = np.arange(len(labels))
    for code in np.argsort(-runs, kind="stable").tolist():
        merged[code] = chosen.setdefault(_canonical(labels[code]), code)
        if merged[code] != code:
            warnings.append(
                f"In the column {column.name!r}, {labels[code]!r} is read as "
                f"{labels[merged[code]]!r}. To keep them apart, give --kind "
                f"'{column.name}=categorical'."
            )
    return (
        column if len(chosen) == len(labels) else Column(column.name, merged[column.keys], labels)
    )


def _canonical(label: str) -> str:
    """Fold spacing and case, but keep the case of symbols: Co and CO, or mOhm and MOhm."""
    word = " ".join(unicodedata.normalize("NFKC", label).removesuffix(".").split())
    plain = word in (word.lower(), word.upper(), word.capitalize(), word.title())
    return word.casefold() if plain and len(word) > 2 else word
