"""Samples of the rows, on which a start costs the same however many rows there are.

Each row is kept with its own probability, and its weight is divided by that. So sums over a
sample estimate sums over all rows.
"""

import math

import numpy as np

from vmfjax._backend import segment_sum, top_k
from vmfjax._em import tuning
from vmfjax._em.options import Options
from vmfjax._em.scores import Scorer, row_losses
from vmfjax._em.starts.randomness import uniform
from vmfjax._rows.base import Rows
from vmfjax._rows.data import Data
from vmfjax._types import FloatN, Seed


def enough_rows(rows: Rows, count: int) -> int:
    """How many rows a sample needs to show the main structure of `count` clusters."""
    enough = max(tuning.ROWS_PER_COMPONENT * count, tuning.LEAST_ROWS)
    return max(enough, 0 if rows.supports_centering else min(2 * rows.shape[1], tuning.SPARSE_ROWS))


def sizes(data: Data, options: Options) -> tuple[int, int]:
    """The sizes of the two samples. The second finds rare clusters, and is skipped if it is 0."""
    first = math.ceil(enough_rows(data.rows, options.n_components) * max(options.effort, 0.75))
    second = math.ceil(tuning.SECOND_ROWS * options.effort)
    return first, second and min(max(second, first), 4 * first, data.size // 2)


def _draw(data: Data, seed: Seed, chances: FloatN, size: int, options: Options) -> Data:
    """Keep each row with its probability in `chances`, which sum to about `size`."""
    xp = data.xp
    chances = xp.minimum(chances, 1)
    kept = uniform(seed, xp.arange(len(chances), dtype=np.int32), data.dtype) < chances
    weight = xp.where(kept, data.weight / chances, 0)
    most = max(sizes(data, options))  # Samples of one shape share their compiled kernels.
    return data.take(
        weight * (1 / weight.max()), size, most + 7 * math.isqrt(most), options.n_components
    )


def plain_sample(data: Data, seed: Seed, size: int, options: Options) -> Data:
    """A sample that is drawn half in proportion to weight, and half evenly over the rows.

    By weight alone, a few heavy rows would leave the sample short.
    """
    present = (data.weight > 0).astype(data.dtype)
    shares = data.weight / data.mass + present / present.sum()
    return _draw(data, seed, size / 2 * shares, size, options)


def importance_sample(data: Data, seed: Seed, size: int, scorer: Scorer, options: Options) -> Data:
    """A sample that has the rows which fit worst, and enough rows of every light cluster."""
    xp, count, present = data.xp, options.n_components, (data.weight > 0).astype(data.dtype)
    labels, misfit = row_losses(data, scorer)
    worst = present * (misfit >= top_k(misfit, max(int(tuning.WORST_SHARE * size), 1))[0][-1])
    members = xp.maximum(segment_sum(present, labels, count)[labels], 1)
    shares = (
        tuning.WORST_SHARE / worst.sum() * worst + tuning.LIGHT_SHARE / count * present / members
    )
    shares += (1 - tuning.WORST_SHARE - tuning.LIGHT_SHARE) / data.mass * data.weight
    return _draw(data, seed, size * shares, size, options)
