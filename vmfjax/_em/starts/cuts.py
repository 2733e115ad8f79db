"""Cutting each cluster in two, which is how an exchange finds the one to split."""

from typing import NamedTuple

import jax
import numpy as np

from vmfjax._backend import namespace, on_host, scoped
from vmfjax._backend.arrays import dot, matmul, segment_max, top_k, transposed
from vmfjax._backend.control import select
from vmfjax._em.centered import of_labels
from vmfjax._em.kmeans import rows_at
from vmfjax._em.randomness import centered, uniform
from vmfjax._em.starts.annealing import unit
from vmfjax._em.statistics import Statistics, Sums
from vmfjax._rows.base import Block
from vmfjax._rows.data import Data
from vmfjax._types import (
    Array,
    BoolN,
    Count,
    FloatDK,
    FloatK,
    FloatKD,
    FloatN,
    FloatNK,
    IntN,
    PyTree,
    Scalar,
    Seed,
)

# A cut across a cluster's main axis takes this many steps from a random plane. All but the last
# are power steps, because two-means would leave long rows in place.
AXIS_STEPS = 7
POWER_AXIS_STEPS = 6
QUICK_POWER_STEPS = 3
# A part that is too light to turn that axis is found by two-means from the cluster's worst row.
OUTLIER_STEPS = 3
# A clump among outliers is looked for around this many of them. No neighbour counts for more nats.
CLUMP_SEEDS, CLUMP_NATS = 512, 5


def _halves(block: Block, weight: FloatN, per_row: tuple[IntN, BoolN], shared: PyTree) -> Sums:
    """The sums on each side of each cluster's plane; or of its worst row and of its other rows."""
    labels, worst = per_row
    origins, axes, thresholds, by_worst, by_distance = shared
    rows, count = block if origins is None else block.centered(origins, labels), len(axes)
    along = rows.dot_by_label(axes, labels) - thresholds[labels]
    sides = namespace(labels).where(select(by_worst, worst, along > 0), labels + count, labels)
    weight = select(by_distance, weight * abs(along), weight)
    sums = Sums.of(rows, sides, weight, 2 * count, origins is not None)
    return jax.tree.map(lambda a: a.reshape(2, count, *a.shape[1:]) if a.ndim else a, sums)


class _Cut(NamedTuple):
    step: Count
    axes: FloatKD
    thresholds: FloatK
    first: Sums  # The halves of the first cut, once that is finished.
    last: Sums


@scoped("cuts")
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
    power_steps = QUICK_POWER_STEPS if quick else POWER_AXIS_STEPS
    axis_steps = power_steps + AXIS_STEPS - POWER_AXIS_STEPS
    n_steps = axis_steps + OUTLIER_STEPS - quick

    def step(state: _Cut) -> _Cut:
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
        return _Cut(step=state.step + 1, axes=axes, thresholds=thresholds, first=first, last=halves)

    axes, zeros = centered(seed, (count, data.dim), data.dtype), xp.zeros((2, count), data.dtype)
    blank = Sums(zeros, xp.broadcast_to(zeros[..., None], (2, count, data.dim)), zeros, zeros[0, 0])
    state = _Cut(
        step=xp.asarray(0, np.int32), axes=axes, thresholds=zeros[0], first=blank, last=blank
    )
    state = data.loop(lambda s: s.step < n_steps, step, state)

    def stacked(first: Array, last: Array) -> Array:
        return xp.concatenate([last.sum(axis=0, keepdims=True), first, last])

    parts = Sums._make([*map(stacked, state.first[:3], state.last[:3]), blank.objective, None])
    del state  # With many clusters, these arrays take more memory than a start's rows.
    return parts.statistics(origins, data.mass)


def closeness(cosines: Array, n_rows: Scalar, dim: int) -> Array:
    """By how many nats two rows are closer than any of so many uniform rows would be by chance."""
    xp = namespace(cosines)
    sines = xp.maximum(1 - xp.maximum(cosines, 0) ** 2, 1e-7)
    return xp.clip(-(dim - 1) / 2 * xp.log(sines) - xp.log(n_rows + 1), 0, CLUMP_NATS)


def _closeness(block: Block, shared: tuple[FloatDK, Scalar]) -> FloatNK:
    columns, n_rows = shared
    return closeness(block.matmul(columns), n_rows, len(columns))


def _total_closeness(block: Block, weight: FloatN, outside: BoolN, shared: PyTree) -> FloatK:
    return matmul((outside & (weight > 0)).astype(weight.dtype), _closeness(block, shared))


def clump(data: Data, seed: Seed, outside: BoolN) -> Statistics:
    """Cut the rows that are `outside` every cluster into the rest and their densest clump.

    Two-means cannot do that, since a clump is a small part of rows that lie everywhere.
    """
    xp, outside = data.xp, outside & (data.weight > 0)
    count = min(CLUMP_SEEDS, len(outside), max(2**22 // data.dim, 1))
    seeds = rows_at(data, top_k(outside * uniform(seed, data.numbers(), data.dtype), count)[1])
    n_rows = outside.sum(dtype=data.dtype)
    best = data.sum_blocks(_total_closeness, (transposed(seeds), n_rows), count, outside).argmax()
    near = data.map_blocks(_closeness, (seeds[best][:, None], n_rows), 1)[:, 0] > 0
    return of_labels(data, xp.where(outside, near, 2).astype(np.int32), 3).at(slice(2))
