"""Parse and format durations, sizes and counts, and suggest names."""

import math
import re
from collections.abc import Iterable
from difflib import get_close_matches

_SECONDS = {"ms": 1e-3, "s": 1, "m": 60, "h": 3600, "d": 86400}
_TERM = (
    r"(\d+(?:\.\d*)?|\.\d+)\s*(ms|s(?:ec(?:ond)?s?)?|m(?:in(?:ute)?s?)?|h(?:rs?|ours?)?|d(?:ays?)?)"
)
_CLOCK = re.compile(r"(?:(\d+)-)?(\d+):(\d\d):(\d\d)")
_SIZE = re.compile(r"(\d{1,18}(?:\.\d*)?)\s*([kmgt]?)(i?)(b?)")


def parse_duration(value: object) -> float:
    """Seconds in a number of seconds, "90s", "1h30m" or "1-12:00:00"."""
    text = str(value).strip().lower()
    seconds = math.nan
    if clock := _CLOCK.fullmatch(text):
        parts = (int(part or 0) for part in clock.groups())
        seconds = sum(n * unit for n, unit in zip(parts, (86400, 3600, 60, 1), strict=True))
    elif re.fullmatch(rf"(?:{_TERM}\s*)+", text):
        terms = re.findall(_TERM, text)
        seconds = sum(float(n) * _SECONDS.get(unit, _SECONDS[unit[0]]) for n, unit in terms)
    elif isinstance(value, int | float) and not isinstance(value, bool):
        seconds = value
    if not 0 < seconds < math.inf:
        raise ValueError(f'must be a time such as "90s", "2h" or "12:00:00", got {value!r}')
    return float(seconds)


def parse_size(value: object) -> int:
    """Bytes in "64GB" or "500 MiB". "64G" means GiB, as it does to Slurm."""
    match = _SIZE.fullmatch(str(value).strip().lower())
    if not match or not (match[2] or match[4]):
        raise ValueError(f'must be a size with its unit, such as "4GB", got {value!r}')
    base: int = 1000 if match[4] and not match[3] else 1024
    return int(float(match[1]) * base ** " kmgt".index(match[2] or " "))


def format_duration(seconds: float) -> str:
    for limit, unit, name in (
        (1e-3, 1e-6, "µs"),
        (1, 1e-3, "ms"),
        (120, 1, "s"),
        (7200, 60, "min"),
    ):
        if seconds < limit * 0.9995:
            return f"{seconds / unit:.3g} {name}"
    return f"{seconds / 3600:.3g} h" if seconds < 172800 else f"{seconds / 86400:,.1f} days"


def format_size(size: float) -> str:
    power = min(int(math.log10(max(size, 1)) // 3), 4)
    return f"{size / 1000**power:.3g} {('B', 'kB', 'MB', 'GB', 'TB')[power]}"


def count(number: int, noun: str) -> str:
    return f"{number:,} {noun}{'' if number == 1 else 's'}"


def suggest(word: str, known: Iterable[str], otherwise: str = "") -> str:
    """A hint for an unknown name: the closest known one, else `otherwise` or the whole list."""
    names = {name.lower(): name for name in known}
    if close := get_close_matches(word.lower(), names, n=1):
        return f"Did you mean `{names[close[0]]}`?"
    return otherwise or f"Choose from: {', '.join(names.values())}."
