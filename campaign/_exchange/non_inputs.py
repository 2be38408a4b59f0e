"""Tell a table's inputs from its counters, seeds, remarks and summaries."""

import re

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from campaign._exchange.grouping import group
from campaign._exchange.kinds import Column, is_whole
from campaign._tables.body import SUMMARY
from campaign._tables.names import words_of

_COUNTER = re.compile(
    r"(run|rep|replicate|replication|repeat|point|row|job|id|idx|index|unnamed:?|seed|rng|#|no\.)"
    r"([ _.-]?(id|no\.?|nr|num|number|idx|index|#))?|unnamed:? \d+"
    r"|(case|trial|sample|sim|simulation|scenario|design)[ _.-]?(id|no\.?|nr|num|number|#)",
    re.IGNORECASE,
)
_REMARK = re.compile(r"(note|remark|comment)s?|description|date|time ?stamp", re.IGNORECASE)
_MOST_CHOICES = 100
_FEW_ROWS = 6  # in a shorter table, any column may count up by chance
_SAMPLE_ROWS = 20_000  # the first rows of a long table, by which a column is judged
_SEED_SIZE = 100_000
_CHANCE_RATIO = 4  # an F statistic below this is taken for no effect
_REPLICATE = re.compile(
    r"(mc )?(iter(ation)?|repetition|repeats|replica|reps|reali[sz]ation|trial|sample|draw|sim"
    r"|simulation|(ensemble )?member|ensemble|chain|fold|instance|attempt|episode)"
    r"( ?(id|no|nr|num|number|idx|index))?"
)
_NUMBER = re.compile(r"(.+ )?(id|no|nr|num|number|idx|index)")


def is_counter_name(name: str) -> bool:
    """Whether a column of this name may number or seed the runs."""
    words = words_of(name)
    return "seed" in words or bool(
        _COUNTER.fullmatch(name) or _REPLICATE.fullmatch(words) or _NUMBER.fullmatch(words)
    )


def is_remark(name: str) -> bool:
    return _REMARK.fullmatch(name) is not None


def drop_non_inputs(
    columns: list[Column], output: NDArray[np.float64] | None
) -> tuple[list[Column], list[str]]:
    """Return the columns that are inputs, and a warning for each one dropped or in doubt.

    `output` has a value for each row, or is None if a row is not one run.
    """
    warnings = []

    def leave_out(column: Column, reason: str) -> None:
        columns.remove(column)
        warnings.append(
            f"The column {column.name!r} {reason}, so it is left out. "
            "To keep it, name every input with --input."
        )

    def doubt(column: Column, guess: str) -> None:
        warnings.append(
            f"The column {column.name!r} is taken as an input, but looks like {guess}. "
            "If so, import again with --replace, and --ignore it."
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
            if numbering and (repeats or _NUMBER.fullmatch(words_of(column.name))):
                leave_out(column, f"looks like {numbering}")
            elif numbering or repeats:
                other = "another output, since only it differs between replicates"
                doubt(column, numbering or other)
    for column in list(columns):
        if len(columns) > 1 and _counts_up(column) and not _differs_in_each_row(column):
            others = [other.keys for other in columns if other is not column]
            named = _REPLICATE.fullmatch(words_of(column.name))
            if named and (_counts_replicates(column, others) or not np.ptp(column.keys)):
                leave_out(column, "looks like a counter of replicates")
            elif named or (output is not None and _is_idle_counter(column, others, output)):
                doubt(column, "a counter of replicates")
    return columns, warnings


def _counts_up(column: Column) -> bool:
    """Whether its values are the whole numbers from 0 or 1 up, with none skipped."""
    keys = column.keys
    if column.labels is not None or not is_whole(keys):
        return False
    low, high = keys.min(), keys.max()
    return low in (0, 1) and high <= len(keys) and bool(np.bincount(keys.astype(int))[1:].all())


def _counts_replicates(column: Column, others: list[np.ndarray]) -> bool:
    """Whether it tells apart many rows whose other columns are equal."""
    return len(group([*others, column.keys])[1]) >= 1.5 * len(group(others)[1])


def _is_idle_counter(column: Column, others: list[np.ndarray], output: np.ndarray) -> bool:
    """Whether it alone tells a point's rows apart, and has no effect on the output."""
    rows = np.flatnonzero(np.isfinite(output[:_SAMPLE_ROWS]))
    levels, others = column.keys[rows].astype(int), [keys[rows] for keys in others]
    if len(distinct := np.unique(levels)) < 3 or len(group([*others, levels])[1]) < len(rows):
        return False
    points, firsts = group(others)
    freedom = len(rows) - len(firsts) - len(distinct) + 1
    if freedom < _FEW_ROWS:
        return False
    values = pd.Series(output[rows])
    deviations = values - values.groupby(points).transform("mean")
    effects = deviations.groupby(levels).transform("mean")
    explained, rest = (effects**2).sum(), ((deviations - effects) ** 2).sum()
    return bool(explained / (len(distinct) - 1) < _CHANCE_RATIO * rest / freedom)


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
    named = _COUNTER.fullmatch(column.name) or _COUNTER.fullmatch(words_of(column.name))
    if named and (column.labels or is_whole(column.keys[~blank])):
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
    """Whether nearly all values differ, judged by the first rows."""
    sample = keys[:_SAMPLE_ROWS]
    return len(sample) >= _FEW_ROWS and len(np.unique(sample)) > 0.95 * len(sample)


def _differs_in_each_row(column: Column) -> bool:
    return column.labels is None and _mostly_distinct(column.keys)


def _rows_repeat(others: list[np.ndarray]) -> bool:
    """Whether these columns give, on average, at least two rows for each point."""
    return 2 * len(group(others)[1]) <= len(others[0])


def _numbering(column: Column) -> str | None:
    """Say whether the column looks like a run number or a seed; None if neither."""
    keys = column.keys[:_SAMPLE_ROWS]
    if not is_whole(keys):
        return None
    if np.ptp(keys) < 1.05 * len(keys):
        return "a run number"
    return "a seed" if keys.max() > _SEED_SIZE and keys.min() >= 0 else None
