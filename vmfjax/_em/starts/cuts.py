"""Two ways to cut each cluster in two: across its main axis, and around its worst row."""

from typing import Any, NamedTuple

import jax
import numpy as np

from vmfjax._backend import dot, namespace, on_host, segment_max, select
from vmfjax._em import tuning
from vmfjax._em.starts.annealing import unit
from vmfjax._em.starts.randomness import centered
from vmfjax._em.statistics import Statistics, Sums
from vmfjax._rows.base import Block
from vmfjax._rows.data import Data
from vmfjax._types import BoolN, Count, FloatK, FloatKD, FloatN, IntN, Seed


def _halves(block: Block, weight: FloatN, per_row: tuple[IntN, BoolN], shared: Any) -> Sums:
    """The sums on each side of each cluster's plane; or of its worst row and of its other rows."""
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
    first: Sums  # The halves of the first cut, once that is finished.
    last: Sums


def bisect(
    data: Data, seed: Seed, directions: FloatKD, labels: IntN, losses: FloatN, quick: bool = False
) -> Statistics:
    """Cut each cluster in two ways, by two-means. `losses` say how badly each row fits its own.

    The result has a leading axis of five: the whole clusters, the two halves of the cut across the
    main axis, and the two halves of the cut around the worst row. A `quick` cut takes fewer steps,
    and does not resolve tight clusters.
    """
    xp, count, by_label = data.xp, len(directions), data.by_label()
    worst = losses == segment_max(losses, labels, count)[labels]
    origins = directions if data.rows.supports_centering and not quick else None
    power_steps = tuning.QUICK_POWER_STEPS if quick else tuning.POWER_AXIS_STEPS
    axis_steps = power_steps + tuning.AXIS_STEPS - tuning.POWER_AXIS_STEPS
    n_steps = axis_steps + tuning.OUTLIER_STEPS - quick

    def step(state: _State) -> _State:
        by_worst = state.step == axis_steps
        by_distance = state.step < power_steps
        shared = origins, state.axes, state.thresholds, by_worst, by_distance
        halves = by_label.sum_blocks(_halves, shared, 2 * count, (labels, worst))
        sums = halves.offsets

        def halfway_plane() -> tuple[FloatKD, FloatK]:
            """A step of two-means: the plane halfway between the two halves' directions."""
            if origins is None:
                near, far = unit(sums)
                return far - near, xp.zeros(count, data.dtype)
            near, far = unit(sums + halves.counts[..., None] * origins)
            return far - near, dot(far - near, (near + far) / 2 - origins)

        def central_plane() -> tuple[FloatKD, FloatK]:
            """A power step. Its plane holds the cluster's direction, which evens out the cut."""
            image = sums[1] - sums[0]
            image -= dot(image, directions)[:, None] * directions
            return unit(image), xp.zeros(count, data.dtype)

        # For long rows, computing the plane that is not needed would cost as much as the pass.
        if on_host(sums):
            axes, thresholds = central_plane() if by_distance else halfway_plane()
        else:
            axes, thresholds = select(by_distance, central_plane(), halfway_plane())
        first = select(by_worst, state.last, state.first)
        return _State(state.step + 1, axes, thresholds, first, halves)

    axes, zeros = centered(seed, (count, data.dim), data.dtype), xp.zeros((2, count), data.dtype)
    blank = Sums(zeros, xp.zeros((2, count, data.dim), data.dtype), zeros, zeros[0, 0])
    state = _State(xp.asarray(0, np.int32), axes, zeros[0], blank, blank)
    state = data.loop(lambda s: s.step < n_steps, step, state)

    def stacked(field: str) -> Any:
        first, last = getattr(state.first, field), getattr(state.last, field)
        return xp.concatenate([last.sum(axis=0, keepdims=True), first, last])

    counts, offsets, squares = map(stacked, ("counts", "offsets", "squares"))
    return Sums(counts, offsets, squares, blank.objective).statistics(origins, data.mass)
