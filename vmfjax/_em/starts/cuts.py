"""Two ways to cut each cluster in two: across its main axis, and around its worst row."""

from typing import Any, NamedTuple

import jax
import numpy as np

from vmfjax._backend import dot, namespace, segment_max, select
from vmfjax._em import tuning
from vmfjax._em.scores import Scorer, row_losses
from vmfjax._em.starts.annealing import unit
from vmfjax._em.starts.randomness import centered
from vmfjax._em.statistics import Statistics, Sums
from vmfjax._rows.base import Block
from vmfjax._rows.data import Data
from vmfjax._types import BoolN, Count, FloatK, FloatKD, FloatN, IntN, Seed


def _halves(block: Block, weight: FloatN, per_row: tuple[IntN, BoolN], shared: Any) -> Sums:
    """Of the rows on each side of their cluster's plane; or of its worst row, and the others."""
    labels, worst = per_row
    origins, axes, thresholds, by_worst, by_distance = shared
    rows, count = block if origins is None else block.centered(origins, labels), len(axes)
    along = rows.dot_by_label(axes, labels) - thresholds[labels]
    sides = namespace(labels).where(select(by_worst, worst, along > 0), labels + count, labels)
    weight = select(by_distance, weight * abs(along), weight)
    sums = Sums.of(rows, sides, weight, 2 * count, origins is not None)
    return jax.tree.map(lambda a: a.reshape(2, count, *a.shape[1:]) if a.ndim else a, sums)


class _State(NamedTuple):
    step: Count
    axes: FloatKD
    thresholds: FloatK
    first: Sums  # Of the first cut, once it is finished.
    last: Sums


def bisect(data: Data, seed: Seed, scorer: Scorer) -> Statistics:
    """By two-means. Along a leading axis: the clusters, and the two halves of each cut."""
    xp, count = data.xp, len(scorer.slopes)
    labels, misfit = row_losses(data, scorer)
    worst = misfit == segment_max(misfit, labels, count)[labels]
    origins = scorer.directions if data.rows.supports_centering else None
    width = 2 * count if origins is None else min(2 * count, 64)  # Dense rows need no n × K array.

    def step(state: _State) -> _State:
        by_worst = state.step == tuning.AXIS_STEPS
        by_distance = state.step < tuning.POWER_AXIS_STEPS
        shared = origins, state.axes, state.thresholds, by_worst, by_distance
        halves = data.sum_blocks(_halves, shared, width, (labels, worst))
        sums = halves.offsets
        near, far = unit(sums if origins is None else sums + halves.counts[..., None] * origins)
        # The plane halfway between the two directions.
        axes, thresholds = far - near, xp.zeros(count, data.dtype)
        if origins is not None:
            thresholds = dot(axes, (near + far) / 2 - origins)
        # A power step's plane holds the cluster's direction: halfway would keep an uneven cut.
        image = sums[1] - sums[0]
        image = unit(image - dot(image, scorer.directions)[:, None] * scorer.directions)
        axes, thresholds = select(by_distance, (image, 0 * thresholds), (axes, thresholds))
        first = select(by_worst, state.last, state.first)
        return _State(state.step + 1, axes, thresholds, first, halves)

    axes, zeros = centered(seed, (count, data.dim), data.dtype), xp.zeros((2, count), data.dtype)
    blank = Sums(zeros, xp.zeros((2, count, data.dim), data.dtype), zeros, zeros[0, 0])
    state = _State(xp.asarray(0, np.int32), axes, zeros[0], blank, blank)
    state = data.loop(lambda s: s.step < tuning.AXIS_STEPS + tuning.OUTLIER_STEPS, step, state)
    pairs = zip(state.first[:3], state.last[:3], strict=True)
    counts, offsets, squares = (xp.concatenate([b[:1] + b[1:], a, b]) for a, b in pairs)
    return Sums(counts, offsets, squares, blank.objective).statistics(origins, data.mass)
