"""Fetching single rows, and giving one to each empty cluster of k-means."""

import numpy as np

from vmfjax._backend import namespace, replace_rows, top_k, written
from vmfjax._em.distances import finest_spread
from vmfjax._em.scores import Scorer, misfits
from vmfjax._rows.base import Block
from vmfjax._rows.data import Data
from vmfjax._types import BoolK, Flag, FloatK, FloatKD, FloatN, IntN


def _pick(block: Block, weight: FloatN, slots: IntN, like: FloatK) -> FloatKD:
    chosen = ((slots >= 0) & (weight > 0)).astype(weight.dtype)
    return block.group(namespace(slots).maximum(slots, 0), chosen, len(like))


def top_rows(data: Data, values: FloatN, count: int) -> tuple[FloatK, FloatKD]:
    """The `count` largest `values`, and their rows. A row of weight 0 comes as zeros."""
    xp, (largest, index) = data.xp, top_k(values, count)
    slots = written(xp.full(len(values), -1, np.int32), index, xp.arange(count, dtype=np.int32))
    return largest, data.total(_pick, largest, count, slots)


def refill(data: Data, centers: FloatKD, empty: BoolK) -> tuple[FloatKD, Flag]:
    """Move the `empty` clusters' centers onto the rows that are farthest from their own.

    Also returns whether any moved: none does once every row lies on a center.
    """
    xp = data.xp
    _, distances = misfits(data, Scorer.of_distances(centers, 2, xp.asarray(True)))
    distances, rows = top_rows(data, distances, len(centers))
    turn = xp.maximum(xp.cumsum(empty) - 1, 0)
    moved = empty & (distances[turn] > finest_spread(data.rows))
    return replace_rows(centers, moved, rows[turn]), xp.any(moved)
