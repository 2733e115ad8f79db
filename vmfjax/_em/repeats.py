"""Repeated rows, and the floor that they set under a component's spread.

A component could raise the likelihood without bound by closing in on one heavy or repeated row.
Merge identical rows, and let h be the share of a component's weight that each then holds. The
chance that two of its rows differ is its *variety*, p = 1 − Σ h². As it closes in on one value, p
and its gap g = 1 − r fall together, and g / p tends to the spacing of the values. So the M-step
takes

    g + max(1/2 − p, 0) × (g + τ ḡ) / (p + τ),

where ḡ is the pooled gap. That changes nothing unless one value has about half of a component. The
term in τ serves in many dimensions, where a neighbour's responsibility is all or nothing.
"""

from dataclasses import replace
from typing import Any

import numpy as np

from vmfjax._backend import namespace, on_host, scoped, stop_gradient
from vmfjax._backend.arrays import dot, set_at
from vmfjax._backend.control import while_loop
from vmfjax._em.distances import rounding_variance
from vmfjax._em.randomness import centered
from vmfjax._rows.base import heights_along
from vmfjax._rows.data import Data
from vmfjax._types import Array, BoolN, Count, FloatK, FloatNK, IntN, Number, Scalar

LEAST_VARIETY = 1 / 2
# τ is this, times D − 1. With one τ for all D, some fits in many dimensions go in circles.
POOLED_SHARE = 1 / 100
# Rows are identical if their heights along this many random axes agree to rounding.
_AXES = 3
# The first grid has this many cells to a unit of height, so that a border rarely parts two copies.
_FIRST_CELLS = 2048


def floor(gaps: FloatK, variety: FloatK, pooled: Array, least: Number, dim: int) -> FloatK:
    """What is added to each gap."""
    xp, tau = namespace(gaps), POOLED_SHARE * (dim - 1)
    return xp.maximum(least - variety, 0) * (gaps + tau * pooled) / (variety + tau)


def _slots(heights: FloatNK, number: Count, bits: int) -> IntN:
    """A hash of the cell of a grid in which each row lies. The cells shrink from round to round."""
    xp, finest = namespace(heights), rounding_variance(heights.dtype) ** -0.5
    scale = xp.minimum(_FIRST_CELLS * 8 ** number.astype(heights.dtype), finest)
    words = xp.floor(heights * scale + 0.3).view(f"u{heights.itemsize}")
    hashes = number.astype(np.uint32)
    for column in (words ^ (words >> 4 * heights.itemsize)).astype(np.uint32, copy=False).T:
        hashes = (hashes ^ (hashes >> 15) ^ column) * np.uint32(0x9E3779B9)
    return (hashes >> (32 - bits)).astype(np.int32)


def _representatives(heights: FloatNK, present: BoolN) -> IntN:
    """For each row, the one row that stands for all that are identical to it.

    In a round, one row wins each slot of a hash table, and takes its copies with it. The others
    try again. Sorting the rows would take XLA several times as long.
    """
    xp, room = namespace(heights), rounding_variance(heights.dtype)
    everyone = xp.arange(len(heights), dtype=np.int32)

    def step(state: tuple[Count, IntN]) -> tuple[Count, IntN]:
        number, found = state
        index: Any = np.flatnonzero(found < 0) if on_host(found) and number else slice(None)
        own, waiting = heights[index], found[index] < 0
        bits = min(len(own).bit_length() + (3 if len(own) < 2**14 else 1), 30)
        slots = xp.where(waiting, _slots(own, number, bits), 2**bits)
        winners = set_at(xp.zeros(2**bits + 1, np.int32), slots, everyone[index]).take(slots)
        apart = own - xp.take(heights, winners, axis=0)
        new = xp.where(waiting & ~(dot(apart, apart) > room), winners, found[index])
        return number + 1, set_at(found, index, new)

    first = xp.asarray(0, np.int32), xp.where(present, -1, everyone)
    return while_loop(lambda state: (state[1] < 0).any(), step, first, heights)[1]


@scoped("repeats")
def with_copies(data: Data) -> Data:
    """`data` with its `copies`. On the host they stay None if no value counts for over a row."""
    if data.copies is not None:
        return data
    xp, weight = data.xp, data.weight
    axes = xp.asarray(centered(np.ones(1, np.uint32), (data.dim, _AXES), data.dtype))
    heights = stop_gradient(data).map_blocks(heights_along, axes, _AXES)
    index = _representatives(heights.astype(data.dtype), weight > 0)
    if on_host(weight):
        totals = np.bincount(index, weight).astype(data.dtype).take(index)
    else:
        totals = xp.zeros_like(weight).at[index].add(weight)[index]
    # A value of one row is left to the shrinkage, so that rows with no repeats have no floor.
    one_row: Scalar = data.mass * data.row_share
    totals = totals * xp.clip(10 * (totals / one_row - 1.001), 0, 1)
    if on_host(weight) and not totals.any():
        return data
    return replace(data, copies=totals / xp.maximum(weight, 1e-9))
