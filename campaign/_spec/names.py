"""What an input, a draw or an output may be called."""

import re

IN_PYTHON = "<python>:"  # starts the reference that a definition records for a callable
NAME = r"[^\W\d][\w-]*"
PER_RUN = ("seed", "point", "replicate", "cores")  # placeholders that every run has
RESERVED = frozenset((*PER_RUN, "rng", "sample", "status", "duration", "failure_cause"))


def lone_output(taken: tuple[str, ...]) -> str:
    """The name of an output that was given none."""
    return "output" if "y" in taken else "y"


def name_fault(name: str) -> str | None:
    """Why this name cannot be used and how to fix it, or None if it can."""
    if name in RESERVED:
        return f"the name is reserved. Rename it, say to `{name}_value`."
    if not re.fullmatch(NAME, name) or name.startswith("__") or len(name) > 100:
        return "a name is a letter, then up to 99 letters, digits, `_` and `-`. Rename it."
    return None
