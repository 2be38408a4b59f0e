"""Rows with equal inputs are replicates of one point."""

from collections.abc import Iterable
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

Ints = NDArray[np.intp]


def group(columns: Iterable[NDArray[Any]]) -> tuple[Ints, Ints]:
    """Each row's group, numbered in order of appearance, and the first row of each group."""
    first, *others = columns
    starts = np.ones(len(first), bool)
    starts[1:] = first[1:] != first[:-1]
    for column in others:
        starts[1:] |= column[1:] != column[:-1]
    heads = np.flatnonzero(starts)  # replicates mostly follow each other, so this leaves few
    keys = [column[heads] if len(heads) < len(first) else column for column in (first, *others)]
    codes, firsts = _numbered(keys[0])
    for key in keys[1:]:
        # In a space-filling design, one input already tells the points apart.
        if len(firsts) < len(key) and (key[firsts][codes] != key).any():
            more, distinct = _numbered(key)
            codes, firsts = _numbered(codes * len(distinct) + more)
    return np.repeat(codes, np.diff(heads, append=len(first))), heads[firsts]


def _numbered(values: NDArray[Any]) -> tuple[Ints, Ints]:
    codes, distinct = pd.factorize(values, use_na_sentinel=False)
    if len(distinct) == len(codes):
        return codes, codes
    return codes, np.searchsorted(np.maximum.accumulate(codes), np.arange(len(distinct)))


def rank_within(groups: Ints) -> Ints:
    """How many earlier rows are in the same group."""
    counts = np.bincount(groups)
    ranks = np.arange(len(groups)) - np.repeat(np.cumsum(counts) - counts, counts)
    if (groups[1:] >= groups[:-1]).all():
        return ranks
    # NumPy sorts 16-bit keys by radix, which is several times faster.
    order = np.argsort(groups.astype(np.min_scalar_type(len(counts))), kind="stable")
    result = np.empty_like(ranks)
    result[order] = ranks
    return result
