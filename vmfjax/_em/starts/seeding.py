"""The starts that draw rows or labels at random."""

import math
from typing import NamedTuple

import numpy as np

from vmfjax._backend import matmul, replace_rows, select, set_at
from vmfjax._em.centered import of_labels
from vmfjax._em.distances import finest_variance, tight_variance
from vmfjax._em.em import e_step
from vmfjax._em.kmeans import top_rows
from vmfjax._em.options import Options
from vmfjax._em.scores import Scorer, all_scores
from vmfjax._em.starts.randomness import derive, fork, uniform
from vmfjax._em.statistics import Statistics
from vmfjax._rows.data import Data
from vmfjax._types import Count, Flag, FloatKD, FloatN, IntN, Seed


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


def _draw_rows(data: Data, seed: Seed, numbers: IntN, odds: FloatN, count: int) -> FloatKD:
    """Rows by their odds, without replacement. If they run out, the first is repeated."""
    speeds, rows = top_rows(data, odds / -data.xp.log(uniform(seed, numbers, data.dtype)), count)
    return replace_rows(rows, speeds == 0, rows[:1])


def draw_rows(data: Data, seed: Seed, count: int) -> FloatKD:
    """Rows drawn by their weights, without replacement."""
    return _draw_rows(data, seed, data.numbers(), data.weight, count)


def random_rows(data: Data, seed: Seed, options: Options) -> Statistics:
    return around(data, draw_rows(data, seed, options.n_components))


class _Seeds(NamedTuple):
    n_chosen: Count
    centers: FloatKD
    distances: FloatN  # Squared, from each row to the nearest center.
    tight: Flag


def kmeans_plus_plus(data: Data, seed: Seed, options: Options) -> Statistics:
    """Greedy k-means++ (Arthur and Vassilvitskii, 2007), then the rows nearest to each center."""
    xp, n_trials, numbers = data.xp, 2 + int(math.log(options.n_components)), data.numbers()

    def add(state: _Seeds) -> _Seeds:
        odds = data.weight * state.distances
        candidates = _draw_rows(data, fork(seed, state.n_chosen + 5), numbers, odds, n_trials)
        distances = -Scorer.of_distances(candidates, 2, state.tight).map_blocks(data, all_scores)
        # The floor hides rounding, and lets a row be drawn again once all have been.
        floor = xp.where(state.tight, finest_variance(data.rows), 16 * np.finfo(data.dtype).eps)
        distances = xp.clip(distances, floor.astype(data.dtype), state.distances[:, None])
        cost = matmul(data.weight, distances)
        # Two rows that help only each other tie; rounding must not choose between them.
        best = xp.where(state.n_chosen == 0, 0, xp.argmax(cost <= cost.min() * (1 + 1e-5)))
        centers = set_at(state.centers, state.n_chosen, candidates[best])
        new = _Seeds(state.n_chosen + 1, centers, distances[:, best], state.tight)
        # Once the rows turn out to be tight, begin again with exact distances.
        blurred = ~state.tight & (cost[best] < tight_variance(data.dtype) * data.mass)
        return select(blurred, start._replace(centers=centers, tight=blurred), new)

    centers = xp.zeros((options.n_components, data.dim), data.dtype)
    start = _Seeds(
        xp.asarray(0, np.int32), centers, xp.full_like(data.weight, 4), xp.asarray(False)
    )
    return around(
        data, data.loop(lambda state: state.n_chosen < options.n_components, add, start).centers
    )
