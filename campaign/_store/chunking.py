"""Choose a chunk shape under which an array's files follow its numbers, not its dense shape."""

import math
from collections.abc import Iterator

import numpy as np

from campaign._plan.plan import Ints
from campaign._store.entries import Shape

CELLS = 1 << 16  # of a usual chunk
_MOST_CELLS = 1 << 22  # of a chunk that uneven data leave nearly empty


def file_budget(numbers: int) -> float:
    """How many chunks so many numbers may take, before another shape is sought."""
    return 2.5 * numbers / CELLS + 6


def usual_chunks(plan_shape: Shape, longest: int | None = None) -> Shape:
    """Tall chunks, because runs arrive one replicate of every point at a time."""
    samples = min(longest or 1, CELLS)
    runs = CELLS // samples
    points = min(max(plan_shape[0], 16), runs)
    return (points, runs // points) + ((samples,) if longest is not None else ())


def count_files(chunks: Shape, point: Ints, replicate: Ints, sizes: Ints) -> int:
    longest = longest_by_block(point // chunks[0], replicate // chunks[1], sizes)[2]
    return _files(longest, chunks[2] if chunks[2:] else 1)


def best_chunks(
    plan_shape: Shape, point: Ints, replicate: Ints, sizes: Ints, *, is_stream: bool
) -> Shape:
    """The usual shape if these runs keep to the budget in it, or else the smallest that does."""
    longest, budget = int(sizes.max(initial=1)), file_budget(int(np.maximum(sizes, 1).sum()))
    best = usual_chunks(plan_shape, longest if is_stream else None)
    if (fewest := count_files(best, point, replicate, sizes)) <= budget:
        return best
    blocks, cells = list(_blockings(point, replicate, sizes, is_stream)), CELLS
    while fewest > budget and cells <= _MOST_CELLS:
        for height, width, lengths in blocks:
            depth = min(cells // (height * width), longest)
            fills_chunk = 2 * height * width * depth > cells
            if fills_chunk and (files := _files(lengths, depth)) < 0.9 * fewest:
                best, fewest = (height, width, depth)[: 2 + is_stream], files
        cells *= 2
    return best


def _files(longest: Ints, depth: int) -> int:
    return int(np.maximum(-(-longest // depth), 1).sum())


def _blockings(
    point: Ints, replicate: Ints, sizes: Ints, is_stream: bool
) -> Iterator[tuple[int, int, Ints]]:
    """For each height and width that is a power of two, the longest run of every block in use."""
    least = 1 if is_stream else CELLS
    width = 1
    while width <= _MOST_CELLS:
        height = max(least // width, 1)
        rows, columns, longest = point // height, replicate, sizes
        while height * width <= _MOST_CELLS:
            rows, columns, longest = longest_by_block(rows, columns, longest)
            yield height, width, longest
            height, rows = 2 * height, rows // 2
        if not replicate.any():
            return
        point, replicate, sizes = longest_by_block(point, replicate // 2, sizes)
        width *= 2


def longest_by_block(rows: Ints, columns: Ints, sizes: Ints) -> tuple[Ints, Ints, Ints]:
    """Each distinct row and column, and the greatest size there."""
    grid = int(rows.max(initial=0)) + 1, int(columns.max(initial=0)) + 1
    blocks = rows * grid[1] + columns
    if math.prod(grid) > 4 * len(blocks):
        used, blocks = np.unique(blocks, return_inverse=True)
    else:  # a small grid needs no sort
        used = np.arange(math.prod(grid))
    longest = np.full(len(used), -1)
    np.maximum.at(longest, blocks, sizes)
    row, column = np.divmod(used[longest >= 0], grid[1])
    return row, column, longest[longest >= 0]
