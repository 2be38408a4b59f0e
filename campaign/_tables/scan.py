"""Passes over a table's rows, which collect some of its columns."""

import os
from collections import deque
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from functools import partial
from pathlib import Path

from campaign._tables import source, split
from campaign._tables.body import Body, Piece, piece_of

_MOST_THREADS = 4


def scan_rows(
    rows: list[split.Row], body: Body, wanted: Sequence[int], floats: frozenset[int], mark: str
) -> Iterator[Piece]:
    yield piece_of(body.rows(rows), wanted, floats if mark == "." else frozenset())


def scan_blocks(
    path: Path,
    encoding: str | None,
    body: Body,
    wanted: Sequence[int],
    floats: frozenset[int],
    mark: str,
) -> Iterator[Piece]:
    """Read each block with pandas (`bulk`) if it is regular, or else row by row."""
    from campaign._tables.bulk import read_block

    form, line = body.form, body.form.start + 1
    blocks = _after_line(source.blocks(path, encoding), form.start)
    read = partial(read_block, form=form, wanted=wanted, floats=floats, mark=mark)
    for block, piece in _read_ahead(read, blocks):
        if piece:
            body.check_continues()
            yield piece._replace(lines=range(line, line + len(piece.lines)))
            line += len(piece.lines)
        else:
            lines = source.decode(block).split("\n")[:-1]
            rows = list(split.rows(lines, form.separator, line))
            yield from scan_rows(rows, body, wanted, floats, mark)
            line += len(lines)


def _after_line(blocks: Iterator[bytes], count: int) -> Iterator[bytes]:
    for block in blocks:
        if count:
            *skipped, block = source.with_lf(block).split(b"\n", count)
            count -= len(skipped)
        yield block


def _read_ahead(
    read: Callable[[bytes], Piece | None], blocks: Iterator[bytes]
) -> Iterator[tuple[bytes, Piece | None]]:
    """Read a few blocks at once, since pandas releases the GIL, and give them in order."""
    threads = min(os.cpu_count() or 1, _MOST_THREADS)
    waiting: deque[tuple[bytes, Future[Piece | None]]] = deque()
    with ThreadPoolExecutor(threads) as pool:
        for block in blocks:
            waiting.append((block, pool.submit(read, block)))
            if len(waiting) > threads:
                block, future = waiting.popleft()
                yield block, future.result()
        for block, future in waiting:
            yield block, future.result()
