"""Read an input's column, and work out its kind."""

import unicodedata
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import NDArray

from campaign._tables.table import NotNumberError, Table
from campaign._util.errors import CampaignError
from emulators import Input

KINDS = ("real", "log", "integer", "categorical")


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
