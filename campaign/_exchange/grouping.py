"""Group rows with equal inputs, which are replicates of one point."""

from collections.abc import Iterable
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

Ints = NDArray[np.intp]


def group(columns: Iterable[NDArray[Any]]) -> tuple[Ints, Ints]:
    """Each row's group, numbered in order of appearance, and the first row of each group."""
    keys = list(columns)
    if 2 * _starts([key[:1000] for key in keys]).sum() > len(keys[0][:1000]):
        return _group(keys)
    heads = np.flatnonzero(_starts(keys))  # replicates are adjacent: group only the first rows
    codes, firsts = _group([key[heads] for key in keys])
    return np.repeat(codes, np.diff(heads, append=len(keys[0]))), heads[firsts]


def _starts(keys: list[NDArray[Any]]) -> NDArray[np.bool_]:
    """Which rows differ from the one before."""
    starts = np.arange(len(keys[0])) == 0
    for key in keys:
        starts[1:] |= key[1:] != key[:-1]
    return np.asarray(starts)


def _group(keys: list[NDArray[Any]]) -> tuple[Ints, Ints]:
    codes, firsts = _numbered(keys[0])
    for key in keys[1:]:
        # In a space-filling design, one input already tells the points apart.
        if len(firsts) < len(key) and (key[firsts].take(codes) != key).any():
            more, distinct = _numbered(key)
            codes, firsts = _numbered(codes * len(distinct) + more)
    return codes, firsts


def _numbered(values: NDArray[Any]) -> tuple[Ints, Ints]:
    codes, distinct = pd.factorize(values, use_na_sentinel=False)
    if len(distinct) == len(codes):
        return codes, codes
    return codes, np.searchsorted(np.maximum.accumulate(codes), np.arange(len(distinct)))


def rank_within(groups: Ints) -> Ints:
    """Return, for each row, how many earlier rows are in its group."""
    counts = np.bincount(groups)
    ranks = np.arange(len(groups)) - np.repeat(np.cumsum(counts) - counts, counts)
    if (groups[1:] >= groups[:-1]).all():
        return ranks
    # NumPy sorts 16-bit keys by radix, which is several times faster.
    order = np.argsort(groups.astype(np.min_scalar_type(len(counts))), kind="stable")
    result = np.empty_like(ranks)
    result[order] = ranks
    return result
