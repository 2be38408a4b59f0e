"""Match column names despite differences of case, spacing and units."""

import re
import unicodedata
from collections.abc import Callable, Sequence

_UNIT = re.compile(r"\s*(?!.\d+.$)(\(.*\)|\[.*\])$")  # but y[3] is the third y


def tidy(name: str) -> str:
    return " ".join(unicodedata.normalize("NFC", name).replace("\u200b", "").split())


def as_choice(label: str, choices: Sequence[str]) -> str:
    """The one choice that differs from `label` only in case or spacing, or else `label`."""
    if label in choices:
        return label
    found = [choice for choice in choices if _caseless(choice) == _caseless(label)]
    return found[0] if len(found) == 1 else label


def _caseless(name: str) -> str:
    return tidy(name).casefold()


def _loose(name: str) -> str:
    # A leading `#` or `%` went as a comment mark if its column came first.
    return re.sub(r"^[#%]|[\s_/\\=:-]+", "", _caseless(name))


def matches(wanted: str, names: Sequence[str]) -> list[int]:
    """Where `wanted` is in `names`: exactly, else in any case, else as `Flow rate (m/s)`."""
    spellings: tuple[Callable[[str], str], ...] = (tidy, _caseless, _loose)
    for spell in spellings:
        key = spell(wanted)
        if found := [index for index, name in enumerate(names) if spell(name) == key]:
            return found
    bare = _loose(wanted.removesuffix("_value"))  # which `import` adds to a reserved name
    return [i for i, name in enumerate(names) if _loose(_UNIT.sub("", name)) in (key, bare)]


def words_of(name: str) -> str:
    """A name as lower-case words: `[run number]`, `run_number` and `RunNumber` give the same."""
    return " ".join(re.findall(r"[^\W_]+", re.sub(r"(?<=[a-z])(?=[A-Z])", " ", name))).casefold()
