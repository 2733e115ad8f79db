"""The starts that draw rows or labels at random."""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from vmfjax._backend import namespace, scoped
from vmfjax._backend.arrays import matmul, set_at, top_k
from vmfjax._backend.control import select
from vmfjax._em.centered import of_labels
from vmfjax._em.distances import finest_variance, tight_variance
from vmfjax._em.em import e_step
from vmfjax._em.kmeans import rows_at
from vmfjax._em.model import Model
from vmfjax._em.parameters import Params
from vmfjax._em.randomness import Stream, centered, derive, fork, uniform
from vmfjax._em.scores import Scorer, all_scores
from vmfjax._em.statistics import Statistics
from vmfjax._rows.base import Block, heights_along
from vmfjax._rows.data import Data
from vmfjax._types import Count, Flag, FloatKD, FloatN, IntK, IntN, Seed

# Each center of k-means++ is the best of at least this many rows.
CANDIDATES = 12
# A background begins with this weight.
BACKGROUND_SHARE = 0.1


def with_background(stats: Statistics, model: Model) -> Statistics:
    """These clusters, and after them the model's background if it has one."""
    if len(stats.weights) == model.n_components:
        return stats
    xp, share = namespace(stats.weights), np.full(1, BACKGROUND_SHARE, stats.weights.dtype)
    weights, sums, objective, scatter, _ = stats.scaled(1 - share)
    sums = xp.concatenate([sums, 0 * sums[:1]])
    return Statistics.of(xp.append(weights, share), sums, objective, xp.append(scatter, share))


def unseeded(data: Data, seed: Seed, model: Model) -> Statistics:
    """A placeholder, for a search that draws its own first clusters."""
    return Params.blank(data, model.n_components).statistics()


def random_partition(data: Data, seed: Seed, count: int) -> Statistics:
    """The paper's start: a random equal partition."""
    xp, labels = data.xp, data.xp.zeros(len(data.weight), np.int32)
    if count > 1:
        order = xp.argsort(derive(seed, xp.arange(data.size, dtype=np.int32)))
        labels = (order % count)[data.numbers()]
    return of_labels(data, labels, count)


def around(data: Data, centers: FloatKD) -> Statistics:
    """The rows nearest to each center. All get one variance, since a lone row has none."""
    stats = e_step(data, Scorer.of_centers(data, centers), hard=True)
    return stats._replace(scatter=stats.weights * stats.scatter.sum())


def _distinct_rows(data: Data, seed: Seed, count: int) -> FloatKD:
    """Rows by their weights, without replacement. If they run out, the first is repeated."""
    waits = -data.xp.log(uniform(seed, data.numbers(), data.dtype))
    speeds, index = top_k(data.weight / waits, count)
    return rows_at(data, data.xp.where(speeds > 0, index, index[0]))


def _rows_hit(block: Block, weight: FloatN, spans: tuple[IntN, IntN], targets: IntK) -> FloatKD:
    starts, ends = (a[:, None] for a in spans)
    hits = (starts <= targets[None]) & (targets[None] < ends) & (weight[:, None] > 0)
    return block.rmatmul(hits.astype(weight.dtype))


def _candidates(data: Data, seed: Seed, chances: FloatN, order: IntN, count: int) -> FloatKD:
    """Rows by their chances, with replacement. The chances are laid end to end in this `order`."""
    xp, lengths = data.xp, (chances * 2.0**30).astype(np.int32)  # Integers leave no gap or overlap.
    totals = xp.cumsum(lengths[order], dtype=np.int32)
    ends = set_at(xp.zeros_like(lengths), order, totals)
    draws = uniform(seed, xp.arange(count, dtype=np.int32), data.dtype)
    # The margin keeps rounding from putting a target beyond the last row.
    targets = (0.99999 * draws * totals[-1].astype(data.dtype)).astype(np.int32)
    return data.sum_blocks(_rows_hit, targets, count, (ends - lengths, ends))


def drawn_rows(data: Data, seed: Seed, model: Model) -> Statistics:
    """Clusters of one row each, drawn by their weights without replacement."""
    rows = _distinct_rows(data, seed, model.n_components)
    weights = data.xp.full(len(rows), 1 / (data.weight > 0).sum(dtype=data.dtype), data.dtype)
    zeros = 0 * weights
    return Statistics.of(
        weights=weights, sums=weights[:, None] * rows, objective=zeros[0], scatter=zeros
    )


def random_rows(data: Data, seed: Seed, model: Model) -> Statistics:
    return around(data, _distinct_rows(data, seed, model.n_components))


class _Seeds(NamedTuple):
    n_chosen: Count
    centers: FloatKD
    distances: FloatN  # Squared, from each row to the nearest center.
    to_later: FloatN  # The same, without the first center.
    tight: Flag


@dataclass(frozen=True)
class KMeansPlusPlus:
    """Greedy k-means++ (Arthur and Vassilvitskii, 2007), as equal clusters about its centers.

    The first center is a random row, and often a poor one. So a last round replaces it.
    """

    @scoped("kmeans++")
    def __call__(self, data: Data, seed: Seed, model: Model) -> Statistics:
        xp, count = data.xp, model.n_components
        n_candidates = max(CANDIDATES, 2 + int(math.log(count)))
        # Along a random axis, neither the rows' order nor repeats for weights change a draw.
        heights = data.map_blocks(heights_along, centered(seed, (data.dim, 1), data.dtype), 1)[:, 0]
        order = xp.argsort(heights).astype(np.uint32)

        def add(state: _Seeds) -> _Seeds:
            first = state.n_chosen == 0
            present = xp.where(state.n_chosen == count, state.to_later, state.distances)
            chances = data.weight * present / matmul(data.weight, present)
            candidates = _candidates(
                data, fork(seed, Stream.CENTER, state.n_chosen), chances, order, n_candidates
            )
            distances = -Scorer.of_distances(candidates, 2, state.tight).map_blocks(
                data, all_scores
            )
            # The floor hides rounding, and lets a row be drawn again once all have been.
            floor = xp.where(state.tight, finest_variance(data.rows), 16 * np.finfo(data.dtype).eps)
            distances = xp.maximum(distances, floor.astype(data.dtype))
            cost = matmul(data.weight, xp.minimum(distances, present[:, None]))
            # Two rows that help only each other tie; rounding must not choose between them.
            best = xp.where(first, 0, xp.argmax(cost <= cost.min() * (1 + 1e-5)))
            new = _Seeds(
                n_chosen=state.n_chosen + 1,
                centers=set_at(state.centers, state.n_chosen % count, candidates[best]),
                distances=xp.minimum(present, distances[:, best]),
                to_later=xp.where(
                    first, state.to_later, xp.minimum(state.to_later, distances[:, best])
                ),
                tight=state.tight,
            )
            # Once the rows turn out to be tight, begin again with exact distances.
            blurred = ~state.tight & (cost[best] < tight_variance(data.dtype) * data.mass)
            return select(blurred, start._replace(centers=new.centers, tight=blurred), new)

        zero, no, far = xp.asarray(0, np.int32), xp.asarray(False), xp.full_like(data.weight, 4)
        centers = xp.zeros((count, data.dim), data.dtype)
        start = _Seeds(n_chosen=zero, centers=centers, distances=far, to_later=far, tight=no)
        found = data.loop(lambda state: state.n_chosen <= count, add, start)
        # Two rows of a cluster are twice as far apart, in the square, as each is from its mean.
        variance = xp.minimum(matmul(data.weight, found.distances) / (2 * data.mass), 0.99)
        weights = xp.full(count, 1 / count, data.dtype)
        sums = xp.sqrt(1 - variance) / count * found.centers
        return Statistics.of(
            weights=weights, sums=sums, objective=variance, scatter=variance * weights
        )
