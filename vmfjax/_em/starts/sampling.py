"""Samples of the rows, on which a start costs the same however many rows there are.

Each row is kept with its own probability, and its weight is divided by that. So sums over a
sample estimate sums over all rows.
"""

import math

from vmfjax._backend import AnyArray, segment_sum, top_k
from vmfjax._em.options import Options
from vmfjax._em.scores import Scorer, best_with_score
from vmfjax._em.starts.randomness import uniform
from vmfjax._rows.data import Data

_ROWS_PER_COMPONENT = 128
_LEAST_ROWS = 4096


def first_size(data: Data, options: Options) -> int:
    """The rows that are enough to find the main structure."""
    size = max(_ROWS_PER_COMPONENT * options.count, _LEAST_ROWS)
    if not data.rows.has_differences:  # Long sparse rows say little each, and cost little.
        size = max(size, min(2 * data.dim, 2**16))
    return math.ceil(size * max(options.effort, 0.75))


def second_size(data: Data, options: Options) -> int:
    """The rows that are enough to tell a rare cluster from the noise of fitting D numbers."""
    first = first_size(data, options)
    return max(first, min(4 * first, math.ceil(2**15 * options.effort)))


def _draw(data: Data, seed: AnyArray, chances: AnyArray, expected: int) -> Data:
    xp = data.xp
    chances = xp.minimum(chances, 1)
    kept = uniform(seed, data.numbers(), data.dtype) < chances
    weight = xp.where(kept, data.weight / chances, 0)
    most = min(expected + 7 * math.isqrt(expected), len(weight))
    return data.take(weight * (1 / weight.max()), most)


def plain_sample(data: Data, seed: AnyArray, size: int) -> Data:
    # Half by weight and half by rows: a few heavy rows must not leave the sample short.
    present = (data.weight > 0).astype(data.dtype)
    return _draw(
        data, seed, size / 2 * (data.weight / data.weight.sum() + present / present.sum()), size
    )


def importance_sample(data: Data, seed: AnyArray, size: int, scorer: Scorer) -> Data:
    """A sample that has the rows which fit worst, and enough rows of every light cluster."""
    xp, count = data.xp, len(scorer.directions)
    labels, scores = scorer.each(data, best_with_score)
    misfit = xp.where(data.weight > 0, -scores, -math.inf)
    worst = (misfit >= top_k(misfit, size // 8)[0][-1]) & (data.weight > 0)
    present = (data.weight > 0).astype(data.dtype)
    sizes = segment_sum(present, labels, count)
    chances = data.weight / data.weight.sum() * (size / 2)
    chances += present / xp.maximum(sizes[labels], 1) * (3 * size / 8 / count)
    chances += worst.astype(data.dtype) * (size // 8) / worst.sum().astype(data.dtype)
    return _draw(data, seed, chances, size)
