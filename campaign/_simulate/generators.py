"""`numpy.random.default_rng(seed)` for each of many seeds, in a tenth of the time.

Nearly all of that call goes on hashing the seed, which takes longer than a quick simulator's run.
Here a whole batch is hashed at once. The hash is O'Neill's `seed_seq_fe`, with the constants of
NumPy's `SeedSequence`, whose output NumPy keeps the same in every release.
"""

from collections.abc import Callable
from functools import cached_property
from itertools import permutations
from typing import Any

import numpy as np
from numpy.random import PCG64, Generator, SeedSequence
from numpy.random.bit_generator import ISpawnableSeedSequence
from numpy.typing import NDArray

Words = NDArray[np.uint32]

_POOL = 4


class Generators:
    """`Generators(seeds)[i]` equals `default_rng(seeds[i])`. Seeds must be below 2³²."""

    def __init__(self, seeds: NDArray[np.int64]) -> None:
        self._seeds = seeds

    def __getitem__(self, row: int) -> Generator:
        seed: Any = _PrecomputedSeed(self._seeds[row], self._states[row])
        return Generator(PCG64(seed))

    @cached_property
    def _states(self) -> NDArray[np.uint64]:
        absorb, emit = _hasher(0x43B0D7E5, 0x931E8875), _hasher(0x8B51F9DD, 0x58F38DED)
        seeds = self._seeds.astype(np.uint32)
        pool = [absorb(words) for words in [seeds, *[0 * seeds] * (_POOL - 1)]]
        for source, target in permutations(range(_POOL), 2):
            pool[target] = _xorshift(0xCA01F9DD * pool[target] - 0x4973F715 * absorb(pool[source]))
        halves = np.column_stack([emit(words) for words in pool * 2])
        return halves.astype("<u4").view("<u8").astype(np.uint64)


def _hasher(key: int, step: int) -> Callable[[Words], Words]:
    """A hash whose key moves on at each use."""

    def hashed(words: Words) -> Words:
        nonlocal key
        before, key = key, key * step % 2**32
        return _xorshift((words ^ before) * key)

    return hashed


def _xorshift(words: Any) -> Words:
    return np.asarray(words ^ (words >> 16))


class _PrecomputedSeed(ISpawnableSeedSequence):
    """A `SeedSequence` whose PCG64 state is precomputed. All else is delegated to a real one."""

    def __init__(self, seed: int, state: NDArray[np.uint64]) -> None:
        self._seed, self._state = seed, state

    @cached_property
    def _real(self) -> SeedSequence:
        return SeedSequence(int(self._seed))

    def generate_state(self, n_words: int, dtype: Any = np.uint32) -> NDArray[Any]:
        if n_words == _POOL and dtype is np.uint64:
            return self._state.copy()
        return self._real.generate_state(n_words, dtype)

    def spawn(self, n_children: int) -> Any:
        return self._real.spawn(n_children)

    def __getattr__(self, name: str) -> Any:
        return getattr(self._real, name)

    def __reduce__(self) -> Any:
        return self._real.__reduce__()
