"""Samples of the rows, on which a start costs the same however many rows there are.

Each row is kept with its own probability, and its weight is divided by that. So sums over a
sample estimate sums over all rows.
"""

import math

import numpy as np

from vmfjax._backend.arrays import segment_sum, top_k
from vmfjax._em.options import Options
from vmfjax._em.scores import Scorer, row_losses
from vmfjax._em.starts.randomness import uniform
from vmfjax._rows.base import Rows
from vmfjax._rows.data import Data
from vmfjax._types import FloatN, Seed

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
    """The sizes of the two samples. The second finds rare clusters, and is skipped if it is 0."""
    first = math.ceil(enough_rows(data.rows, options.n_components) * max(options.effort, 0.75))
    second = math.ceil(SECOND_ROWS * options.effort)
    return first, second and min(max(second, first), 4 * first, data.size // 2)


def draw(data: Data, seed: Seed, chances: FloatN, options: Options) -> Data:
    """Keep each row with its probability in `chances`. Both samples have the same shape."""
    xp, most = data.xp, max(sizes(data, options))
    chances = xp.minimum(chances, 1)
    kept = uniform(seed, xp.arange(len(chances), dtype=np.int32), data.dtype) < chances
    weight = xp.where(kept, data.weight / chances, 0)
    room = most + 7 * math.isqrt(most)
    return data.take(weight * (1 / weight.max()), most, room, options.n_components)


def plain_chances(data: Data, size: int) -> FloatN:
    """For a sample that is drawn half in proportion to weight, and half evenly over the rows.

    By weight alone, a few heavy rows would leave the sample short.
    """
    present = (data.weight > 0).astype(data.dtype)
    return size / 2 * (data.weight / data.mass + present / present.sum())


def importance_chances(data: Data, size: int, scorer: Scorer) -> FloatN:
    """For a sample that has the rows which fit worst, and enough rows of every light cluster."""
    xp, count, present = data.xp, scorer.n_components, (data.weight > 0).astype(data.dtype)
    labels, misfit = row_losses(data, scorer)
    worst = present * (misfit >= top_k(misfit, max(int(WORST_SHARE * size), 1))[0][-1])
    members = xp.maximum(segment_sum(present, labels, count)[labels], 1)
    shares = WORST_SHARE / worst.sum() * worst + LIGHT_SHARE / count * present / members
    shares += (1 - WORST_SHARE - LIGHT_SHARE) / data.mass * data.weight
    return size * shares
