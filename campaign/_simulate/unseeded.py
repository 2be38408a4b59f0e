"""Find the random numbers of a function that a run's seed does not reach."""

import pickle
import random
import sys
from collections.abc import Iterable, Iterator

import numpy as np

_GENERATORS = (np.random.Generator, np.random.RandomState, random.Random)
_CURE = "Give the function an argument `rng`"


class UnseededSources:
    """For a function that takes neither `rng` nor `seed`. `paths` are its source files."""

    def __init__(self, paths: Iterable[str], place: str) -> None:
        self._place = place
        self._unused = [(name, rng, pickle.dumps(rng)) for name, rng in _module_level(set(paths))]
        self._had_processes = _has_started_processes()

    def warnings(self) -> list[str]:
        """What the runs since the last call have used. Each is named once."""
        used = {name for name, rng, state in self._unused if pickle.dumps(rng) != state}
        self._unused = [entry for entry in self._unused if entry[0] not in used]
        found = [
            f"draws from the module-level generator `{name}`, which a run's seed does not reach. "
            f"Each worker starts it anew, so runs may be identical. {_CURE}, and use that."
            for name in sorted(used)
        ]
        if _has_started_processes() and not self._had_processes:
            self._had_processes = True
            found.append(
                "starts other processes, as a pool does, and a run's seed does not reach them. Any "
                f"random numbers drawn there may repeat, or differ on a replay. {_CURE}, and pass "
                "each task one of `rng.spawn(n)`."
            )
        return [f"{self._place} {text}" for text in found]


def _module_level(paths: set[str]) -> Iterator[tuple[str, object]]:
    for module in list(sys.modules.values()):
        names = getattr(module, "__dict__", {})
        if names.get("__file__") in paths:
            yield from (
                (name, value) for name, value in names.items() if type(value) in _GENERATORS
            )


def _has_started_processes() -> bool:
    # multiprocessing imports this when it first starts a process, by any start method.
    return "multiprocessing.popen_fork" in sys.modules
