"""Samples of the rows, on which a start costs the same however many rows there are.

They are priority samples (Duffield, Lund and Thorup, 2007). Such a sample has an exact size, and a
row's weight is divided by its chance of being kept. So sums over it estimate sums over all rows.
"""

from dataclasses import replace

import numpy as np

from vmfjax._backend.arrays import segment_sum, set_at, top_k
from vmfjax._em.randomness import uniform
from vmfjax._em.scores import Scorer, row_losses
from vmfjax._rows.data import Data
from vmfjax._types import Count, FloatN, Seed

# This share of the second sample is the rows that fit worst, among which a missed cluster lies.
WORST_SHARE = 1 / 8
# This share is drawn equally from each cluster, so that light clusters are kept.
LIGHT_SHARE = 3 / 8


def draw(data: Data, seed: Seed, shares: FloatN, size: Count, most: int, width: int) -> Data:
    """`size` rows, each with a chance in proportion to its share, in arrays of `most` rows."""
    xp = data.xp
    draws = uniform(seed, xp.arange(len(shares), dtype=np.int32), data.dtype)
    priorities, order = top_k(shares / draws, most + 1)
    kept = set_at(xp.zeros(len(shares), bool), order, xp.arange(most + 1) < size) & (shares > 0)
    weight = xp.where(kept, data.weight * xp.maximum(priorities[size] / shares, 1), 0)
    sample = data.take(weight * (1 / weight.max()), most, width)
    # A component on a few of these rows is as uncertain as if there were no others.
    row_share = xp.maximum(data.row_share, 1 / size.astype(data.dtype))
    return replace(sample, unit=data.total_weight() / sample.mass, row_share=row_share)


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
