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

import jax
import numpy as np

from vmfjax._backend import namespace, on_host, scoped, stop_gradient
from vmfjax._backend.arrays import cummax, dot, set_at
from vmfjax._em.distances import rounding_variance
from vmfjax._em.randomness import centered
from vmfjax._rows.base import Block
from vmfjax._rows.data import Data
from vmfjax._types import Array, BoolN, FloatDK, FloatK, FloatN, FloatNK, Number, Scalar

LEAST_VARIETY = 1 / 2
# τ is this, times D − 1. With one τ for all D, some fits in many dimensions go in circles.
POOLED_SHARE = 1 / 100
# Rows are identical if their heights along this many random axes agree to rounding.
_AXES = 3


def floor(gaps: FloatK, variety: FloatK, pooled: Array, least: Number, dim: int) -> FloatK:
    """What is added to each gap."""
    xp, tau = namespace(gaps), POOLED_SHARE * (dim - 1)
    return xp.maximum(least - variety, 0) * (gaps + tau * pooled) / (variety + tau)


def _heights(block: Block, axes: FloatDK) -> FloatNK:
    return block.matmul(axes)


def _are_new(heights: FloatNK) -> BoolN:
    """For rows that are sorted by their first height, whether each differs from the one before."""
    xp, room = namespace(heights), rounding_variance(heights.dtype)
    steps = heights - xp.concatenate([heights[:1] - 1, heights[:-1]])
    squares = dot(steps, steps)
    # On a circle, a dense cluster is a chain of such small steps. Copies stay near the first.
    first = cummax(xp.where(squares > room, heights[:, 0], -np.inf))
    return (squares > room) | ((squares > 0) & ((heights[:, 0] - first) ** 2 > room))


def _totals(weight: FloatN, is_new: BoolN) -> FloatN:
    """For each row, the weight of the run of identical rows to which it belongs."""
    runs = namespace(weight).cumsum(is_new, dtype=np.int32) - 1
    if on_host(weight):
        return np.bincount(runs, weight).astype(weight.dtype)[runs]
    return jax.ops.segment_sum(weight, runs, len(runs), indices_are_sorted=True)[runs]


@scoped("repeats")
def with_copies(data: Data) -> Data:
    """`data` with its `copies`. On the host they stay None if no value counts for over a row."""
    if data.copies is not None:
        return data
    xp, weight = data.xp, data.weight
    axes = xp.asarray(centered(np.ones(1, np.uint32), (data.dim, _AXES), data.dtype))
    heights = stop_gradient(data).map_blocks(_heights, axes, _AXES)
    heights = xp.where(weight[:, None] > 0, heights, data.dim).astype(data.dtype)
    order = xp.argsort(heights[:, 0])
    is_new = _are_new(xp.take(heights, order, axis=0))
    if on_host(weight) and is_new.all():
        totals = weight
    else:
        totals = set_at(xp.zeros_like(weight), order, _totals(weight[order], is_new))
    # A value of one row is left to the shrinkage, so that rows with no repeats have no floor.
    one_row: Scalar = data.mass * data.row_share
    totals = totals * xp.clip(10 * (totals / one_row - 1.001), 0, 1)
    if on_host(weight) and not totals.any():
        return data
    return replace(data, copies=totals / xp.maximum(weight, 1e-9))
