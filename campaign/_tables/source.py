"""A text file of any common encoding, as blocks of whole lines."""

import codecs
import importlib
import re
from collections.abc import Iterator
from pathlib import Path
from typing import IO

from campaign._util.errors import CampaignError

FIRST_BLOCK = 1 << 20
BLOCK = 1 << 23
_LONGEST_LINE = 1 << 26
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_COMPRESSED = {"gzip": rb"\x1f\x8b\x08", "bz2": rb"BZh\d1AY&SY", "lzma": rb"\xfd7zXZ\x00"}
# A terminal's control sequences (ECMA-48): colours and moves, links and titles, character sets.
_COLOUR = re.compile(
    rb"\x1b(?:\[[0-?]*[ -/]*[@-~]\x0f?|\][^\x07\x1b\n]*(?:\x07|\x1b\\)|[()][0-9A-B])"
)


def without_colour(data: bytes) -> bytes:
    return _COLOUR.sub(b"", data) if b"\x1b" in data else data


def is_compressed(start: bytes) -> bool:
    return any(re.match(magic, start) for magic in _COMPRESSED.values())


def marked_encoding(start: bytes) -> str | None:
    """UTF-16 or UTF-32, if the file starts with its byte-order mark."""
    return next((encoding for mark, encoding in _MARKS if start.startswith(mark)), None)


def _as_windows_1252(error: UnicodeError) -> tuple[str, int]:
    assert isinstance(error, UnicodeDecodeError)
    return bytes(error.object[error.start : error.end]).decode("cp1252", "replace"), error.end


codecs.register_error("campaign-cp1252", _as_windows_1252)


def decode(block: bytes) -> str:
    """Text whose lines end in LF. Bytes that cannot be UTF-8 are Windows-1252."""
    return with_lf(block).decode("utf-8", "campaign-cp1252")


def beginning(path: Path, encoding: str | None) -> tuple[bytes, bool]:
    """The first whole lines, and whether they are all that there is."""
    start = b""
    for block in blocks(path, encoding):
        start += block
        if len(start) > FIRST_BLOCK // 2:
            return start, False
    return start, True


def blocks(path: Path, encoding: str | None) -> Iterator[bytes]:
    """Yield the file's text, for `decode`. No line or quoted cell spans two blocks."""
    rest = b""
    for chunk in chunks(path, encoding):
        if end := _last_break(chunk, rest):
            yield without_colour(b"".join([rest, memoryview(chunk)[:end]]))
            rest = b""
        rest += chunk[end:]
        if len(rest) > _LONGEST_LINE:
            raise CampaignError(f"{path} has a line of over 64 MB, so it is not a table.")
    if rest := rest.rstrip(b"\x1a"):  # the end-of-file mark of DOS
        yield without_colour(rest) + b"\n"


def _last_break(chunk: bytes, before: bytes) -> int:
    # A CR at the very end may be the first half of a CRLF.
    end = chunk.rfind(b"\n") + 1 or chunk.rfind(b"\r", 0, -1) + 1
    quoted = len(before) < BLOCK and (b'"' in before or b'"' in chunk)
    if quoted and (before.count(b'"') + chunk.count(b'"', 0, end)) % 2:
        return chunk.rfind(b"\n", 0, max(chunk.rfind(b'"', 0, end), 0)) + 1
    return end


def with_lf(data: bytes) -> bytes:
    if b"\r" not in data:
        return data
    return data.replace(b"\r\n", b"\n").replace(b"\r", b"\n")


def chunks(path: Path, encoding: str | None) -> Iterator[bytes]:
    """The file's bytes: decompressed, and recoded as UTF-8 if it has a wide or a named encoding."""
    try:
        with _open(path) as file:
            chunk = file.read(FIRST_BLOCK)
            encoding = encoding or _wide_encoding(path, chunk)
            decoder = codecs.getincrementaldecoder(encoding)() if encoding else None
            # Each block has a fixed cost, but a short file needs enough of them for every thread.
            first, size = True, min(max(path.stat().st_size // 8, 2 * FIRST_BLOCK), BLOCK)
            while chunk:
                data = decoder.decode(chunk).encode() if decoder else chunk
                yield data.removeprefix(codecs.BOM_UTF8) if first else data
                chunk, first = file.read(size), False
            if decoder:
                decoder.decode(b"", final=True)  # raises if the file ends within a character
    except (UnicodeError, LookupError) as error:
        raise CampaignError(
            f"{path} cannot be read as {encoding}: {error}. Name its encoding with --encoding."
        ) from None
    except CampaignError:
        raise
    except Exception as error:  # each decompressor has errors of its own
        raise unreadable(path, error) from None


def unreadable(path: Path, error: Exception) -> CampaignError:
    return CampaignError(f"Cannot read {path}: {getattr(error, 'strerror', None) or error}.")


def _open(path: Path) -> IO[bytes]:
    with path.open("rb") as file:
        start = file.read(10)
    for module, magic in _COMPRESSED.items():
        if re.match(magic, start):
            unpacked: IO[bytes] = importlib.import_module(module).open(path)
            return unpacked
    return path.open("rb")


def _wide_encoding(path: Path, start: bytes) -> str | None:
    if encoding := marked_encoding(start):
        return encoding
    start = start[:1024]
    if b"\0" not in start:
        return None
    even, odd = start[0::2].count(0), start[1::2].count(0)
    if max(even, odd) > len(start) // 4 > 4 * min(even, odd) - 1:
        return "utf-16-be" if even > odd else "utf-16-le"
    raise CampaignError(f"{path} is not a text table or an xlsx workbook. Save it as CSV or xlsx.")
