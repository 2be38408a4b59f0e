"""Each run's seed, and the draws that it picks. Stored campaigns depend on these formulas."""

import zlib
from typing import Any

import numpy as np
from numpy.typing import NDArray

_Words = NDArray[np.uint64]


def _mix(value: _Words) -> _Words:
    """The SplitMix64 step of Steele, Lea and Flood (2014): a bijective hash."""
    value = value + np.uint64(0x9E3779B97F4A7C15)
    value = (value ^ (value >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    value = (value ^ (value >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    return value ^ (value >> np.uint64(31))


def _permute(value: _Words, key: _Words, half_bits: int) -> _Words:
    """A Feistel network: for each key, a permutation of the numbers of 2 × `half_bits` bits."""
    shift, mask = np.uint64(half_bits), np.uint64((1 << half_bits) - 1)
    left, right = value >> shift, value & mask
    for step in range(4):
        left, right = right, left ^ (_mix(key ^ (right << np.uint64(2) | np.uint64(step))) & mask)
    return np.asarray(left << shift | right)


def run_seeds(
    campaign_seed: int, points: NDArray[Any], replicates: NDArray[Any], max_seed: int
) -> NDArray[np.int64]:
    """Seeds in 1 to `max_seed`. Each point permutes that range, so its replicates never collide."""
    if len(replicates) and replicates.max() >= max_seed:
        raise ValueError(f"a point cannot have more than {max_seed} replicates")
    key = _mix(_mix(np.array([campaign_seed], np.uint64)) ^ points.astype(np.uint64))
    half_bits = (max(max_seed - 1, 1).bit_length() + 1) // 2
    value = _permute(replicates.astype(np.uint64), key, half_bits)
    while (outside := value >= max_seed).any():  # walking the cycle keeps it a permutation
        value[outside] = _permute(value[outside], key[outside], half_bits)
    return value.astype(np.int64) + 1


def pick_draws(seeds: NDArray[np.int64], name: str, choices: int) -> NDArray[np.int64]:
    """Which of a draw's matches each seed picks. Draws of different names are independent."""
    salt = np.uint64(zlib.crc32(name.encode()) << 32)
    return (_mix(seeds.astype(np.uint64) | salt) % np.uint64(choices)).astype(np.int64)
