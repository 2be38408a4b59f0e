"""What the package raises and warns, and the checks that most options need."""

from collections.abc import Iterable
from typing import Any

import numpy as np

from emulators._core.types import Array


class InputError(ValueError):
    """Bad input. The message says what was expected and how to cure it."""


class CautionWarning(UserWarning):
    """The runs show a problem that the verdict does not cover. `info["cautions"]` keeps it."""


class ExtrapolationWarning(UserWarning):
    """A query lies beyond the runs: outside the fitted ranges, or far from every good run."""


class ResolutionWarning(UserWarning):
    """A grid or a basis cannot show all of the samples' detail."""


def suggestion(word: object, known: Iterable[object]) -> str:
    """A sentence naming the likely meaning of a misspelt word, or nothing."""
    from difflib import get_close_matches

    close = get_close_matches(str(word), [str(name) for name in known], n=1)
    return f" Did you mean {close[0]!r}?" if close else ""


def check_choice(name: str, value: object, known: Iterable[str]) -> None:
    known = list(known)
    if not isinstance(value, str) or value not in known:
        raise InputError(
            f"{name} must be one of {', '.join(known)}; got {value!r}.{suggestion(value, known)}"
        )


def check_count(name: str, value: object, least: int = 1, most: float = np.inf) -> None:
    if isinstance(value, bool) or not isinstance(value, int | np.integer) or value < least:
        raise InputError(f"{name} must be a whole number of at least {least}; got {value!r}.")
    if value > most:
        raise InputError(f"{name} must be at most {most}; got {value!r}.")


def check_share(name: str, value: object, example: float) -> None:
    if not (isinstance(value, float | np.floating) and 0 < value < 1):
        raise InputError(f"{name} must lie between 0 and 1, such as {example}; got {value!r}.")


def as_numbers(name: str, values: Any) -> Array:
    if type(values) is float or (type(values) is np.ndarray and values.dtype == float):
        return np.asarray(values)  # the usual argument of a query, which needs no check
    try:
        if np.iscomplexobj(values):
            raise TypeError("got complex values")
        if isinstance(values, np.ndarray) and hasattr(values, "filled"):  # a masked array
            values = values.astype(float).filled(np.nan)  # type: ignore[attr-defined]
        elif hasattr(values, "isna"):  # pandas has a missing value of its own
            values = values.to_numpy(dtype=float, na_value=np.nan)
        return np.asarray(values, dtype=float)
    except (TypeError, ValueError) as error:
        raise InputError(f"{name} must hold real numbers: {error}.") from None
