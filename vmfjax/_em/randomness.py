"""Random numbers for the starts, the same in NumPy and in JAX.

Each is a hash of a seed and a counter, such as a row's number. So a start does not depend on how
rows are blocked or sharded, or on where it runs.
"""

from enum import IntEnum, auto

import numpy as np

from vmfjax._backend import namespace
from vmfjax._types import Array, Count, FloatKD, FloatN, IntN, Seed

_ODD, _STRIDE = np.uint32(0x9E3779B9), np.uint32(0x7F4A7C15)


def _mix(h: Array) -> Array:
    """MurmurHash3's finalizer: a bijection of 32-bit words in which every bit moves all."""
    h = (h ^ (h >> 16)) * np.uint32(0x85EBCA6B)
    h = (h ^ (h >> 13)) * np.uint32(0xC2B2AE35)
    return h ^ (h >> 16)


def derive(seed: Seed, counters: Array | int) -> Array:
    """An independent word, or a new seed, for each counter."""
    words = namespace(seed, counters).atleast_1d(counters).astype(np.uint32)
    return _mix(_mix(words * _ODD + seed[0]) ^ _mix(seed + _ODD)[0])


class Stream(IntEnum):
    """What a seed is forked for. Each use has numbers of its own."""

    SAMPLE = auto()
    SEARCH = auto()
    CENTER = auto()
    CUT = auto()
    SWEEP = auto()
    MEMBER = auto()
    CANDIDATE = auto()
    REMOVAL = auto()


def fork(seed: Seed, stream: Stream, number: Count | int) -> Seed:
    """The seed for one draw of a stream, by less hashing than `derive`, which will hash it."""
    counter = namespace(seed, number).asarray(number).astype(np.uint32)
    return seed * _STRIDE + np.uint32(stream << 20) + counter


def seed_of(key_data: Array) -> Seed:
    seed = _mix(key_data[:1] + _ODD)
    for i in range(1, len(key_data)):
        seed = derive(seed, key_data[i])
    return seed


def uniform(seed: Seed, counters: IntN, dtype: np.dtype) -> FloatN:
    """A number in (0, 1) for each counter."""
    return ((derive(seed, counters) >> 8) | 1).astype(dtype) * 2.0**-24


def centered(seed: Seed, shape: tuple[int, int], dtype: np.dtype) -> FloatKD:
    """A matrix of numbers in (−½, ½)."""
    counters = namespace(seed).arange(shape[0] * shape[1], dtype=np.int32)
    return uniform(seed, counters, dtype).reshape(shape) - 0.5
