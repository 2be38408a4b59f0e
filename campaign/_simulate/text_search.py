"""Search a program's output, of any size and in any bytes, in bounded memory."""

import codecs
import contextlib
import os
import re
import tempfile
from collections.abc import Iterator
from pathlib import Path

from campaign._tables import source

_BLOCK = 1 << 22
_OVERLAP = 1 << 16  # the longest match that is sure to be found whole
_SPELLS_COLOUR = re.compile(r"\x1b|\\(?:x1b|033|u001b)|\\\[[\d;]+m(?![\w\\]*\])", re.IGNORECASE)


def _as_latin_1(error: UnicodeError) -> tuple[str, int]:
    assert isinstance(error, UnicodeDecodeError)
    return error.object[error.start : error.end].decode("latin-1"), error.end


codecs.register_error("campaign-latin-1", _as_latin_1)


@contextlib.contextmanager
def searchable(path: Path) -> Iterator[Path]:
    """The file itself or, if it is compressed or in UTF-16, a plain temporary copy."""
    with path.open("rb") as file:
        start = file.read(1024)
    if _is_plain(start):
        yield path
        return
    with tempfile.NamedTemporaryFile(prefix="campaign-") as copy:
        copy.writelines(source.chunks(path, None))
        copy.flush()
        yield Path(copy.name)


def _is_plain(start: bytes) -> bool:
    is_wide = source.marked_encoding(start) and b"\0" in start  # stray bytes may look like a mark
    return not source.is_compressed(start) and not is_wide


def last_match_if_small(path: str, pattern: re.Pattern[str]) -> str | None:
    """`last_match` in one read, for the usual short and plain file. None says: try the full way."""
    try:
        descriptor = os.open(path, os.O_RDONLY | os.O_NONBLOCK)
        try:
            size = os.fstat(descriptor).st_size
            content = os.read(descriptor, size) if size <= _OVERLAP else b""
        finally:
            os.close(descriptor)
    except OSError:
        return None
    if not content or len(content) < size or not _is_plain(content[:1024]):
        return None
    text = decode(content, keep_colour=_SPELLS_COLOUR.search(pattern.pattern) is not None)
    matches = [match for match in pattern.finditer(text) if match.start() < len(text)]
    return _captured(matches[-1]) if matches else None


def decode(content: bytes, *, keep_colour: bool = False) -> str:
    """UTF-8 where it is valid, Latin-1 elsewhere, with plain line ends and no colour codes."""
    content = content if keep_colour else source.without_colour(content)
    try:
        text = content.decode("utf-8-sig")
    except UnicodeDecodeError:
        # The handler costs a call for each byte, which is too slow for a block of binary data.
        binary = len(content) > _OVERLAP and not content[:_OVERLAP].isascii()
        text = content.decode("latin-1") if binary else content.decode("utf-8", "campaign-latin-1")
    return text.replace("\r\n", "\n")


def tail(path: Path, size: int = 2000) -> str:
    try:
        with path.open("rb") as file:
            start = file.seek(max(file.seek(0, 2) - size, 0))
            return ("…" if start else "") + decode(file.read(size)).rstrip()
    except OSError:
        return ""


def _matches_by_block(
    path: Path, pattern: re.Pattern[str], order: int
) -> Iterator[list[re.Match[str]]]:
    """The matches that start in each block. Blocks begin at a line, or failing that a word."""
    keep_colour = _SPELLS_COLOUR.search(pattern.pattern) is not None
    with path.open("rb") as file:
        size = file.seek(0, 2)

        def boundary(offset: int) -> int:
            if not 0 < offset < size:
                return min(offset, size)
            file.seek(offset)
            near = file.read(_OVERLAP)
            return offset + (near.find(b"\n") + 1 or near.find(b" ") + 1)

        for offset in range(0, size, _BLOCK)[::order]:
            start, end = boundary(offset), boundary(offset + _BLOCK)
            file.seek(start)
            own = decode(file.read(end - start), keep_colour=keep_colour)
            matches = pattern.finditer(own + decode(file.read(_OVERLAP), keep_colour=keep_colour))
            yield [match for match in matches if match.start() < len(own)]


def _captured(match: re.Match[str]) -> str:
    return next((text for text in match.groups() if text is not None), match[0])


def last_match(path: Path, pattern: re.Pattern[str]) -> str | None:
    """The first group of the last match, or all of that match if it has no group."""
    return next((_captured(m[-1]) for m in _matches_by_block(path, pattern, -1) if m), None)


def all_matches(path: Path, pattern: re.Pattern[str]) -> Iterator[str]:
    return (_captured(match) for found in _matches_by_block(path, pattern, 1) for match in found)


def all_groups(path: Path, pattern: re.Pattern[str]) -> Iterator[tuple[str, ...]]:
    return (match.groups("") for found in _matches_by_block(path, pattern, 1) for match in found)
