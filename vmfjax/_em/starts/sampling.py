"""Samples of the rows, on which a start costs the same however many rows there are.

They are priority samples (Duffield, Lund and Thorup, 2007). Such a sample has an exact size, and a
row's weight is divided by its chance of being kept. So sums over it estimate sums over all rows.
"""

import math

import numpy as np

from vmfjax._backend.arrays import segment_sum, set_at, top_k
from vmfjax._em.options import Options
from vmfjax._em.scores import Scorer, row_losses
from vmfjax._em.starts.randomness import uniform
from vmfjax._rows.base import Rows
from vmfjax._rows.data import Data
from vmfjax._types import Count, FloatN, Seed

# The first sample has the largest of these sizes. The last is for long sparse rows, which say
# little each: they get 2 D rows, up to this number.
LEAST_ROWS = 4096
ROWS_PER_COMPONENT = 128
SPARSE_ROWS = 2**16
# The second sample must tell a rare cluster from noise. It has up to this many rows.
SECOND_ROWS = 2**15
# This share of it is the rows that fit worst, among which a missed cluster lies.
WORST_SHARE = 1 / 8
# This share is drawn equally from each cluster, so that light clusters are kept.
LIGHT_SHARE = 3 / 8


def enough_rows(rows: Rows, count: int) -> int:
    """How many rows a sample needs to show the main structure of `count` clusters."""
    enough = max(ROWS_PER_COMPONENT * count, LEAST_ROWS)
    return max(enough, 0 if rows.supports_centering else min(2 * rows.shape[1], SPARSE_ROWS))


def sizes(data: Data, options: Options) -> tuple[int, int]:
    """The sizes of the two samples. The second finds rare clusters, and is skipped if it is 0.

    If the first is N, there are so few rows that a start works on them all.
    """
    first = math.ceil(enough_rows(data.rows, options.n_components) * max(options.effort, 0.75))
    second, most = math.ceil(SECOND_ROWS * options.effort), options.init_size or data.size
    if data.size <= min(2 * first, most):
        return data.size, 0
    second = second and min(max(second, first), 4 * first, max(data.size // 2, first))
    return min(first, most), min(second, most)


def draw(data: Data, seed: Seed, shares: FloatN, size: Count, most: int, width: int) -> Data:
    """`size` rows, each with a chance in proportion to its share, in arrays of `most` rows."""
    xp = data.xp
    draws = uniform(seed, xp.arange(len(shares), dtype=np.int32), data.dtype)
    priorities, order = top_k(shares / draws, most + 1)
    kept = set_at(xp.zeros(len(shares), bool), order, xp.arange(most + 1) < size) & (shares > 0)
    weight = xp.where(kept, data.weight * xp.maximum(priorities[size] / shares, 1), 0)
    return data.take(weight * (1 / weight.max()), most, width)


def plain_shares(data: Data) -> FloatN:
    """For a sample that is drawn half in proportion to weight, and half evenly over the rows."""
    present = (data.weight > 0).astype(data.dtype)
    return data.weight / data.mass + present / present.sum()


def importance_shares(data: Data, size: int, scorer: Scorer) -> FloatN:
    """For a sample that has the rows which fit worst, and enough rows of every light cluster."""
    xp, count, present = data.xp, scorer.n_components, (data.weight > 0).astype(data.dtype)
    labels, misfit = row_losses(data, scorer)
    worst = present * (misfit >= top_k(misfit, max(int(WORST_SHARE * size), 1))[0][-1])
    members = xp.maximum(segment_sum(present, labels, count)[labels], 1)
    shares = WORST_SHARE / worst.sum() * worst + LIGHT_SHARE / count * present / members
    return shares + (1 - WORST_SHARE - LIGHT_SHARE) / data.mass * data.weight
