"""Numbers as programs print them, Fortran included."""

import math
import re

_NUMBER = re.compile(r"([+-]?(?:\d+\.?\d*|\.\d+))(?:[EeDdQq]([+-]?\d+))?", re.ASCII)
# Fortran drops the letter when the exponent needs three digits. Asking for the point and
# all three keeps dates and ranges, such as 2024-01 or 0.5-10, from passing as numbers.
_BARE_EXPONENT = re.compile(r"([+-]?(?:\d+\.\d*|\.\d+))([+-]\d{3})", re.ASCII)


def parse_number(text: str) -> float:
    """Read a finite number such as `12`, `-.5E+01`, `1.0D+03` or `1.0-100`.

    Raises ValueError for anything else, including `NaN`, `inf`, `****` and `1_000`.
    """
    bare = text.strip().replace("−", "-")
    match = _NUMBER.fullmatch(bare) or _BARE_EXPONENT.fullmatch(bare)
    if match is None:
        raise ValueError(f"{text!r} is not a number")
    value = float(f"{match[1]}e{match[2] or 0}")
    if math.isinf(value):
        raise ValueError(f"{text!r} is too large for a floating-point number")
    return value
